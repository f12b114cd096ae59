import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from skmi import GammaImputer, MultipleImputer
from skmi._random import RowNoise, Streams
from skmi.analysis import Cox, KaplanMeier
from skmi.exceptions import ConvergenceWarning
from tests.event_times import OUTCOME, impute, split_outcome, trial
from tests.reference import assert_agrees, read_data, read_reference
from tests.simulate import survival_y


@pytest.mark.parametrize("gamma", [0, 1])
def test_agrees_with_informativecensoring(gamma):
    data, covariates = read_data("score_ind"), ["arm", "Z1", "Z2", "Z3", "Z4", "Z5"]
    imputer = GammaImputer(
        gamma="step", covariates=covariates, cutoff="DCO.time", to_impute="to.impute", **OUTCOME
    )
    mi = impute(imputer, data.assign(step=np.where(data["arm"] == 1, gamma, np.nan)), m=300)
    row = mi.pool(Cox(covariates, **OUTCOME)).summary().loc["arm"]
    assert_agrees(row, **read_reference()["gamma"][str(gamma)])


@pytest.mark.filterwarnings("ignore:.*exactly on the cut-off")
def test_agrees_with_informativecensoring_on_strata_and_times_tied_with_the_cutoff():
    data = read_data("score_ind")
    data[["time", "DCO.time"]] = np.ceil(data[["time", "DCO.time"]] * 5) / 5
    imputer = GammaImputer(
        gamma=0.5, covariates=["arm", "Z2", "Z3", "Z5"], strata="Z1", cutoff="DCO.time", **OUTCOME
    )
    means = np.array([t[["event", "time"]].mean() for t in impute(imputer, data, m=100).draws_])
    # The means of 100 tables from gammaImpute, version 0.3.6.
    gap = means.mean(axis=0) - [292.08 / 400, 1.209905]
    assert np.all(np.abs(gap) < 4 * means.std(axis=0) * np.sqrt(2 / 100))


@pytest.mark.parametrize("cutoff", [None, "end"])
def test_equals_a_plain_inversion_of_each_stratums_hazard(cutoff):
    data = trial(80).round({"time": 1}).assign(end=lambda d: d["end"] + 0.1)
    imputer = GammaImputer(
        gamma=-0.3, covariates=[], strata="arm", cutoff=cutoff, random_state=0, **OUTCOME
    )
    table = imputer.fit_transform(data)
    sample = data.loc[
        data.index.repeat(Streams(0, [0]).bootstrap(np.zeros(80, int))[0].astype(int))
    ]
    uniform = RowNoise.from_rows(0, [0], np.arange(80.0)[None]).uniform(80)[0]
    for i, row in data[data["event"] == 0].iterrows():
        later = sample[(sample["arm"] == row["arm"]) & (sample["time"] > row["time"])]
        later = later.sort_values(["time", "event"], ascending=[True, False])
        hazard = np.cumsum(later["event"] / np.arange(len(later), 0, -1)) * np.exp(-0.3)
        passed = later["time"][hazard > -np.log(uniform[i])].tolist()
        limit = row[cutoff] if cutoff else np.inf
        if passed and passed[0] < limit:
            expected = [passed[0], 1]
        else:
            expected = [limit if cutoff else max([row["time"], *later["time"]]), 0]
        assert table.loc[i, ["time", "event"]].tolist() == expected


def test_the_hazard_after_censoring_is_multiplied_by_exp_gamma():
    rng, n = np.random.default_rng(0), 20_000
    x, dropped = rng.normal(size=(n, 1)), np.arange(n) % 2
    y = survival_y(1 - dropped, np.where(dropped, 0, rng.exponential(np.exp(-0.5 * x[:, 0]))))
    completed = impute(GammaImputer(gamma=0.35, gamma_factor=2), x, y, m=1).draws_.outcomes[0]
    cox = Cox().fit(np.c_[x, dropped], completed)
    assert np.all(np.abs(cox.coef_ - [0.5, 0.7]) < 4 * np.sqrt(2 * np.diag(cox.covariance_)))


def test_gamma_zero_keeps_the_curve_when_times_are_heavily_tied():
    data = trial(5000).assign(time=lambda d: np.ceil(d["time"]))[["time", "event"]]
    curve = KaplanMeier([2, 3], **OUTCOME)
    pooled = impute(GammaImputer(**OUTCOME), data, m=40).pool(curve).summary()
    assert np.all(np.abs(pooled["estimate"] - curve.fit(data).coef_) < 4 * pooled["mc_error"])


def test_one_seed_gives_common_random_numbers():
    data = trial().drop(columns="end")

    def times(step, **options):
        imputer = GammaImputer(**options, covariates=["z1", "z4", "arm"], **OUTCOME)
        return np.array([t["time"] for t in impute(imputer, data.assign(step=step)).draws_])

    low, middle, high = (times(0, gamma=gamma) for gamma in (-1, 0, 1))
    assert np.all((low >= middle) & (middle >= high)) and low.sum() > middle.sum() > high.sum()
    treated = data["arm"].to_numpy() == 1
    one_arm = times(np.where(treated, 2, np.nan), gamma="step", gamma_factor=0.5)
    assert_array_equal(one_arm, np.where(treated, high, data["time"]))


def test_extreme_gammas_give_the_next_event_or_none():
    data = trial()
    never, at_once = (
        GammaImputer(gamma=gamma, cutoff="end", random_state=0, **OUTCOME).fit_transform(data)
        for gamma in (-1e4, 1e4)
    )
    censored = data["event"] == 0
    assert_frame_equal(never, data.assign(time=data["time"].mask(censored, data["end"])))
    assert at_once["event"].mean() > 0.9 and (at_once["time"] > data["time"])[censored].all()


def test_a_number_is_never_a_column_and_the_gamma_column_leaves_x():
    X, y = split_outcome(trial().drop(columns="end"))
    X = np.c_[np.ones(len(X)), X]
    by_number = impute(GammaImputer(gamma=1, covariates=[1, 2]), X, y).draws_
    imputer = GammaImputer(gamma=[0], covariates=[1, 2])
    mi = MultipleImputer(imputer, Cox(), n_imputations=5, random_state=0).fit(X, y)
    assert_array_equal(mi.draws_.outcomes[0], by_number.outcomes[0])
    assert_array_equal(mi.predict(X[:, 1:]), mi.predict(X))


def test_a_level_without_events_warns_once_and_a_ridge_cures_it():
    data = trial().assign(safe=lambda d: (d["event"] == 0) & (d.index % 4 == 0))
    with pytest.warns(ConvergenceWarning, match="'safe'") as caught:
        impute(GammaImputer(cutoff="end", **OUTCOME), data)
    assert len(caught) == 1
    impute(GammaImputer(cutoff="end", alpha={"safe": 1}, **OUTCOME), data)


@pytest.mark.parametrize(
    "options", [{"gamma": np.nan}, {"gamma": [0.0, 1.0]}, {"gamma_factor": "z1"}, {"gamma": None}]
)
def test_bad_gammas_are_refused(options):
    with pytest.raises(ValueError, match="gamma"):
        GammaImputer(**options, **OUTCOME).fit(trial(30))
