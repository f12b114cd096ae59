"""``export`` and ``skmi.load``."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import skmi
from skmi import ChainedImputer, MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import BackwardSelection, Cox, FineGray, Linear, Logistic, Poisson
from skmi.multiple._export import _json
from tests.simulate import cohort

STORED = Path(__file__).parent / "stored"
OUTCOME = {"time": "time", "event": "event"}
TIMES = [0.5, 1]
SPLINE = "cr(age, df=3) + marker + smoker + site + C(stage, contr.poly) + np.log(ratio) + dose"
EVERYTHING = {
    "kinds": {"dose": "semicontinuous"},
    "passive": {"ratio": "np.exp(marker) + age / 100"},
    "constraints": {"marker": "(marker < 3) | (age > 70)", "dose": (0, 50)},
    "defined_where": {"smoker": {"arm": ["a", "b"]}},
    "by": "arm",
    "max_iter": 3,
    **OUTCOME,
}

pytestmark = pytest.mark.filterwarnings("ignore::skmi.exceptions.SkmiWarning")


def patients(n=200, seed=0):
    (X, y), rng = cohort(n, seed), np.random.default_rng([seed, 1])
    dose = np.where(rng.random(n) < 0.5, 0, rng.gamma(2, size=n))
    return X.assign(
        id=[f"P-{seed}-{i:05}" for i in range(n)],
        arm=rng.choice(["a", "b"], n),
        centre=rng.choice([f"St Hospital {i}" for i in range(6)], n),
        ratio=np.exp(X["marker"]) + X["age"] / 100,
        dose=np.where(rng.random(n) < 0.2, np.nan, dose),
        time=y["time"],
        event=y["event"],
    )


def fitted(imputer, estimator, table=None, m=3):
    table = patients() if table is None else table
    return MultipleImputer(imputer, estimator, n_imputations=m, random_state=0).fit(table)


def exported(model, path, times=TIMES, **options):
    model.export(path / "model.json", times, **options)
    return skmi.load(path / "model.json")


def cox_model(table=None):
    imputer = MonotoneBlockImputer(cluster="centre", **EVERYTHING)
    return fitted(imputer, Cox(formula=SPLINE, strata="arm", **OUTCOME), table, m=2)


SURVIVAL = {
    "spline": (NelsonAalenCovariateImputer(**EVERYTHING), Cox(formula=SPLINE, **OUTCOME)),
    "strata": (MonotoneBlockImputer(**OUTCOME), Cox(["age", "marker"], "smoker", **OUTCOME)),
    "expected": (ChainedImputer(fill="expected", **OUTCOME), Cox(["marker", "site"], **OUTCOME)),
    "compatible": (
        ChainedImputer(compatible_with=Cox(formula="marker * smoker", **OUTCOME), max_iter=2),
        BackwardSelection(Cox(formula="marker * smoker + dose", **OUTCOME)),
    ),
    "fine_gray": (
        NelsonAalenCovariateImputer(log_transform=["ratio"], **OUTCOME),
        FineGray(["ratio", "stage"], **OUTCOME),
    ),
}


@pytest.mark.parametrize("parts", SURVIVAL.values(), ids=SURVIVAL)
def test_a_loaded_model_gives_the_same_risks_for_incomplete_patients(parts, tmp_path):
    model, new = fitted(*parts), patients(40, seed=1)
    loaded = pickle.loads(pickle.dumps(exported(model, tmp_path)))
    for horizon in TIMES:
        wanted = model.predict_risk(new, horizon, 0.9)
        assert_frame_equal(loaded.predict_risk(new, horizon, 0.9), wanted, rtol=1e-9)
    assert_allclose(loaded.predict(new), model.predict(new))
    alone = new.iloc[[7]].drop(columns=["id", "time", "event"])
    assert_allclose(loaded.predict_risk(alone, 1, 0.9), wanted.iloc[[7]])
    assert loaded.notes_ == []
    with pytest.raises(ValueError, match=r"horizon=2 was not exported.*0.5, 1"):
        loaded.predict_risk(new, 2)


@pytest.mark.parametrize(
    "analysis",
    [
        Linear("time ~ poly(marker, 2) + site"),
        Poisson("event ~ 0 + site + marker", offset="np.log(age)"),
        Logistic("arm ~ bs(marker, df=4) + I(stage >= 'III')"),
    ],
)
def test_so_do_the_other_regressions_and_without_seeing_the_outcome(analysis, tmp_path):
    model, new = fitted(ChainedImputer(models="normal"), analysis), patients(40, seed=1)
    loaded = exported(model, tmp_path, None)
    bare = new.drop(columns=analysis.formula.split()[0])
    if isinstance(analysis, Logistic):
        assert_frame_equal(loaded.predict_risk(bare), model.predict_risk(new), rtol=1e-9)
        assert_allclose(loaded.predict_proba(new), model.predict_proba(new))
        assert_array_equal(loaded.predict(new), model.predict(new))
    else:
        assert_allclose(loaded.predict(bare), model.predict(new))


def test_donors_are_replaced_by_a_summary_that_predicts_alike(tmp_path):
    imputer = ChainedImputer(max_iter=3, kinds={"smoker": "binary"}, models="pmm", **OUTCOME)
    table, new = patients(600).drop(columns="centre"), patients(150, 1).drop(columns="centre")
    model = fitted(imputer, Cox(formula=SPLINE, **OUTCOME), table, m=30)
    loaded = exported(model, tmp_path)
    assert "'marker'" in loaded.notes_[0] and "quantiles" in loaded.notes_[0]
    risks = [own.predict_risk(new, 1)["risk"] for own in (model, loaded)]
    reseeded = model.set_params(random_state=1).fit(table).predict_risk(new, 1)["risk"]
    complete = new.notna().all(axis=1)
    assert_allclose(risks[0][complete], risks[1][complete])
    assert (risks[1] - risks[0]).std() < 1.3 * (reseeded - risks[0]).std()
    assert abs((risks[1] - risks[0]).mean()) < 0.005


def leaves(value):
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in leaves(part)]
    return [value]


def test_the_file_holds_no_patients_value_and_does_not_grow(tmp_path):
    counts = []
    for n in (200, 2000):
        table = patients(n)
        imputer = ChainedImputer(cluster="centre", max_iter=2, **OUTCOME)
        exported(fitted(imputer, Cox(["age", "marker"], **OUTCOME), table, m=2), tmp_path)
        found = leaves(json.loads((tmp_path / "model.json").read_text()))
        own = table[["id", "centre", "time", "age", "marker", "ratio"]].to_numpy().ravel()
        assert set(found).isdisjoint(own)
        counts.append(len(found))
    assert counts[0] == counts[1]


def test_sites_are_named_only_when_asked(tmp_path):
    model, new = cox_model(), patients(30, seed=1)
    assert_allclose(exported(model, tmp_path, clusters=True).predict(new), model.predict(new))
    loaded = exported(model, tmp_path)
    assert "Hospital" not in (tmp_path / "model.json").read_text() and "new" in loaded.notes_[0]
    assert_allclose(loaded.predict(new), model.predict(new.assign(centre="another")))


@pytest.mark.parametrize(
    ("options", "estimator", "times", "message"),
    [
        ({"models": {"marker": LinearRegression()}}, None, 1, "'marker' is imputed by LinearReg"),
        ({"passive": {"ratio": lambda t: np.exp(t["marker"])}}, None, 1, "'ratio'.*function"),
        ({"constraints": {"dose": "dose <= dose.max()"}}, None, 1, "'dose'.*uses 'max'"),
        ({"time": None, "event": None}, None, 1, "took 'time', 'event' for covariates"),
        ({"kinds": {"id": "categorical"}, "max_predictors": 1}, None, 1, "identify patients"),
        ({}, None, None, "needs times"),
        ({}, Linear("age ~ marker"), 1, "Leave times out"),
        ({}, make_pipeline(Linear("age ~ marker")), None, "estimator is Pipeline"),
    ],
)
def test_what_cannot_leave_is_refused_by_name(options, estimator, times, message, tmp_path):
    imputer = ChainedImputer(**{"max_iter": 1, **OUTCOME, **options})
    model = fitted(imputer, estimator or Cox(["marker"], **OUTCOME), patients(60), m=2)
    with pytest.raises((ValueError, TypeError), match=message):
        model.export(tmp_path / "model.json", times)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", sorted(STORED.glob("export_*/*.json")), ids=lambda path: path.name)
def test_a_stored_file_gives_the_risks_that_it_gave(path):
    # A row's values seed its fills, and pandas 2's own reader can be out in the last digit.
    then = pd.read_csv(path.with_suffix(".csv"), engine="pyarrow")
    columns = ["risk", "ci_low", "ci_high"]
    now = skmi.load(path).predict_risk(then.drop(columns=columns), 1)
    assert_frame_equal(now, then[columns], rtol=1e-7)


TEXT = (STORED / "export_1" / "monotone_blocks.json").read_bytes()


def signed(content):
    return json.dumps({**content, "checksum": _json._checksum(content)}).encode()


def places(value):
    """Yield each container in a JSON value, with a key of it."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(min(len(value), 2)):
            yield value, key
            yield from places(value[key])


