"""Files from SAS, Stata, SPSS and Excel, written here and read back as a user would."""

import io
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skmi import LGCFImputer, MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi import ReferenceBasedImputer as ReferenceBased
from skmi.analysis import ANCOVA, MMRM, Cox, LogRank
from skmi.exceptions import DataWarning
from tests.cases import long_table
from tests.simulate import numeric_cohort, survival_y

X, Y = numeric_cohort(200)
ROLES = {"outcome": "score", "arm": "arm", "visit": "visit", "covariates": ["age"]}


def pooled(X, y=Y, **options):
    imputer = NelsonAalenCovariateImputer(**options)
    return MultipleImputer(imputer, n_imputations=3, random_state=0).fit(X, y).pool(Cox()).summary()


def effect(trial):
    imputer = ReferenceBased(**ROLES, subject="id", method="j2r", reference="placebo")
    mi = MultipleImputer(imputer, n_imputations=3, random_state=0).fit(trial)
    return mi.pool(ANCOVA(**ROLES)).summary()


def test_the_zeros_of_a_sas_transport_file_are_zero(tmp_path):
    data = X.assign(event=1.0 * Y["event"], time=Y["time"], arm=np.arange(len(X)) % 2.0)
    pyreadstat.write_xport(data, tmp_path / "adtte.xpt", file_format_version=5)
    read = pd.read_sas(tmp_path / "adtte.xpt").rename(columns=str.lower)
    assert 0 < read["event"].min() < 1e-70
    assert_allclose(pooled(read[X.columns], read[["event", "time"]]), pooled(X), rtol=1e-6)
    test = LogRank("arm", reference=0, time="time", event="event")
    assert_frame_equal(test.fit(read).summary(), test.fit(data).summary())


def test_a_measurement_with_a_labelled_missing_code_is_a_number(tmp_path):
    labels = {"variable_value_labels": {"marker": {999: "not measured"}}}
    path = tmp_path / "cohort.sav"
    pyreadstat.write_sav(
        X.fillna({"marker": 999}), path, missing_ranges={"marker": [999]}, **labels
    )
    read = pd.read_spss(path)
    assert read["marker"].dtype == "category"
    assert_allclose(pooled(read), pooled(X))
    with pytest.warns(DataWarning, match="'marker' has 999.0 in .* codes for missing"):
        pooled(pyreadstat.read_sav(path, user_missing=True)[0])


