"""What the plots hold. How they look is for eyes: see the notebooks."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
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
        "effects": lambda ax: rda.components(2).plot("effects", ax=ax),
        "means": lambda ax: cpca("A1 ~ Use", load("dune")).fit().plot("means", ax=ax),
        "commonality": lambda ax: rda.plot("commonality", ax=ax),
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
        assert len(cp.plots.data(ax)), name
        assert ax.get_legend() is None or ax.get_legend().get_title().get_text(), name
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
    assert ax.get_xlabel() == f"RDA1 ({100 * two.proportion.iloc[0]:.1f}%)" and ax.get_aspect() == 1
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


def names_and_points(ax):
    ax.figure.canvas.draw()
    texts = [text for text in ax.texts if text.get_text()]
    points = np.vstack(
        [ax.transData.transform(c.get_offsets()) for c in ax.collections if len(c.get_offsets())]
    )
    return texts, [text.get_window_extent() for text in texts], points


@pytest.mark.parametrize("size", [(7.2, 5.4), (4, 3), (12, 9)])
def test_names_hide_nothing_at_any_size(size):
    res = cpca("fish ~ dfs + alt + slo + pH + har + oxy", datasets.load("doubs")).fit()
    ax = res.components(2).plot(labels=27)
    ax.figure.set_size_inches(size)
    texts, boxes, points = names_and_points(ax)
    assert not any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])
    assert not any(box.contains(*point) for box in boxes for point in points)
    # Names that find no room are left out, but a page has room for every predictor and species.
    wanted = {*res.params.index[1:], *res.responses.columns.str.removeprefix("fish.")}
    shown = wanted & {text.get_text() for text in texts}
    assert len(shown) >= {4: 12, 7.2: 25, 12: len(wanted)}[size[0]]


def test_layers_outlines_and_regions_are_chosen(dune):
    two = cpca("species ~ A1 + Management", dune).fit().components(2)
    assert {t.get_text() for t in two.plot(layers="predictors").texts} == {"A1", ""}
    ax = two.plot(color="Management", outline="hull")
    assert len(ax.patches) == 4
    arrows = {to_hex(t.arrow_patch.get_edgecolor()) for t in ax.texts if hasattr(t, "arrow_patch")}
    assert not arrows & {to_hex(patch.get_edgecolor()) for patch in ax.patches}
    boot = two.bootstrap(20, seed=0)
    wide, narrow = (
        two.plot(bootstrap=boot, regions=["species.Poaprat", "A1"], alpha=alpha).patches
        for alpha in (0.05, 0.5)
    )
    assert len(wide) == 2 and not wide[0].get_fill()
    close(narrow[0].width / wide[0].width, np.sqrt(np.log(0.5) / np.log(0.05)))
    with pytest.raises(CPCAError, match="'Poa'"):
        two.plot(bootstrap=boot, regions="Poa")
    with pytest.warns(cp.CPCAWarning, match="'over' has no effect"):
        two.plot(over="Management")


def test_one_constrained_component_meets_the_first_residual_one(dune):
    res = cpca("species ~ A1 + Condition(Management)", dune).fit()
    ax = res.components(1).plot()
    expected = np.c_[res.components(1).wa_scores, res.components(1, "Residual").scores]
    close(ax.collections[0].get_offsets(), expected)
    assert ax.get_ylabel().startswith("Residual PC1") and "BF" not in {
        t.get_text() for t in ax.texts
    }


def test_the_effect_plot_shows_differences_and_ranked_loadings():
    one = cpca("taxon ~ week:dose + Condition(week)", datasets.load("pyrifos")).fit().components(1)
    ax = one.plot("effects", over="week", color="dose", reference=0, labels=5)
    means = one.means("dose", "week")["mean"]
    close(ax.lines[-1].get_ydata(), means[44] - means[0])
    bars = ax.figure.axes[1]
    close([bar.get_width() for bar in bars.patches], one.loadings.PC1.nlargest(5)[::-1])
    assert bars.get_yticklabels()[-1].get_text() == "caenhora"


def test_the_interaction_plot_shows_the_means(growth):
    res = cpca("distance ~ sex | trend(1)", growth).fit()
    ax, means = res.plot("means"), res.means("sex", "response").loc["Male"]
    close(ax.lines[1].get_ydata(), means["mean"])
    close(np.array(ax.collections[1].get_segments())[:, :, 1], means[["lower", "upper"]])


def test_growth_curves_take_two_factors_within(df):
    columns = {"task": list("aabb"), "load": [1, 3, 1, 3]}
    res = cp.gmanova("y - y5 ~ h | task + load", df, columns).fit()
    ax = res.plot()
    assert ax.get_xlabel() == "load" and len(ax.lines) == 4
    close([line.get_ydata() for line in ax.lines], res.means("h", "task", "load")["mean"].unstack())


@pytest.mark.parametrize("count", [2, 3, 4])
def test_each_fraction_stands_in_its_own_region(count, dune):
    sets = ["A1", "Management", "Use", "Moisture"][:count]
    table = cpca("species ~ " + " + ".join(sets), dune).fit().commonality()
    ax = cp.plots.commonality(table)
    for text, (name, share) in zip(ax.texts[count:], table.rsquared_adj[:-1].items(), strict=True):
        point = ax.transData.transform(text.get_position())
        assert [
            s for s, p in zip(sets, ax.patches, strict=True) if p.contains_point(point)
        ] == name.split(" & ")
        assert abs(float(text.get_text()[:-1].replace("−", "-")) - 100 * share) <= 0.05


def test_the_heat_map_of_many_responses_names_the_largest():
    z = np.random.default_rng(0).normal(size=(30, 2000))
    two = cpca("z ~ 1", context={"z": z}).fit().components(2)
    shown = {int(label.get_text()) for label in two.plot("loadings").get_yticklabels()}
    assert len(shown) == 40 and set(two.loadings.abs().idxmax()) <= shown