SEEDED = settings(max_examples=100, deadline=None, derandomize=True, database=None)
JUNK = st.sampled_from([None, True, -1, 0, 10**30, 1e308, "", "x", [], [[1]], {}, {"is": "tuple"}])


@SEEDED
@given(st.data())
def test_a_damaged_file_is_refused(data):
    at = data.draw(st.integers(0, len(TEXT) - 2))
    changed = TEXT[:at] + data.draw(st.binary(min_size=1, max_size=3)) + TEXT[at + 1 :]
    damaged = data.draw(st.sampled_from([TEXT[:at], changed]))
    try:
        loaded = skmi.ExportedModel(damaged)
    except ValueError as error:
        assert "damaged" in str(error) or "Upgrade" in str(error)
    else:  # Only the layout, or a digit beyond a double's precision, has changed.
        assert json.loads(damaged) == json.loads(TEXT) and len(loaded.times_)


@SEEDED
@given(st.data())
def test_a_rewritten_file_is_refused_or_loads_whole(data):
    content = json.loads(TEXT)
    found = list(places(content["model"]))
    holder, key = found[data.draw(st.integers(0, len(found) - 1))]
    holder[key] = data.draw(JUNK)
    try:
        loaded = skmi.ExportedModel(signed(content))
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert np.isfinite(loaded.coefficients_).all()


