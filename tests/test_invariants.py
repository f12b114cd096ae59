"""What every imputer promises, on tables of many shapes."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from skmi import MultipleImputer
from tests.cases import IMPUTERS
from tests.test_messy_tables import (
    arrow_floats,
    assert_valid,
    categories,
    each,
    float32,
    nullable_integers,
    objects_with_none,
    repeated_index,
    shuffled_rows,
)

DTYPES = [
    lambda table: table,
    arrow_floats,
    categories,
    float32,
    nullable_integers,
    objects_with_none,
]
SEEDS = st.integers(0, 2**32 - 1)


@each(IMPUTERS)
@pytest.mark.filterwarnings("ignore::skmi.exceptions.SkmiWarning")
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    n=st.integers(30, 70),
    table_seed=SEEDS,
    seed=SEEDS,
    dtypes=st.sampled_from(DTYPES),
    rows=st.lists(st.sampled_from([shuffled_rows, repeated_index]), max_size=2),
)
def test_observed_cells_stay_gaps_are_filled_and_one_seed_gives_one_result(
    case, n, table_seed, seed, dtypes, rows
):
    table = dtypes(case.table(n, table_seed))
    for change in rows:
        table = change(table)
    untouched = table.copy()
    imputer = case.estimator().set_params(random_state=seed)
    result = imputer.fit_transform(table)
    assert_valid(case, table, result)
    assert_valid(case, table, imputer.transform(table))
    assert_frame_equal(table, untouched, check_exact=True)
    assert_frame_equal(clone(imputer).fit_transform(table), result, check_exact=True)


@each(IMPUTERS)
@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState])
def test_transform_advances_nothing_and_survives_pickling(case, generator):
    imputer, new = case.estimator().set_params(random_state=generator(0)), case.table(seed=1)
    if "fill" in imputer.get_params():
        imputer.set_params(fill="draw")
    first = imputer.fit(case.table()).transform(new)
    assert_frame_equal(imputer.transform(new), first, check_exact=True)
    assert_frame_equal(pickle.loads(pickle.dumps(imputer)).transform(new), first, check_exact=True)


@each(IMPUTERS)
def test_draws_differ_from_each_other_but_not_with_the_number_of_workers(case, monkeypatch):
    monkeypatch.setattr("skmi._parallel._CHUNK_CELLS", 1)
    serial, parallel = (
        MultipleImputer(case.estimator(), n_imputations=3, n_jobs=n).fit(case.table()).draws_
        for n in (1, 2)
    )
    assert not serial[0].equals(serial[1])
    assert_frame_equal(serial.to_long(), parallel.to_long(), check_exact=True)
