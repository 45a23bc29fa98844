"""Figures fit to print: their words, their options, their tables, and what users do to them."""

import io
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from support import close, sample

import cpca as cp
from cpca import CPCAError, CPCAWarning, cpca, datasets, plots

FIGURES = json.loads((Path(__file__).parents[1] / "reference" / "figures.json").read_text())


@pytest.fixture
def two(dune):
    return cpca("species ~ A1 + Management", dune).fit().components(2)


def names(ax):
    ax.figure.canvas.figure.draw_without_rendering()
    return {text.get_text() for text in ax.texts if text.get_text() and text.get_visible()}


def legend_of(ax):
    legend = ax.get_legend()
    return [legend.get_title().get_text(), *(t.get_text() for t in legend.texts if t.get_text())]


@pytest.mark.parametrize(
    ("method", "right", "part", "title"),
    [
        (cpca, "1", None, "PC1 ("),
        (cpca, "A1 + Use", None, "RDA1 ("),
        (cpca, "A1 + C(Use)", "Use", "RDA1 of Use ("),
        (cpca, "A1 + Use", "Residual", "Residual PC1 ("),
        (cp.ca, "1", None, "CA1 ("),
        (cp.ca, "A1 + Use", None, "CCA1 ("),
        (cp.dbrda, "1", None, "PCoA1 ("),
        (cp.dbrda, "A1 + Use", None, "dbRDA1 ("),
    ],
)
def test_axes_have_the_methods_own_name(method, right, part, title, dune):
    two = method(f"species ~ {right}", dune).fit().components(2, part)
    assert two.plot().get_xlabel().startswith(title)
    assert list(two.scores) == ["PC1", "PC2"]


def test_centroids_are_named_in_plain_words_among_many_rows():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(300, 4))).add_prefix("y")
    data["education"] = np.repeat([1.0, 2.0, 4.0], 100)
    ax = cpca("y ~ C(education)", data).fit().components(2).plot()
    assert {"education: 1", "education: 2", "education: 4"} <= names(ax)
    assert legend_of(ax) == ["Symbols", "Rows", "Responses", "Centroids"]


def test_two_factors_have_colours_and_markers(two, dune):
    palette = {"BF": "red", "HF": "blue", "NM": "green", "SF": "black"}
    ax = two.plot(color="Management", marker="Use", palette=palette, title="$5 and $6")
    assert legend_of(ax)[:9] == ["Management", *palette, "Use", "Hayfield", "Haypastu", "Pasture"]
    assert ax.get_title() == r"\$5 and \$6"
    for points, (_, rows) in zip(ax.collections, dune.groupby("Use", sort=False), strict=False):
        close(points.get_offsets(), two.wa_scores.loc[rows.index])
        expected = [to_hex(palette[level]) for level in rows["Management"]]
        assert list(map(to_hex, points.get_facecolors())) == expected
    assert len({c.get_paths()[0].vertices.tobytes() for c in ax.collections[:3]}) == 3


def test_labels_are_chosen_and_renamed(two):
    always = {"A1", "BF", "HF", "NM", "SF"}
    chosen = names(two.plot(labels=["Chenalbu", "species.Poaprat", 3]))
    assert chosen == always | {"Chenalbu", "Poaprat", "3"}
    ax = two.plot(labels={"Chenalbu": "Fat hen", "BF": "Organic", "Poatriv": None, "Rows": "Sites"})
    assert {"Fat hen", "Organic", "Lolipere"} <= names(ax)
    assert not {"BF", "Poatriv"} & names(ax) and "Sites" in legend_of(ax)
    assert names(two.plot(labels=0)) == set()
    with pytest.raises(CPCAError, match="Did you mean 'Lolipere'"):
        two.plot(labels=["Loliper"])
    with pytest.warns(CPCAWarning, match="no such label"):
        two.plot(labels={"Loliper": "Ryegrass"})


