"""Long and wide repeated measures, and the order of visits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmi.exceptions import DataWarning
from skmi.tables._completed import Completed
from skmi.tables._longitudinal import read_longitudinal
from skmi.tables._visits import read_visits
from tests.reference import read_data, shared_path

NAN = np.nan
VALUES = [[1, 2, 3], [4, NAN, NAN], [7, NAN, 9]]


@pytest.fixture
def trial():
    return pd.DataFrame(
        {
            "id": ["c", "a", "a", "b", "a", "c", "b"],
            "week": [12, 2, 4, 2, 12, 2, 4],
            "score": [9, 1, 2, 4, 3, 7, NAN],
            "arm": pd.Categorical(["x", "x", "x", "y", "x", "x", "y"]),
            "day": [85, 14, 29, 15, 83, 13, 28],
        }
    )


def read(frame, **known):
    return read_longitudinal(frame, "score", "id", "week", **known)


def test_long_and_wide_give_the_same_array(trial):
    assert_array_equal(read(trial).values(), VALUES)
    wide = pd.DataFrame(VALUES, columns=["w2", "w4", "w12"])[["w12", "w2", "w4"]]
    assert_array_equal(read_longitudinal(wide, ["w2", "w4", "w12"], None, None).values(), VALUES)


def test_added_rows_copy_only_what_is_constant_within_subjects(trial):
    frame = read(trial).with_missed_visits(None).frame
    pd.testing.assert_frame_equal(frame[:7], trial.astype({"day": "Int64"}))
    assert frame.index.tolist() == list(range(9))
    assert frame.loc[7:, ["id", "week", "arm"]].values.tolist() == [["b", 12, "y"], ["c", 4, "x"]]
    assert frame.loc[7:, ["score", "day"]].isna().all(axis=None)


@pytest.mark.parametrize(
    "dtype", ["int64", "Int64", "float32", "Float64", "object", "double[pyarrow]"]
)
def test_added_rows_keep_a_dtype_that_can_be_missing(trial, dtype):
    data = read(trial.dropna().astype({"score": dtype})).with_missed_visits(None)
    cells, (subject, visit) = data.cells(np.isnan(data.values()))
    table = Completed(data.frame).filled(cells, (10.0 * subject + visit)[None]).table(0)
    assert table["score"].dtype == ("float64" if dtype == "int64" else dtype)
    assert_array_equal(read(table).values(), [[1, 2, 3], [4, 11, 12], [7, 21, 9]])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("abcdefg")),
        pd.Index([0] * 7, name="id"),
        pd.Index(np.arange(121, 128, dtype="int8")),
        pd.MultiIndex.from_product([["s"], range(7)]),
    ],
)
def test_added_rows_leave_the_index_of_the_others(trial, index):
    frame = read(trial.set_axis(index)).with_missed_visits(None).frame
    assert frame.index[:7].tolist() == index.tolist() and frame.index.names == index.names
    assert len(frame) == 9


@pytest.mark.parametrize("dtype", ["int8", "category", "str"])
def test_new_subjects_get_the_visits_seen_in_training(trial, dtype):
    known = read(trial.astype({"week": dtype})).visits.values
    new = trial[3:4].astype({"week": dtype})
    data = read(new, visits=known).with_missed_visits(None, ["arm"])
    assert data.frame["week"].tolist() == known
    assert data.frame["arm"].tolist() == ["y"] * 3
    assert data.frame["day"].isna().tolist() == [False, True, True]


def test_a_value_per_subject(trial):
    assert read(trial).per_subject("arm", "arm").tolist() == ["x", "y", "x"]
    with pytest.warns(DataWarning, match="first value"):
        assert read(trial).per_subject("day", "covariates", first=True).tolist() == [14, 15, 13]
    with pytest.raises(ValueError, match=r"'day' \(arm\) varies within subjects 'a', 'b', 'c'"):
        read(trial).per_subject("day", "arm")


def test_refusals(trial):
    with pytest.raises(ValueError, match=r"repeat \('c', 12\)"):
        read(pd.concat([trial, trial[:1]]))
    with pytest.raises(ValueError, match="wide form"):
        read(trial).with_missed_visits(np.zeros(7))
    with pytest.raises(ValueError, match="name the visit column"):
        read_longitudinal(trial, ["score"], "id", None)
    with pytest.raises(ValueError, match="three different columns"):
        read_longitudinal(trial, "score", "id", "id")
    with pytest.raises(ValueError, match=r"'score' must hold numbers.*'<5'"):
        read(trial.assign(score=["1", "<5", *"23456"])).values()


@pytest.mark.parametrize(
    "labels",
    [
        ["24", "72", "104"],
        ["Week 2", "Week 12"],
        ["1 week", "2 weeks", "12 Weeks"],
        ["V-2", "V-10"],
        ["Day -7", "Day 0.5", "Day 3"],
        [b"4", b"10"],
        [2, "4", 10],
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_visits_go_by_their_number(labels, dtype):
    visits = read_visits(pd.Series(labels[::-1], dtype=dtype))
    assert visits.values == labels
    assert visits.codes.tolist() == list(range(len(labels)))[::-1]


@pytest.mark.parametrize(
    "labels", [["Baseline", "Week 2"], ["Day 30", "Week 2"], ["V1", "V01"], ["V1.2", "V1.10"]]
)
@pytest.mark.filterwarnings("ignore:The categories of column")
def test_doubtful_order_is_refused_unless_declared(labels):
    for dtype in (object, "category"):
        with pytest.raises(ValueError, match="not certain"):
            read_visits(pd.Series(labels, dtype=dtype))
    assert read_visits(pd.Series(pd.Categorical(labels, labels, ordered=True))).values == labels


@pytest.mark.filterwarnings("ignore:The default value of 'encoding'")
def test_sas_and_stata_files_read_as_their_csv_twins():
    sas = pd.read_sas(shared_path("data/antidepressant.sas7bdat")).rename(columns=str.upper)
    twins = [
        read_longitudinal(frame, "CHANGE", "PATIENT", "VISIT").with_missed_visits(None)
        for frame in (sas, read_data("antidepressant"))
    ]
    assert_array_equal(twins[0].values(), twins[1].values())
    for twin in twins:
        assert len(twin.frame) == 172 * 4
        assert twin.frame[["THERAPY", "BASVAL"]].notna().all(axis=None)
        assert twin.frame["HAMDTL17"].count() == 608
    stata, csv = pd.read_stata(shared_path("data/asthma.dta")), read_data("asthma")
    values = [read_longitudinal(frame, "fev", "id", "time").values() for frame in (stata, csv)]
    assert_allclose(*values, rtol=1e-6)