@pytest.mark.parametrize("field", ["code", "rule"])
@pytest.mark.parametrize(
    "code",
    [
        "__import__('pathlib').Path({!r}).touch()",
        "_0.to_csv({!r})",
        "age.to_csv({!r})",
        "np.save({!r}, age)",
        "`age`.__class__",
        "@frame.to_csv({!r})",
        "[0] * 99999999999",
    ],
)
def test_no_code_in_a_file_is_run(field, code, tmp_path):
    content = json.loads(TEXT)
    holder = next(own for own, key in places(content) if key == field and own[key])
    holder[field] = code.format(str(tmp_path / "ran"))
    with pytest.raises(ValueError, match="damaged"):
        skmi.ExportedModel(signed(content))
    assert not list(tmp_path.iterdir())


def test_a_newer_or_oversized_or_deeply_nested_file_is_refused(tmp_path):
    path, nested = tmp_path / "model.json", json.loads("[" * 200 + "]" * 200)
    for content, message in [
        (json.dumps({**json.loads(TEXT), "version": 2}).encode(), "Upgrade skmi"),
        (b"[" * 1_000_000, "damaged"),
        (signed({**json.loads(TEXT), "model": nested}), "nested too deeply"),
        (pickle.dumps([]), "pickle.load"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            skmi.load(path)
    with path.open("wb") as file:
        file.truncate(2**28)
    with pytest.raises(ValueError, match="too large"):
        skmi.load(path)


def store():
    """Write the fixtures of the current version, unless they are there: they must never change."""
    folder, new = STORED / f"export_{_json.VERSION}", patients(12, seed=1).drop(columns="id")
    folder.mkdir(exist_ok=True)
    matching = fitted(ChainedImputer(max_iter=2, **OUTCOME), Cox(formula=SPLINE, **OUTCOME), m=2)
    for name, model in {"monotone_blocks": cox_model(), "matching": matching}.items():
        if not (path := folder / f"{name}.json").exists():
            model.export(path, TIMES, clusters=True)
            rows = new.join(skmi.load(path).predict_risk(new, 1))
            rows.to_csv(path.with_suffix(".csv"), index=False)