def test_responses_take_colours_and_names_from_their_table(df):
    columns = pd.DataFrame(
        {"kind": list("ababa"), "title": list("VWXYZ")}, df.filter(like="y").columns
    )
    ax = (
        cpca("y ~ x + z", df, columns)
        .fit()
        .components(2)
        .plot(response_color="kind", labels="title")
    )
    assert set("VWXYZ") <= names(ax) and legend_of(ax)[:3] == ["kind", "a", "b"]
    arrows = [to_hex(t.arrow_patch.get_edgecolor()) for t in ax.texts if hasattr(t, "arrow_patch")]
    assert sorted(pd.Series(arrows[:5]).value_counts()) == [2, 3]


@pytest.mark.parametrize("place", ["right", "top", "bottom", "upper left", False])
def test_the_legend_stands_where_it_is_put(place, two):
    ax = two.plot(color="Management", legend=place, title="Dunes")
    ax.figure.canvas.draw()
    if place is False:
        assert ax.get_legend() is None
        return
    box = ax.get_legend().get_window_extent()
    is_there = {
        "right": box.x0 >= ax.bbox.x1,
        "top": box.y0 >= ax.bbox.y1,
        "bottom": box.y1 <= ax.xaxis.label.get_window_extent().y0,
        "upper left": ax.bbox.contains(box.x0, box.y1),
    }
    assert (
        is_there[place] and ax.figure.bbox.contains(*box.min) and ax.figure.bbox.contains(*box.max)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"palette": "Set9"}, "no colour map"),
        ({"palette": ["red", "blue"]}, "has 2 colours"),
        ({"palette": {"BF": "red"}}, "no colour for 'HF'"),
        ({"palette": ["red", "blue", "green", "nought"]}, "palette= must"),
        ({"legend": "under"}, "legend must be"),
        ({"marker": "A1"}, "limit for a marker"),
        ({"ax": [None]}, "one matplotlib Axes"),
    ],
)
def test_a_wrong_option_is_explained(options, message, two):
    with pytest.raises(CPCAError, match=message):
        two.plot(color="Management", **options)


def test_plots_follow_the_style(two):
    style = {"axes.prop_cycle": plt.cycler(color=["navy", "maroon", "teal", "olive"])}
    with plt.style.context([style, {"font.size": 18}]):
        ax = two.plot(color="Management")
    assert to_hex(ax.collections[0].get_facecolors()[0]) in map(
        to_hex, ["navy", "maroon", "teal", "olive"]
    )
    assert min(text.get_fontsize() for text in ax.texts) > 14
    with plt.style.context("dark_background"):
        ax = two.plot(color="Management", envfit="Moisture")
    brightness = [np.dot(to_rgb(text.get_color()), [0.21, 0.72, 0.07]) for text in ax.texts]
    assert min(brightness) > 0.5


def test_a_subfigure_holds_any_plot(two):
    figure = Figure()
    left, right = (part.subplots() for part in figure.subfigures(1, 2))
    two.plot(ax=left, legend="bottom")
    two.plot("effects", ax=right, title="Effects")
    figure.savefig(io.BytesIO())
    assert "BF" in names(left) and len(figure.axes) == 3


def test_edited_labels_stay_as_they_were_left(two):
    ax = two.plot()
    by_name = {text.get_text(): text for text in ax.texts}
    by_name["Lolipere"].set_text("Ryegrass")
    by_name["Poatriv"].remove()
    by_name["Agrostol"].set_text("")
    by_name["A1"].set_position((0.5, 0.5))
    ax.figure.set_size_inches(10, 8)
    ax.figure.savefig(io.BytesIO(), dpi=150)
    assert "Ryegrass" in names(ax) and not {"Lolipere", "Poatriv", "Agrostol"} & names(ax)
    assert by_name["A1"].get_position() == (0.5, 0.5)


def growth_fits():
    long = datasets.load("growth_long")
    return {
        "columns": cpca("distance ~ sex | C(age)", long, subject="subject"),
        "strata": cpca("distance ~ sex * C(age) + Error(subject)", long),
        "mixed": cpca("distance ~ sex * C(age) + (1 | subject)", long),
    }


