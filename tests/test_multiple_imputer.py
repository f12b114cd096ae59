import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator
from sklearn.callback import ProgressBar
from sklearn.ensemble import RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmi import MultipleImputer, _parallel
from skmi import NelsonAalenCovariateImputer as Imputer
from skmi.analysis import Cox
from skmi.exceptions import DataWarning, IdenticalDrawsWarning
from tests.simulate import allow_strong_effects, cohort, numeric_cohort


def fitted(imputer, estimator=None, data=None, **options):
    options = {"n_imputations": 4, "random_state": 0} | options
    return MultipleImputer(imputer, estimator, **options).fit(*(data or numeric_cohort()))


def iterative():
    return IterativeImputer(sample_posterior=True, max_iter=2)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(_parallel, "_CHUNK_CELLS", 1)


def test_draws_are_a_sequence_of_tables_that_differ_only_where_missing():
    X, y = cohort()
    draws = fitted(Imputer(), data=(X, y)).draws_
    assert len(draws) == len(draws.outcomes) == len(draws[:]) == 4
    assert_frame_equal(draws[-1], draws[3])
    assert not draws[0].equals(draws[1])
    for table, outcome in zip(draws, draws.outcomes):
        assert_frame_equal(table.mask(X.isna()), X)
        assert np.array_equal(outcome, y)
    with pytest.raises(IndexError, match="4 imputations"):
        draws[4]


def test_the_store_follows_neither_the_input_nor_a_table_it_gave_out():
    X, y = numeric_cohort()
    draws = fitted(Imputer(), data=(X, y)).draws_
    before, given = draws[0].copy(), draws[0]
    X.iloc[:, 0] = given.iloc[:, 0] = y["time"] = 0.0
    assert_frame_equal(draws[0], before)
    assert draws.outcomes[0]["time"].all()


@allow_strong_effects
def test_memory_grows_by_the_filled_cells_alone():
    X, y = numeric_cohort(2000)
    small, large = (
        len(pickle.dumps(fitted(Imputer(), None, (X, y), n_imputations=m))) for m in (5, 25)
    )
    assert large - small < 1.1 * 20 * 8 * X.isna().sum(axis=None).sum()


def test_batched_analyses_equal_a_fit_to_each_table():
    mi = fitted(Imputer(), Cox(strata="site"), cohort())
    for model, table, y in zip(mi.estimators_, mi.draws_, mi.draws_.outcomes):
        alone = Cox(strata="site").fit(table, y)
        assert_allclose(model.covariance_, alone.covariance_)
        curves = (m.predict_survival_function(table, return_array=True) for m in (model, alone))
        assert_allclose(*curves)
    assert_frame_equal(mi.pool().summary(), mi.pool(Cox(strata="site")).summary())


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
@pytest.mark.parametrize("imputer", [Imputer(), iterative()], ids=["ours", "scikit-learn's"])
def test_one_seed_gives_one_result_on_any_backend(small_chunks, imputer, backend):
    serial = fitted(imputer, Cox())
    with joblib.parallel_config(backend):
        parallel = fitted(imputer, Cox(), n_jobs=2)
    assert_frame_equal(serial.draws_.to_long(), parallel.draws_.to_long(), check_exact=True)
    assert_frame_equal(serial.pool().summary(), parallel.pool().summary(), check_exact=True)


def test_an_imputation_depends_neither_on_its_chunk_nor_on_how_many_follow(request):
    together = fitted(Imputer(), data=cohort(), n_imputations=6).draws_[3]
    request.getfixturevalue("small_chunks")
    assert_frame_equal(fitted(Imputer(), data=cohort()).draws_[3], together, rtol=1e-9)


