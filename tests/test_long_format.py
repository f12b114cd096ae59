import io
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sksurv.datasets import load_flchain

from skmi import Draws, GammaImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox
from tests.cases import survival_table
from tests.simulate import allow_negative_fills, cohort


def draw(X, y):
    imputer = NelsonAalenCovariateImputer()
    return MultipleImputer(imputer, n_imputations=3, random_state=0).fit(X, y).draws_


@pytest.fixture(scope="module")
def draws():
    return draw(*cohort(120))


def through_csv(long):
    return pd.read_csv(io.StringIO(long.to_csv(index=False)))


def through_parquet(long):
    return pd.read_parquet(io.BytesIO(long.to_parquet()))


def test_the_original_comes_first_with_its_gaps(draws):
    X, long = cohort(120)[0], draws.to_long()
    assert list(long.columns) == [".imp", ".id", *X.columns, "event", "time", ".outcome"]
    assert_frame_equal(long.loc[long[".imp"] == 0, X.columns], X)
    assert_frame_equal(long.loc[long[".imp"] == 2, X.columns].set_axis(X.index), draws[1])


@pytest.mark.parametrize("store", [through_csv, through_parquet])
def test_stored_draws_come_back_whole(draws, store):
    back = Draws.from_long(store(draws.to_long()).astype({"stage": draws[0]["stage"].dtype}))
    # pandas 2 reads the last digits of a CSV file's floats inexactly.
    exact = store is through_parquet
    assert_frame_equal(
        back.to_long(), draws.to_long(), **({"check_exact": True} if exact else {"rtol": 1e-12})
    )
    assert back.outcomes[0].dtype == draws.outcomes[0].dtype
    assert_frame_equal(back.pool(Cox()).summary(), draws.pool(Cox()).summary())


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{i}" for i in range(120)][::-1]),
        pd.Index(np.arange(120) // 2, name="age"),
        pd.MultiIndex.from_product([["a", "b"], range(60)], names=["centre", None]),
    ],
)
def test_any_index_comes_back(index):
    X, y = cohort(120)
    draws = draw(X.set_axis(index), y)
    assert_frame_equal(Draws.from_long(through_parquet(draws.to_long()))[1], draws[1])


def test_another_tools_table_may_be_shuffled_renamed_and_lack_the_original(draws):
    long = (
        draws.to_long().drop(columns=".outcome").query("`.imp` > 0").sample(frac=1, random_state=0)
    )
    long = long.rename(columns={".imp": "_mi_m", ".id": "_mi_id"})
    back = Draws.from_long(long, imputation="_mi_m", row="_mi_id")
    assert_frame_equal(back[2].sort_index()[draws[2].columns], draws[2])
    pooled = back.pool(Cox(time="time", event="event"))
    assert_frame_equal(pooled.summary(), draws.pool(Cox()).summary())


def test_a_lost_row_is_refused(draws):
    with pytest.raises(ValueError, match=r"'\.id' 119 has 0 rows where '\.imp' is 3"):
        Draws.from_long(draws.to_long()[:-1])


def run_recipe(number, long, folder):
    """Run one of the manual's R blocks on a long table, and return the summary it ends with."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(mice)"]).returncode:
        pytest.skip("needs R with the mice package")
    page = (Path(__file__).parents[1] / "docs" / "storing.md").read_text()
    blocks = re.findall(r"```r\n(.*?)```", page, re.DOTALL)
    *steps, summary = (
        blocks[0].splitlines()[: 3 if number else None] + number * blocks[1].splitlines()
    )
    code = [*steps, f"write.csv({summary}[c('estimate', 'std.error', 'df')], row.names = FALSE)"]
    long.to_csv(folder / "long.csv", index=False)
    done = subprocess.run(
        ["Rscript", "-e", "\n".join(code)], cwd=folder, capture_output=True, check=True
    )
    return pd.read_csv(io.BytesIO(done.stdout))


@allow_negative_fills
def test_mice_reads_the_long_table_and_pools_to_the_same_numbers(tmp_path):
    X, y = load_flchain()
    draws = draw(X[["age", "sex", "creatinine"]][::10], y[::10])
    ours = draws.pool(Cox()).summary()[["estimate", "std_error", "df"]]
    theirs = run_recipe(0, draws.to_long(), tmp_path)
    assert_allclose(ours.iloc[:, :2], theirs.iloc[:, :2], rtol=1e-6)
    # For the other terms, mice's floor under the share of missing information sets the df.
    assert ours.loc["creatinine", "df"] == pytest.approx(theirs["df"][2], rel=1e-6)


def test_mice_pools_imputed_event_times_to_the_same_numbers(tmp_path):
    imputer = GammaImputer(gamma=1.0, time="time", event="event")
    table = survival_table().astype({"event": int})
    draws = MultipleImputer(imputer, n_imputations=3, random_state=0).fit(table).draws_
    ours = draws.pool(Cox(["arm"], time="time", event="event")).summary()
    theirs = run_recipe(1, draws.to_long(), tmp_path)
    assert_allclose(ours[["estimate", "std_error"]], theirs.iloc[:, :2], rtol=1e-6)


def test_whole_numbers_that_vary_are_read_without_an_original():
    long = pd.DataFrame({".imp": [1, 1, 2, 2], ".id": [1, 2] * 2, "count": [3, 4, 3, 5]})
    assert [table["count"].tolist() for table in Draws.from_long(long)] == [[3, 4], [3, 5]]


def test_durations_keep_their_nanoseconds():
    times = pd.to_timedelta([10**15, 10**15 + 1, 10**15 + 2], unit="ns")
    long = pd.DataFrame({".imp": [0, 1, 2], ".id": 1, "time": times})
    assert_frame_equal(Draws.from_long(long).to_long(), long)
