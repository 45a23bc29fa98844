"""fir() on events as BIDS and nilearn mean them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import close

from cpca import CPCAError, CPCAWarning, cpca, fir, read_table


def saved(folder, text, name="events.tsv"):
    (folder / name).write_text(text.replace(" ", "\t"))
    return folder / name


def scans_hit(G):
    return np.flatnonzero(G.to_numpy().sum(axis=1)).tolist()


def types_of(G):
    return list(G.columns.get_level_values("trial_type"))


def test_a_negative_onset_keeps_the_bins_within_its_run():
    scans = pd.DataFrame({"run": np.repeat([1, 2], 5)})
    events = pd.DataFrame({"onset": [0, -2.4], "run": [1, 2]})
    expected = np.zeros((10, 5))
    expected[:5] = np.eye(5)
    expected[[5, 6], [3, 4]] = 1
    for tr in (0.8, np.float32(0.8)):
        close(fir(events, scans, tr=tr, bins=5), expected)
    with pytest.warns(CPCAWarning, match="1 event whose last bin"):
        assert scans_hit(fir(events, scans, tr=0.8, bins=2)) == [0, 1]
    with pytest.raises(CPCAError, match="raise bins"):
        fir({"onset": [-4]}, 5, tr=2, bins=2)
    assert scans_hit(fir({"onset": [-4]}, 5, tr=2, bins=3)) == [0]


def by_nilearn(events, times):
    first_level = pytest.importorskip("nilearn.glm.first_level")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = first_level.make_first_level_design_matrix(
            times, events, "fir", drift_model=None, fir_delays=[0, 1, 2], oversampling=1
        )
    return design.drop(columns="constant").to_numpy()


def test_modulation_is_that_of_nilearn():
    events = pd.DataFrame({"onset": [2, 4, 18, 40], "modulation": [3, -1, 0.5, 2], "duration": 2})
    events["trial_type"] = ["a", "a", "b", "a"]
    close(fir(events, 30, tr=2, bins=3).to_numpy(), by_nilearn(events, np.arange(30) * 2.0))


@pytest.mark.parametrize("reference", [0.25, 0.5, 1])
def test_slice_time_ref_gives_the_scans_of_nilearn(reference):
    """nilearn interpolates from a grid of its own, so only the places of its peaks are exact."""
    times = (np.arange(30) + reference) * 2
    events = pd.DataFrame({"onset": times[[1, 9]], "duration": 2, "trial_type": ["a", "b"]})
    ours = fir(events, 30, tr=2, bins=3, slice_time_ref=reference).to_numpy()
    assert list(ours.argmax(axis=0)) == list(by_nilearn(events, times).argmax(axis=0))


def test_bin_0_is_the_last_scan_that_is_not_after_the_onset():
    onsets = np.array([1.3, 4.9, 9.0, 15.2])
    expected = np.searchsorted(np.arange(10) * 2 + 1, onsets, "right") - 1
    G = fir({"onset": onsets}, 10, tr=2, bins=1, slice_time_ref=0.5)
    assert scans_hit(G) == list(expected)
    with pytest.raises(CPCAError, match="Divide a time in seconds by tr"):
        fir({"onset": onsets}, 10, tr=2, bins=1, slice_time_ref=1.5)


def test_only_n_a_is_missing_in_a_file(tmp_path):
    words = ["-", "Go", "NA", "None", "go", "nan", "null"]
    lines = [f"{2 * k} n/a {word} ?" for k, word in enumerate(words)]
    file = saved(tmp_path, "\n".join(["onset duration trial_type key", *lines]))
    G = fir(file, 7, tr=2, bins=1)
    assert types_of(G) == words
    close(G, np.eye(7))


@pytest.mark.parametrize("line", ["n/a 1 5", "2 n/a 5", "2 1 n/a"])
def test_an_event_with_a_gap_is_left_out(tmp_path, line):
    file = saved(tmp_path, f"onset trial_type modulation\n0 1 3\n{line}\n4 2 1\n")
    for events in (file, [file], pd.read_csv(file, sep="\t")):
        with pytest.warns(CPCAWarning, match="Left out 1 event with no"):
            G = fir(events, 3, tr=2, bins=1)
        assert G.to_numpy().tolist() == [[3, 0], [0, 0], [0, 1]]
        assert types_of(G) == [1, 2]


@pytest.mark.parametrize("text", ["onset duration\n2 1\n", "onset trial_type\n2 n/a\n"])
def test_trial_type_is_optional(tmp_path, text):
    G = fir(saved(tmp_path, text), 3, tr=2, bins=1)
    assert types_of(G) == ["event"]
    assert scans_hit(G) == [1]


def test_a_modulation_of_words_is_no_height():
    with pytest.warns(CPCAWarning, match="does not hold numbers"):
        G = fir({"onset": [0, 2], "modulation": ["AM", "FM"]}, 2, tr=2, bins=1)
    close(G, np.ones((2, 1)))


@pytest.mark.parametrize("in_index", [False, True])
@pytest.mark.parametrize("key", ["dir", "task", "acq", "echo", "ses", "sub", "participant_id"])
def test_an_entity_tells_runs_apart(key, in_index):
    events = pd.DataFrame({"onset": [0.0, 2.0], key: ["a", "b"]})
    scans = pd.DataFrame({key: np.repeat(["a", "b"], 10)})
    if in_index:
        events = events.set_index(key)
        scans = scans.set_index(key)
    G = fir(events, scans, tr=2, bins=1)
    assert scans_hit(G) == [0, 11]
    assert G.index.equals(scans.index)
    assert G.shape[1] == (2 if key in ("sub", "participant_id") else 1)


def test_a_label_matches_with_or_without_its_prefix():
    scans = pd.DataFrame({"participant_id": np.repeat(["sub-01", "sub-02"], 3)})
    G = fir({"onset": [2, 0], "subject": [2, 1]}, scans, tr=2, bins=1)
    assert list(G.columns) == [("sub-01", "event", 0), ("sub-02", "event", 0)]
    assert scans_hit(G) == [0, 4]
    with pytest.raises(CPCAError, match="scans needs that column"):
        fir({"onset": [2, 0], "participant_id": [2, 1]}, 6, tr=2, bins=1)


def test_a_task_that_changes_within_a_run_does_not_split_it():
    events = pd.DataFrame({"onset": [0.0, 12.0], "task": ["a", "b"]})
    assert scans_hit(fir(events, 20, tr=2, bins=1)) == [0, 6]
    for tasks in (["a"] * 5 + ["b"] * 15, (["a"] * 5 + ["b"] * 5) * 2):
        with pytest.warns(CPCAWarning, match="both have 'task'"):
            assert scans_hit(fir(events, {"task": tasks}, tr=2, bins=1)) == [0, 6]


def test_runs_that_only_one_table_tells_apart_are_reported():
    events = pd.DataFrame({"onset": [0, 8, 2, 6], "dir": ["AP", "AP", "PA", "PA"]})
    with pytest.warns(CPCAWarning, match="scans needs that column"):
        fir(events, 10, tr=2, bins=1)
    with pytest.warns(CPCAWarning, match="events needs that column"):
        fir(events[["onset"]], {"dir": np.repeat(["AP", "PA"], 5)}, tr=2, bins=1)
    with pytest.raises(CPCAError, match="run that has no scans"):
        fir(events, {"dir": ["AP"] * 10}, tr=2, bins=1)


def test_a_list_of_files_takes_its_runs_from_their_names(tmp_path):
    names = ["sub-01_task-a_run-1", "sub-01_task-a_run-2", "sub-01_task-b", "sub-02_task-a_run-1"]
    files = [
        saved(tmp_path, f"onset trial_type\n{2 * k} go\n", f"{name}_events.tsv")
        for k, name in enumerate(names)
    ]
    runs = pd.DataFrame({"subject": [1, 1, 1, 2], "task": list("aaba"), "run": [1, 2, None, 1]})
    scans = runs.loc[runs.index.repeat(5)].reset_index(drop=True)
    G = fir(files[::-1], scans, tr=2, bins=1)
    assert np.argwhere(G.to_numpy()).tolist() == [[0, 0], [6, 0], [12, 0], [18, 1]]
    y = np.cos(np.arange(20))
    res = cpca("y ~ fir(files, scans, tr=2, bins=1)", scans, context=locals()).fit()
    design = np.column_stack([np.ones(20), G.to_numpy()])
    close(np.ravel(res.fittedvalues), design @ np.linalg.lstsq(design, y, rcond=None)[0])
    with pytest.raises(CPCAError, match="do not tell their runs apart"):
        fir([files[0], files[0]], scans, tr=2, bins=1)
    with pytest.raises(CPCAError, match="several of 'task'"):
        fir([files[0], saved(tmp_path, "onset\n0\n", "sub-01_task-b_run-1.tsv")], 5, tr=2, bins=1)


def test_tr_in_milliseconds_is_refused_unless_the_onsets_are_too():
    onsets = np.arange(20) * 10.0
    with pytest.raises(CPCAError, match=r"milliseconds.*as tr=2\."):
        fir({"onset": onsets}, 100, tr=2000, bins=1)
    for unit in (1, 1000):
        G = fir({"onset": onsets * unit}, 100, tr=2 * unit, bins=1)
        assert scans_hit(G) == list(range(0, 100, 5))


def test_advice_on_reading_a_file_names_the_call_that_takes_it(tmp_path):
    file = saved(tmp_path, "onset,trial_type\n0,go\n2,Go\n4,go\n", "events.csv")
    with pytest.raises(CPCAError, match=r"read_table\(path, case=...\), and pass the table"):
        fir(file, 3, tr=2, bins=1)
    assert types_of(fir(read_table(file, case="keep"), 3, tr=2, bins=1)) == ["Go", "go"]
    file = saved(tmp_path, "onset,trial_type\n0,go\n2,null\n4,go\n", "events.csv")
    with pytest.warns(CPCAWarning) as caught:
        fir(file, 3, tr=2, bins=1)
    assert "read_table(path, keep=...)" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert types_of(fir(read_table(file, keep=["null"]), 3, tr=2, bins=1)) == ["go", "null"]


def test_a_file_with_decimal_commas_is_still_read(tmp_path):
    file = saved(tmp_path, "onset trial_type\n0,5 go\n4,25 go\n")
    assert scans_hit(fir(file, 3, tr=2, bins=1)) == [0, 2]