@pytest.mark.parametrize("seed", [int, np.random.RandomState, np.random.default_rng])
def test_every_kind_of_seed_is_reproducible(seed):
    first, again, other = (fitted(Imputer(), random_state=seed(s)).draws_[0] for s in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_the_imputers_seed_serves_when_there_is_no_other():
    first, again = (fitted(Imputer(random_state=3), random_state=None).draws_ for _ in range(2))
    assert first[0].equals(again[0]) and not first[0].equals(first[1])


def test_an_unseeded_estimator_is_seeded():
    X, y = numeric_cohort()
    models = [fitted(iterative(), RandomForestRegressor(3), (X, y["time"])) for _ in range(2)]
    assert np.array_equal(models[0].predict(X), models[1].predict(X))


def test_another_librarys_imputer_keeps_labels_and_repeats_its_draws():
    X, y = numeric_cohort()
    X.index += 100
    mi = fitted(iterative(), Cox(), (X, y))
    assert mi.pool().terms == list(X.columns)
    assert_frame_equal(mi.draws_[1].mask(X.isna()), X)
    assert_frame_equal(mi.draw(X)[1], mi.draw(X)[1])


def test_a_pipeline_may_change_every_cell_and_add_columns():
    X, y = numeric_cohort()
    scaled = fitted(make_pipeline(Imputer(), StandardScaler()), Cox(), (X, y))
    expected = StandardScaler().fit_transform(fitted(Imputer(), None, (X, y)).draws_[2])
    assert_allclose(scaled.draws_[2], expected)
    flagged = fitted(iterative().set_params(add_indicator=True), Cox(), (X, y))
    assert flagged.pool().terms[3:] == ["missingindicator_marker", "missingindicator_smoker"]
    assert np.isfinite([scaled.predict(X), flagged.predict(X)]).all()


@pytest.mark.parametrize("imputer", [SimpleImputer(), Imputer(fill="expected")])
def test_identical_draws_warn(imputer):
    with pytest.warns(IdenticalDrawsWarning, match="All 4 imputations"):
        assert fitted(imputer, Cox()).pool().summary()["riv"].eq(0).all()


def test_a_complete_table_pools_to_its_own_fit():
    data = numeric_cohort(missing=0)
    pooled = fitted(Imputer(), Cox(), data).pool().summary()[["estimate", "std_error"]]
    assert_frame_equal(pooled, Cox().fit(*data).summary()[["estimate", "std_error"]])


class Fussy(BaseEstimator):
    def fit(self, X, y, fail=False):
        if fail:
            raise ArithmeticError("no fit")
        warnings.warn(f"mean {X['marker'].mean()}", FutureWarning, stacklevel=1)
        return self


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_warnings_come_once_per_fit_also_from_workers(small_chunks, n_jobs):
    X, y = numeric_cohort()
    with pytest.warns(DataWarning, match="'one'") as ours:
        fitted(Imputer(), Cox(), (X.assign(one=1.0), y), n_jobs=n_jobs)
    with pytest.warns(FutureWarning, match="mean") as theirs:
        fitted(Imputer(), Fussy(), n_jobs=n_jobs)
    assert len(ours) == len(theirs) == 1


def test_a_failed_fit_is_raised_with_its_imputation():
    with pytest.raises(ArithmeticError, match=r"no fit\n.*imputation 1"):
        MultipleImputer(Imputer(), Fussy()).fit(*numeric_cohort(), estimator__fail=True)


class Recorder:
    def __init__(self):
        self.events = []

    def setup(self, estimator, context):
        self.events.append("setup")

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context):
        self.events.append(context.task_name)

    def teardown(self, estimator, context):
        self.events.append("teardown")


def test_progress_goes_to_callbacks_and_with_verbose_to_the_terminal(small_chunks, capsys):
    recorder = Recorder()
    mi = MultipleImputer(Imputer(), Cox(), n_imputations=2, verbose=1)
    mi.set_callbacks(recorder, ProgressBar()).fit(*numeric_cohort())
    stages = [name for stage in ("impute", "estimate") for name in ("chunk", "chunk", stage)]
    assert recorder.events == ["setup", *stages, "fit", "teardown"]
    assert "impute: 2 of 2" in capsys.readouterr().out


def test_an_array_gives_arrays_and_numbered_terms():
    X, y = numeric_cohort()
    mi = fitted(Imputer(), Cox(), (X.to_numpy(), y))
    assert isinstance(mi.draws_[0], np.ndarray)
    assert mi.pool().terms == ["x0", "x1", "x2"]
    assert_allclose(mi.predict(X.to_numpy()), fitted(Imputer(), Cox()).predict(X))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fitted(Imputer(), n_imputations=0), ValueError, "n_imputations"),
        (lambda: fitted(Imputer(), n_imputations=10**9), ValueError, "n_imputations"),
        (lambda: fitted(Imputer), TypeError, "transformer instance"),
        (lambda: fitted(Imputer()).pool(), ValueError, "Pass an analysis"),
        (lambda: fitted(Imputer()).pool(Cox), TypeError, "Pass an instance"),
        (lambda: MultipleImputer(Imputer()).fit(pd.DataFrame([1]), w=1), TypeError, "imputer__w"),
    ],
)
def test_misuse_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
