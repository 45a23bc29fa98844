"""The biplot's table, against vegan's `scores()`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close

from cpca import CPCAError, ca, cpca, dbrda, plots

FIGURES = json.loads((Path(__file__).parents[1] / "reference" / "figures.json").read_text())
FORMULA = "species ~ A1 + Management"
MODELS = {
    "rda": lambda data: cpca(FORMULA, data),
    "scaled": lambda data: cpca(FORMULA, data, scale=True),
    "partial": lambda data: cpca(FORMULA + " + Condition(Use)", data),
    "cca": lambda data: ca(FORMULA, data),
    "dbrda": lambda data: dbrda(FORMULA, data),
}


def layer(table, name):
    return table[table["layer"] == name].set_index("label")[["PC1", "PC2"]].astype(float)


@pytest.mark.parametrize("scaling", [1, 2, 3])
@pytest.mark.parametrize("model", MODELS)
def test_the_numbered_scalings_are_vegans(model, scaling, dune):
    two = MODELS[model](dune).fit().components(2)
    expected = FIGURES[model][scaling - 1]
    table = two.coordinates(scaling)
    signs = np.sign(np.sum(layer(table, "rows").to_numpy() * expected["wa"], axis=0))
    close(layer(table, "rows") * signs, expected["wa"], 1e-7)
    close(layer(two.coordinates(scaling, "lc"), "rows") * signs, expected["lc"], 1e-7)
    for name in ("responses", "predictors", "centroids"):
        close(layer(table, name) * signs, expected[name], 1e-7)


@pytest.mark.parametrize("scaling", [None, "distance", "symmetric", 1, 3])
@pytest.mark.parametrize("model", ["rda", "cca", "dbrda"])
def test_the_biplot_draws_its_coordinates(model, scaling, dune):
    two = MODELS[model](dune).fit().components(2)
    table = two.coordinates(scaling)
    ax = two.plot(scaling=scaling)
    drawn = plots.data(ax)
    assert drawn[["layer", "label"]].equals(table[["layer", "label"]])
    close(drawn[["PC1", "PC2"]].div(drawn["stretch"], axis=0), table[["PC1", "PC2"]])
    close(ax.collections[0].get_offsets(), layer(drawn, "rows"))
    tips = [text.xy for text in ax.texts if hasattr(text, "arrow_patch")]
    close(tips[-1], layer(drawn, "predictors").loc["A1"])


def test_traits_are_correlations_with_the_responses_and_their_centroids():
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(6, (20, 15))).add_prefix("Otu")
    sites = pd.DataFrame(rng.normal(size=(20, 2)), columns=["snow", "slope"])
    traits = pd.DataFrame({"SLA": rng.normal(size=15), "form": list("abc") * 5}, counts.columns)
    model = ca("L ~ snow + slope | SLA + form", sites, traits, context={"L": counts})
    two = model.fit().components(2)
    table = two.coordinates(1)
    species = layer(table, "responses")
    covariances = np.cov(traits["SLA"], species.T, aweights=counts.sum())
    correlations = covariances[0, 1:] / np.sqrt(covariances[0, 0] * np.diag(covariances)[1:])
    close(layer(table, "traits").loc["SLA"], correlations)
    is_b = (traits["form"] == "b").to_numpy()
    close(layer(table, "traits").loc["b"], np.average(species[is_b], 0, counts.sum()[is_b]))
    assert {"snow", "SLA", "a", "b", "c"} <= {text.get_text() for text in two.plot().texts}


def test_an_unknown_scaling_is_refused(dune):
    with pytest.raises(CPCAError, match="scaling must be one of"):
        MODELS["rda"](dune).fit().components(2).coordinates(4)