@pytest.mark.filterwarnings("ignore::skmi.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("unknown", [0, 5])
def test_whole_years_with_a_stata_label_are_not_levels_in_silence(unknown):
    file, age = io.BytesIO(), X["age"].round().mask(X.index < unknown, 999).astype(int)
    X.assign(age=age).to_stata(file, write_index=False, value_labels={"age": {999: "unknown"}})
    with pytest.warns(DataWarning, match=r"'age' is a category with .* pandas.to_numeric"):
        NelsonAalenCovariateImputer().fit(pd.read_stata(io.BytesIO(file.getvalue())), Y)


def test_special_missing_values_are_named(tmp_path):
    data, path = X.astype({"marker": object}).fillna({"marker": "a"}), tmp_path / "cohort.dta"
    pyreadstat.write_dta(data, path, missing_user_values={"marker": ["a"]})
    assert_allclose(pooled(pd.read_stata(path)), pooled(X))
    with pytest.raises(ValueError, match=r"'marker' holds Stata's missing values"):
        pooled(pd.read_stata(path, convert_missing=True))
    with pytest.raises(ValueError, match=r"'marker' holds numbers as text.*coerce"):
        pooled(pyreadstat.read_dta(path, user_missing=True)[0])
    with pytest.warns(DataWarning, match=r"'sex' has '\.A', which look like codes"):
        pooled(X.assign(sex=np.resize(["f", "m", "f", "m", ".A"], len(X))))
    with pytest.warns(DataWarning, match="'smoker' has -9.0 in"):
        pooled(X.fillna({"smoker": -9}))
    with pytest.warns(DataWarning, match="'score' has 999.0 in"):
        MMRM(**ROLES, subject="id").fit(long_table().fillna(999))


@pytest.mark.parametrize("effects", [(0, 1, 0), (0, 0, 1)])
def test_stata_labels_are_not_an_order(effects):
    rng, file, n = np.random.default_rng(0), io.BytesIO(), 3000
    cell = rng.integers(3, size=n)
    time, censoring = rng.exponential(np.exp(-np.array(effects)[cell])), rng.exponential(2, n)
    y = survival_y(time < censoring, np.minimum(time, censoring))
    data = pd.DataFrame({"cell": np.where(rng.random(n) < 0.4, np.nan, cell)})
    data.to_stata(file, write_index=False, value_labels={"cell": dict(enumerate("abc"))})
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    mi = MultipleImputer(NelsonAalenCovariateImputer(), Cox(), random_state=0).fit(read, y)
    complete = Cox().fit(read.dropna(), y[read["cell"].notna()]).summary()
    assert mi.imputer_.kinds_ == {"cell": "categorical"}
    assert np.all(abs(mi.pool().estimate - complete["estimate"]) < complete["std_error"])


@pytest.mark.parametrize(("yes", "no"), [("Y", ""), ("Y", None), (1, np.nan)])
def test_a_flag_that_is_blank_for_no_is_named(yes, no):
    flag = pd.Series([yes, no, no, no] * 50)
    with pytest.warns(DataWarning, match=r"'DIABFL' holds only .* If they mean no"):
        NelsonAalenCovariateImputer().fit(X.assign(DIABFL=flag), Y)


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%Y-%m-%dT%H:%M"])
def test_iso_dates_are_dates_and_come_back_as_text(pattern):
    hours = np.arange(len(X)) * (24 if len(pattern) < 9 else 7)
    dates = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h")).mask(X.index < 9)
    parsed, text = X.assign(seen=dates), X.assign(seen=dates.dt.strftime(pattern))
    imputer = NelsonAalenCovariateImputer(random_state=0)
    expected, filled = imputer.fit_transform(parsed, Y), imputer.fit_transform(text, Y)
    assert filled["seen"].dtype == text["seen"].dtype
    assert_allclose(filled["marker"], expected["marker"])
    assert (pd.to_datetime(filled["seen"]) - expected["seen"]).abs().max() < pd.Timedelta("1min")
    assert imputer.transform(text[7:10])["seen"].str.startswith("20").all()


def test_an_empty_unnamed_column_is_no_covariate(tmp_path):
    data = X.assign(**{"Unnamed: 3": np.nan})
    assert_frame_equal(pooled(data), pooled(X))
    data.to_excel(tmp_path / "cohort.xlsx", index=False)
    assert_allclose(pooled(pd.read_excel(tmp_path / "cohort.xlsx")), pooled(X))
    imputer = MonotoneBlockImputer().fit(data)
    assert_frame_equal(imputer.transform(X), MonotoneBlockImputer().fit(X).transform(data))
    visits = data.drop(columns="age").dropna(subset="marker")
    assert LGCFImputer().fit(visits).visits_ == ["marker", "smoker"]


def test_saved_row_numbers_are_named():
    with pytest.warns(DataWarning, match="index_col=0"):
        pooled(pd.read_csv(io.StringIO(X.to_csv())))


@pytest.mark.parametrize("respell", ["{} ".format, "{}.0".format, int, str.encode])
def test_two_spellings_of_an_id_are_refused(respell):
    trial = long_table().astype({"id": str}).astype({"id": object})
    trial.loc[2, "id"] = respell(trial.loc[2, "id"])
    for estimator in (ReferenceBased(**ROLES, subject="id"), MMRM(**ROLES, subject="id")):
        with pytest.raises(ValueError, match=r"'id' .* differ only in spaces or type"):
            estimator.fit(trial)


def test_ids_that_differ_in_leading_zeros_warn():
    trial = long_table().astype({"id": str})
    trial.loc[3, "id"] = "0102"
    with pytest.warns(DataWarning, match="leading zeros: '0102', '102'"):
        effect(trial)


def test_a_baseline_that_is_blank_on_added_rows_is_the_subjects():
    trial = long_table()
    merged = trial.assign(
        **{name: trial[name].where(trial["score"].notna()) for name in ("age", "arm")}
    )
    assert_frame_equal(effect(merged), effect(trial.dropna()))


@pytest.mark.parametrize(
    "labels",
    [
        ["Week 2", "Week 4", "Week 12"],
        ["Baseline", "Day 7", "Day 14"],
        ["Week 2", "Month 3", "Year 1"],
        ["hamd17_w2", "hamd17_w4", "hamd17_w12"],
    ],
)
def test_visits_in_alphabetical_order_warn(labels):
    trial = long_table().replace({"visit": dict(zip([24, 72, 104], labels))})
    wide = trial.pivot(index=["id", "arm"], columns="visit", values="score").reset_index()
    misplaced = re.escape("as sorting text does")
    ReferenceBased(outcome=labels, arm="arm").fit(wide)
    for estimator in (LGCFImputer(missing_first="leave"), ANCOVA(None, "arm")):
        with pytest.warns(DataWarning, match=misplaced):
            estimator.set_params(outcome=sorted(labels)).fit(wide.dropna())
    with pytest.warns(DataWarning, match=misplaced):
        effect(trial.assign(visit=pd.Categorical(trial["visit"], ordered=True)))
