"""``MultipleImputer(memory=...)``."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.model_selection import GridSearchCV

from skmi import ChainedImputer, MultipleImputer
from skmi.analysis import Cox
from skmi.exceptions import DataWarning
from skmi.multiple._imputation import FittedImputation
from tests.simulate import cohort, numeric_cohort

LIMIT = 0.0


def below_the_limit(table):
    return table["marker"] < LIMIT


@pytest.fixture
def model(tmp_path):
    imputer = ChainedImputer(max_iter=2)
    return MultipleImputer(imputer, Cox(), n_imputations=2, random_state=0, memory=tmp_path)


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_search_imputes_each_fold_once_and_scores_the_same(model, tmp_path, n_jobs):
    grid, (X, y) = {"estimator__alpha": [0.1, 1, 100]}, cohort(120)
    kept, fresh = (
        GridSearchCV(own, grid, cv=2, n_jobs=n_jobs, error_score="raise").fit(X, y)
        for own in (model, clone(model).set_params(memory=None))
    )
    assert_array_equal(kept.cv_results_["mean_test_score"], fresh.cv_results_["mean_test_score"])
    # Each fold's training and test rows, and the refit.
    assert len(entries(tmp_path)) == 5


def test_a_kept_imputation_is_not_drawn_again_and_repeats_its_warnings(model, monkeypatch):
    X, y = cohort(100)
    X = X.assign(age=X["age"].mask(X.index < 20, -999))
    with pytest.warns(DataWarning, match="-999"):
        first = clone(model).fit(X, y)
    monkeypatch.setattr(FittedImputation, "fit", None.__eq__)
    with pytest.warns(DataWarning, match="-999"):
        second = clone(model).set_params(estimator=None).fit(X.copy(), y)
    assert_frame_equal(second.draws_.to_long(), first.draws_.to_long())


def test_everything_that_matters_is_in_the_key(model, monkeypatch):
    X, y = cohort(100)
    later = y.copy()
    later["time"][0] += 1
    reordered = X["stage"].cat.reorder_categories(["IV", "III", "II", "I"])
    rule = {"imputer__constraints": {"marker": below_the_limit}}
    changes = [
        ({}, X, y, {}),
        ({"random_state": 1}, X, y, {}),
        ({"n_imputations": 3}, X, y, {}),
        ({"imputer__n_donors": 2}, X, y, {}),
        ({}, X.assign(age=X["age"].mask(X.index == 3)), y, {}),
        ({}, X.assign(stage=reordered), y, {}),
        ({}, X.set_axis(X.index + 1), y, {}),
        ({}, X, later, {}),
        ({}, X, y, {"imputer__sample_weight": 1 + np.arange(100) % 2}),
        (rule, X, y, {}),
        (rule, X, y, {}),
    ]
    for i, (params, table, outcome, weights) in enumerate(changes):
        monkeypatch.setitem(globals(), "LIMIT", i / 10 if i < 10 else 0.0)
        kept, fresh = (
            clone(model).set_params(**params, **more).fit(table, outcome, **weights).draws_
            for more in ({}, {"memory": None})
        )
        assert_frame_equal(kept.to_long(), fresh.to_long())


@pytest.mark.parametrize("damage", [lambda b: b[:50], lambda b: b"", lambda b: b[:-900] + b[-899:]])
def test_a_damaged_entry_is_drawn_again(model, tmp_path, damage):
    X, y = cohort(100)
    wanted = clone(model).fit(X, y).predict(X)
    for path in entries(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    assert_array_equal(model.fit(X, y).predict(X), wanted)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_it_takes_joblibs_memory_and_any_imputer_and_a_stored_model_writes_nothing(model, tmp_path):
    (X, y), memory = numeric_cohort(100), joblib.Memory(tmp_path, verbose=0)
    imputer, before = IterativeImputer(sample_posterior=True, max_iter=1), entries(tmp_path)
    stored = pickle.dumps(model.set_params(memory=memory, imputer=imputer).fit(X, y))
    assert len(entries(tmp_path)) == len(before) + 1
    memory.clear(warn=False)
    assert len(pickle.loads(stored).predict(X)) == 100 and entries(tmp_path) == before


def test_where_it_cannot_serve_it_says_so(model, tmp_path):
    X, y = cohort(100)
    with pytest.warns(DataWarning, match="Set random_state"):
        clone(model).set_params(random_state=None).fit(X, y)
    with pytest.warns(DataWarning, match="not lambdas"):
        model.set_params(imputer__constraints={"marker": lambda t: t["marker"] < 9}).fit(X, y)
    assert not entries(tmp_path)
