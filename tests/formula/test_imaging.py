"""fir(), scale(by=), and what is done with the predictor weights."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from support import close, projector

from cpca import CPCAError, CPCAWarning, cpca, fir, scale

SHAPES = pd.DataFrame({"early": [0, 1, 0.6, 0, 0, 0], "late": [0, 0, 0.5, 1, 0.5, 0]})


def experiment(subjects=6, voxels=40, noise=1.0):
    rng = np.random.default_rng(0)
    runs = pd.MultiIndex.from_product([range(subjects), [1, 2]], names=["subject", "run"])
    scans = runs.repeat(80).to_frame(index=False)
    events = runs.repeat(12).to_frame(index=False)
    events["onset"] = rng.uniform(0, 160, len(events))
    events["trial_type"] = np.resize(["easy", "hard"], len(events))
    G = fir(events, scans, tr=2, bins=6)
    labels, maps = G.columns.to_frame(), rng.normal(size=(2, voxels))
    weights = SHAPES.to_numpy()[labels["bin"]] * np.where(
        labels[["trial_type"]] == "hard", [1, 2], 1
    )
    Z = G.to_numpy() @ weights @ maps + noise * rng.normal(size=(len(scans), voxels))
    return events, scans, G, Z, maps


def test_the_design_is_that_of_a_loop_over_the_events():
    events, scans, G, _, _ = experiment()
    wanted = pd.DataFrame(0.0, G.index, G.columns)
    for e in events.itertuples():
        run = scans.index[(scans.subject == e.subject) & (scans.run == e.run)]
        for b, scan in enumerate(run[int(e.onset // 2) :][:6]):
            wanted.loc[scan, (e.subject, e.trial_type, b)] += 1
    close(G, wanted)
    assert G.to_numpy().max() > 1 and G.sparse.density < 0.05
    assert G.columns.names == ["subject", "trial_type", "bin"]
    padded = events.assign(subject=events.subject.map("{:02}".format)).sample(
        frac=1, random_state=0
    )
    close(fir(padded, scans, tr=2, bins=6), wanted)


def test_an_onset_on_a_scan_is_in_that_scan():
    events = pd.DataFrame({"onset": [2.4, 5.6], "trial_type": "a"})
    for tr in (0.8, np.float32(0.8)):
        G = fir(events, 8, tr=tr, bins=2)
        assert np.argwhere(G.to_numpy()).tolist() == [[3, 0], [4, 1], [7, 0]]


@pytest.mark.parametrize(
    "column, value, message",
    [
        ("onset", 160.0, r"event 5 \(subject 0, run 1, trial_type 'hard'\) has the onset 160"),
        ("onset", -np.inf, "outside its run"),
        ("run", 3, "event 5 .* run that has no scans"),
        ("run", np.nan, "event 5 has no run"),
    ],
)
def test_a_bad_event_is_named(column, value, message):
    events, scans, *_ = experiment(2)
    events.loc[5, column] = value
    with pytest.raises(CPCAError, match=message):
        fir(events, scans, tr=2, bins=6)


def test_runs_that_cannot_be_told_apart_are_refused():
    events, scans, *_ = experiment(2)
    for given, message in (
        ((events, 320), "scans needs that column"),
        ((events.drop(columns="run"), scans), "events needs that column"),
        ((events, scans.sort_values("run").sample(frac=1, random_state=0)), "follow each other"),
    ):
        with pytest.raises(CPCAError, match=message):
            fir(*given, tr=2, bins=6)


def test_in_a_formula_a_dropped_scan_keeps_its_place_in_time():
    events, scans, G, Z, _ = experiment(2)
    Z[5] = np.nan
    names = {"Z": Z, "G": G, "events": events, "scans": scans}
    within = cpca("Z ~ fir(events, scans, tr=2, bins=6)", scans, context=names).fit()
    close(within.rsquared, cpca("Z ~ G", scans, context=names).fit().rsquared)


@pytest.mark.parametrize("left", ["scale(Z, by=[subject, run])", "scale(Z + 0, by=[subject, run])"])
@pytest.mark.parametrize("voxels", [5, 3200])
def test_scaling_by_groups_is_that_of_pandas(left, voxels):
    _, scans, G, Z, _ = experiment(2, voxels)
    Z = (Z + 1000 * scans[["run"]].to_numpy()).astype(np.float32)
    Z[7, 1], scans.loc[9, "run"] = np.nan, np.nan
    kept = pd.DataFrame(Z, dtype=float).drop([7, 9])
    groups = kept.groupby([scans.subject, scans.run])
    wanted = (kept - groups.transform("mean")) / groups.transform("std")
    res = cpca(f"{left} ~ G", scans, context={"Z": Z, "G": G}).fit()
    close(res.responses, wanted)
    close(scale(kept, by=scans.drop([7, 9])), wanted)
    one, new = res.components(1, "Residual"), {"Z": Z[:3], "G": G[:3], **scans[:3]}
    close(one.transform(new), one.scores[:3], 1e-8)
    with pytest.raises(CPCAError, match="fit had no such rows"):
        one.transform(new | {"run": scans.run[:3] + 5})


def test_scaling_by_groups_makes_no_copy_and_serves_dask():
    _, scans, G, Z, _ = experiment(4, 20)
    Z = np.tile(Z.astype(np.float32), 3000)
    tracemalloc.start()
    share = cpca("scale(Z, by=[subject, run]) ~ run", scans, context={"Z": Z}).fit().total_ss
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(share, 8 * 79 * 60_000)
    assert peak < 0.75 * Z.nbytes
    fits = [
        cpca("scale(Z, by=[subject, run]) ~ G", scans, context={"Z": z, "G": G}).fit()
        for z in (Z[:, :20], da.from_array(Z[:, :20], (100, 8)))
    ]
    close(*(res.components(2).loadings for res in fits))


def test_a_voxel_that_is_constant_in_a_run_is_named():
    _, scans, _, Z, _ = experiment(2)
    Z[80:160, 3] = 5
    with pytest.raises(CPCAError, match="3 is constant in the group 0, 2"):
        cpca("scale(Z, by=[subject, run]) ~ 1", scans, context={"Z": Z})


def test_predictor_weights_are_tidy_and_go_back_into_cpca():
    _, scans, G, Z, _ = experiment()
    two = cpca("Z ~ G", scans, context={"Z": Z, "G": G}).fit().components(2)
    tidy = two.predictor_weights
    assert list(tidy) == ["subject", "trial_type", "bin", "PC1", "PC2"]
    close(tidy[["PC1", "PC2"]], np.sqrt(len(Z)) * two.g_weights)
    centred = G.to_numpy() - G.to_numpy().mean(axis=0)
    scores = np.linalg.svd(projector(centred) @ Z)[0][:, :2] * np.sqrt(len(Z))
    close(np.abs(centred @ tidy[["PC1", "PC2"]].to_numpy()), np.abs(scores), 1e-8)
    anova = cpca("PC1 ~ 1 | bin * trial_type", tidy, subject="subject").fit()
    assert anova.effect_table()["df_num"].to_dict() == {
        "bin": 5,
        "trial_type": 1,
        "bin:trial_type": 5,
    }
    lines = [line.get_ydata() for line in two.plot("effects").lines]
    close(np.ravel(lines), anova.means("trial_type", "bin")["mean"])
    hard = two.plot("effects", over="bin", color="trial_type", reference="easy").lines[-1]
    close(hard.get_ydata(), lines[1] - lines[0])


def test_a_rotation_to_shapes_recovers_the_planted_networks():
    _, scans, G, Z, maps = experiment(noise=1e-9)
    two = cpca("Z ~ G", scans, context={"Z": Z, "G": G}).fit().components(2)
    turned = two.rotate("oblique_shapes", target=SHAPES.iloc[::-1])
    close(np.diag(np.corrcoef(turned.loadings.T, maps)[:2, 2:]), 1, 1e-8)
    close(turned.scores @ turned.loadings.T, two.scores @ two.loadings.T)

    def agreement(components):
        curves = components.predictor_weights.groupby("bin", observed=True).mean(numeric_only=True)
        return np.sum(curves.to_numpy() * (SHAPES / np.linalg.norm(SHAPES, axis=0)).to_numpy())

    best = two.rotate("shapes", target=SHAPES)
    close(best.correlations, np.eye(2))
    for angle in np.linspace(0, 2 * np.pi, 20):
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        other = two.rotate("procrustes", target=best.loadings.to_numpy() @ turn)
        assert agreement(other) <= agreement(best) + 1e-9
    close(two.rotate("shapes", target=SHAPES["late"]).correlations, np.eye(2))
    with pytest.raises(CPCAError, match="one row for each"):
        two.rotate("shapes", target=SHAPES.iloc[1:])


def test_a_scan_of_no_weight_does_not_scale_its_run():
    _, scans, G, Z, _ = experiment()
    Z[5] += 100
    scans["w"], formula = np.where(scans.index == 5, 0, 1), "scale(Z, by=[subject, run]) ~ G"
    weighted, dropped = (
        cpca(formula, scans, context={"G": G, "Z": Z}, **{kind: "w"}).fit()
        for kind in ("weights", "freq_weights")
    )
    close(weighted.params, dropped.params)


def test_a_subject_whose_scans_were_dropped_has_no_weights():
    _, scans, G, Z, _ = experiment()
    Z[scans["subject"] == 3] = np.nan
    with pytest.warns(CPCAWarning):
        res = cpca("Z ~ G", scans, context={"G": G, "Z": Z}).fit()
    assert list(res.components(1).predictor_weights["subject"].cat.categories) == [0, 1, 2, 4, 5]


def test_events_that_may_be_misread_get_a_warning():
    events, scans, G, _, _ = experiment()
    renamed = (table.rename(columns={"subject": "person"}) for table in (events, scans))
    with pytest.warns(CPCAWarning, match="both have 'person'"):
        fir(*(table.drop(columns="run") for table in renamed), tr=2, bins=6)
    with pytest.warns(CPCAWarning, match="'n/a' is taken"):
        fir(events.replace("easy", "n/a"), scans, tr=2, bins=6)
    with pytest.warns(CPCAWarning, match=r"subject 0, run 1\) has no events"):
        fir(events.iloc[12:], scans, tr=2, bins=6)
    close(fir(events.assign(onset=pd.to_timedelta(events["onset"], "s")), scans, tr=2, bins=6), G)
