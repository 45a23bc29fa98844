"""What the plots hold. How they look is for eyes: see the notebooks."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.patches import Ellipse
from support import close

import cpca as cp
from cpca import CPCAError, cpca, datasets


def drawings():
    load = datasets.load
    rda = cpca("species ~ A1 + Management", load("dune")).fit()
    growth = cp.gmanova("distance ~ sex | age", load("growth_long"), subject="subject").fit()
    ratings = cpca("thresholds(m) ~ 0 | successive()", load("nishisato_sheu"), center=False).fit()
    river, formula = load("doubs"), "pho + nit + oxy ~ dfs + alt + slo"
    pls = cp.pls(formula, river, scale=True).fit()
    return {
        "biplot": rda.components(2).plot,
        "heat map": lambda ax: rda.components(3).plot(kind="loadings", ax=ax),
        "partition": rda.plot,
        "scree": lambda ax: rda.plot("scree", ax=ax),
        "permutations": lambda ax: cp.plots.permutations(rda.permutation_test(seed=0), "A1", ax=ax),
        "validation": lambda ax: cp.plots.cross_validation(
            rda.cross_validate(strata="Management", folds=3, seed=0), ax=ax
        ),
        "ca": cp.ca(". ~ sex + age", load("shoplifting")).fit().components(2).plot,
        "mca": cp.mca(". ~ 1", load("worksurv"), freq_weights="count").fit().components(2).plot,
        "preference": cp.preference("choice ~ study", load("cems")).fit().plot,
        "successive": lambda ax: ratings.components(2).plot(kind="stimuli", ax=ax),
        "transformation": lambda ax: (
            cp.preference("choice ~ 1", load("cems"))
            .fit(monotone="common")
            .plot("transformation", ax=ax)
        ),
        "growth": growth.plot,
        "cancorr": cp.cancorr(formula, river).fit().plot,
        "saliences": lambda ax: pls.plot(bootstrap=pls.bootstrap(20, seed=0), ax=ax),
        "leave one out": lambda ax: pls.plot(kind="leave_one_out", ax=ax),
        "feasible set": cp.latent(formula, river).fit().plot,
    }


def test_every_plot_takes_and_returns_its_axes():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    for name, draw in drawings().items():
        figure, ax = plt.subplots()
        assert draw(ax=ax) is ax, name
        figure.canvas.draw()
        assert ax.has_data() and (ax.get_xlabel() or name == "heat map"), name
        plt.close(figure)
    close(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("scaling", ["correlation", "distance"])
def test_the_biplot_shows_the_numbers(scaling, dune):
    two = cpca("species ~ A1 + Management", dune).fit().components(2)
    ax = two.plot(scaling=scaling)
    factor = np.sqrt(two.eigenvalues) if scaling == "distance" else 1
    close(ax.collections[0].get_offsets(), two.wa_scores * factor)
    close(
        ax.collections[-1].get_offsets(), (two.wa_scores * factor).groupby(dune.Management).mean()
    )
    assert ax.get_xlabel() == f"PC1 ({100 * two.proportion.iloc[0]:.1f}%)" and ax.get_aspect() == 1
    assert {"A1", "BF", "Lolipere"} <= {text.get_text() for text in ax.texts}


def test_labels_do_not_collide():
    ax = cp.ca(". ~ sex + age", datasets.load("shoplifting")).fit().components(2).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent().padded(-1) for text in ax.texts if text.get_text()]
    assert len(boxes) >= 13
    assert not any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


def test_ellipses_are_the_bootstrap_regions():
    two = cp.ca(". - sex - age ~ 1", datasets.load("shoplifting")).fit().components(2)
    boot = two.bootstrap(30, seed=0)
    ellipses = [patch for patch in two.plot(bootstrap=boot).patches if isinstance(patch, Ellipse)]
    assert len(ellipses) == 18 + 13
    close(ellipses[18].center, two.loadings.loc["clothing"])
    close(
        [ellipses[18].height, ellipses[18].width],
        2 * np.sqrt(5.9914645 * np.linalg.eigvalsh(boot.cov.loc["clothing"])),
        1e-7,
    )
    with pytest.raises(CPCAError, match="same components"):
        two.rotate().plot(bootstrap=boot)


@pytest.mark.parametrize("shape", [(100_000, 5), (50, 5000)])
def test_large_biplots_draw_few_artists(shape):
    z = np.random.default_rng(0).normal(size=shape)
    ax = cpca("Z ~ 1", context={"Z": z}).fit().components(2).plot(color=z[:, 0])
    assert len(ax.get_children()) < 100
    assert max(len(collection.get_offsets()) for collection in ax.collections) >= max(shape) - 20


def test_only_the_boundaries_are_drawn_as_boundaries():
    formula = "thresholds(choice) ~ 0 | successive(pairs=True)"
    two = cpca(formula, datasets.load("cems"), center=False).fit().components(2)
    close(two.plot(kind="stimuli").collections[-1].get_offsets(), two.h_weights.loc[["t1", "t2"]])