@pytest.mark.parametrize("form", ["columns", "strata", "mixed"])
def test_within_subject_intervals_are_afexs_and_the_raw_data_are_shown(form):
    res = growth_fits()[form].fit()
    ax = res.plot("means", over="age", color="sex", interval="within", raw=True)
    for limit in ("lower", "upper"):
        close(plots.data(ax)[limit], FIGURES["within"][limit], 1e-7)
    girls = datasets.load("growth_long").query("sex == 'Female'")
    close(np.sort(ax.collections[0].get_offsets()[:, 1]), np.sort(girls["distance"]))


def test_within_subject_intervals_ignore_the_subjects_levels_under_dropout():
    long = datasets.load("growth_long").drop([3, 7, 10, 50])
    raised = long.assign(distance=long["distance"] + 100 * pd.factorize(long["subject"])[0])
    errors = [
        plots.data(
            cpca("distance ~ C(age) + Error(subject)", data).fit().plot("means", interval="within")
        )["se"]
        for data in (long, raised)
    ]
    close(*errors, 1e-7)
    with pytest.raises(CPCAError, match="varies within subjects"):
        growth_fits()["strata"].fit().plot("means", over="sex", interval="within")


def test_a_third_factor_has_panels():
    data = sample(rows=72).assign(k=np.repeat(list("pqr"), 24))
    res = cpca("y1 ~ g * h + k", data).fit()
    ax = res.plot("means", over="g", color="h", panel="k")
    assert [panel.get_title() for panel in ax.figure.axes] == ["k: p", "k: q", "k: r"]
    close(plots.data(ax), res.means("k", "h", "g"))
    close(ax.figure.axes[2].lines[1].get_ydata(), res.means("k", "h", "g")["mean"]["r"]["v"])
    one = cpca("y ~ g * h + k", data).fit().components(1)
    ax = one.plot("effects", over="g", color="h", panel="k", reference="u")
    means = one.means("h", "k", "g")["mean"]
    close(plots.data(ax)["mean"], means["v"] - means["u"])


def test_the_effects_of_one_term_are_not_split_by_another(df):
    one = cpca("y ~ g * h", df).fit().components(1, "g")
    close(plots.data(one.plot("effects")), one.means("g"))


def test_loadings_along_a_spectrum_are_a_line():
    values = np.random.default_rng(0).normal(size=(20, 40))
    spectra = pd.DataFrame(values, columns=np.arange(980, 900, -2))
    two = cpca("S ~ 1", context={"S": spectra}).fit().components(2)
    line = two.plot("loadings").lines[1]
    close(line.get_xydata(), two.loadings["PC1"].sort_index().reset_index())
    items = (
        cpca("S ~ 1", context={"S": pd.DataFrame(values).add_prefix("item")}).fit().components(2)
    )
    assert items.plot("loadings").images and not items.plot("loadings", over="response").images


def test_design_loadings_have_the_bootstraps_intervals(df):
    one = cpca("y ~ x + z + g", df).fit().components(1)
    boot = one.bootstrap(200, seed=0)
    ax = one.plot("design_loadings", bootstrap=boot)
    close(np.array(ax.collections[0].get_segments())[:, :, 0], boot["g_loadings"].conf_int())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "z", "g: b", "g: c"]
    close(plots.data(one.plot("design_loadings"))["value"], one.g_loadings["PC1"])


def test_the_map_puts_the_scores_at_their_coordinates(df):
    two = cpca("y ~ g", df).fit().components(2)
    points = two.plot("map", x=2, over=["x", "z"]).collections[0]
    close(points.get_offsets(), df[["x", "z"]])
    close(points.get_array(), two.wa_scores["PC2"])
    with pytest.raises(CPCAError, match="two coordinates"):
        two.plot("map")


def test_residuals_are_rs_standardised_ones(dune):
    res = cpca("species ~ A1 + Management", dune, weights=np.arange(1, 21), scale=True).fit()
    table = plots.data(res.plot("qq", labels=["Achimill"]))
    close(table["residual"], FIGURES["rstandard"], 1e-7)
    close(table["fitted"], FIGURES["fitted"], 1e-7)
    close(np.sort(table["quantile"]), np.sort(FIGURES["quantiles"]), 1e-7)
    within = plots.data(growth_fits()["strata"].fit().plot("residuals"))
    close(within["residual"], FIGURES["within_subjects"], 1e-7)


def test_residuals_of_responses_with_gaps_are_those_of_their_own_rows(df):
    df = df.assign(y1=df["y1"].mask(df.index % 5 == 0))
    gaps = cpca("y ~ g + x", df, weights="w", missing="available").fit()
    alone = cpca("y1 ~ g + x", df.dropna(), weights="w").fit()
    columns = ["fitted", "residual"]
    expected = plots.data(alone.plot("residuals"))[columns]
    close(plots.data(gaps.plot("residuals", labels=["y1"]))[columns], expected)


def test_the_residuals_of_a_mixed_model_are_free_of_the_subjects():
    res = growth_fits()["mixed"].fit()
    long = datasets.load("growth_long")
    table = plots.data(res.plot("residuals"))
    close(table["fitted"] + table["residual"] * np.sqrt(res.scale.iloc[0]), long["distance"])
    own = (table["fitted"] - res.fittedvalues["distance"]).groupby(long["subject"].to_numpy())
    assert own.std().max() < 1e-9 < own.mean().std()


def test_the_box_plot_shows_the_distances(dune):
    res = cp.dbrda("species ~ Management", dune).fit()
    ax = res.plot("dispersion")
    table = res.dispersion("Management")
    close(ax.collections[0].get_offsets()[:, 1], table.query("group == 'BF'")["distance"])
    assert plots.data(ax).equals(table) and ax.get_xlabel() == "Management"


def test_a_pcas_plot_shows_its_components(dune):
    res = cpca("species ~ 1", dune).fit()
    close(plots.data(res.plot())["proportion"], res.components(10).proportion, 1e-6)


def test_the_strongest_response_keeps_its_arrow_under_a_long_name(dune):
    two = cp.dbrda("species ~ 1", dune).fit().components(2)
    long = pd.Series("A very long name of a genus", two.loadings.index).mask(
        two.loadings["PC2"] > 0.5
    )
    strongest = np.linalg.norm(two.loadings, axis=1).argmax()
    long.iloc[strongest] = "Escherichia-Shigella and relatives"
    shown = names(two.plot(labels=long))
    assert long.iloc[strongest] in shown and "nan" not in shown
    with pytest.raises(CPCAError, match="Pass a Series"):
        two.plot(response_color="phylum")


def test_cells_of_two_factors_have_colours(dune):
    dune = dune.assign(wet=dune["A1"] > 4.2)
    res = cp.dbrda("species ~ Use", dune).fit()
    assert legend_of(res.components(2).plot(color=["Use", "wet"]))[:2] == [
        "Use, wet",
        "Hayfield, False",
    ]
    ax = res.plot("dispersion", over=["wet", "Use"], palette={True: "blue", False: "red"})
    assert [to_hex(c.get_facecolors()[0]) for c in ax.collections] == ["#ff0000"] * 3 + [
        "#0000ff"
    ] * 3


def test_spatial_terms_have_short_names(df):
    two = cpca("y ~ poly(x, z, degree=2) + mem(x, z)", df).fit().components(2)
    assert {"x", "z", "x²", "x z", "MEM1"} <= set(two.coordinates()["label"])


def test_the_fourth_corner_is_a_grid(dune):
    table = cp.ca("species ~ A1 + Use | a", dune, {"a": range(30)}).fit().fourth_corner(seed=1)
    shown = [
        float(t.get_text().strip("*").replace("−", "-")) for t in plots.fourth_corner(table).texts
    ]
    assert shown == table["r"].round(2).tolist()
