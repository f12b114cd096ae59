"""The outcome as complete predictors of the training rows (White and Royston, 2009)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import MAX_LEVELS
from skmi._typing import Floats, Ints
from skmi.imputers._chained._chain import Chain, encode_table
from skmi.imputers._chained._regressions import effective
from skmi.imputers._chained._variables import Table, Variable
from skmi.models._cox import PartialLikelihood, fit_cox
from skmi.models._linalg import predict, standardized
from skmi.models._nelson_aalen import cumulative_hazard
from skmi.models._risk_sets import FollowUp
from skmi.tables._columns import Column, describe
from skmi.tables._design import Interaction
from skmi.tables._kinds import count_distinct, infer_kind
from skmi.tables._labels import label, refuse_missing
from skmi.tables._survival import check_plain_outcome, outcome_frame

ENTRY = "<entry>"
# A weak prior on the standardised terms, which keeps a working Cox model finite.
WORKING_RIDGE = 1 / 2.5**2


def by_cause(follow_up: FollowUp) -> dict[str, FollowUp]:
    """Return each cause's own outcome, keyed by what its terms' names end in."""
    if follow_up.cause is None:
        return {"": follow_up}
    return {f" {label(cause)}": follow_up.for_cause(cause) for cause in follow_up.causes}


def entry_terms(follow_up: FollowUp) -> dict[str, Floats]:
    """Subjects who enter late differ from the others, and share their risk sets only in part."""
    return {} if follow_up.entry is None else {ENTRY: follow_up.entry[0]}


def survival_terms(
    follow_up: FollowUp, strata: Ints | None, hazard: str, weights: Floats | None = None
) -> dict[str, Floats]:
    """Return each cause's event indicator D, and the function of time that ``hazard`` names.

    Under a Cox model, a covariate's distribution given the outcome depends on D and H0(T) alone
    (section 3.2). The Nelson-Aalen estimate stands in for H0 (section 3.4.2). With delayed entry,
    it is what accumulates between entry and exit.
    """
    time, terms = follow_up.time[0], {}
    for cause, own in by_cause(follow_up).items():
        terms[f"<event{cause}>"] = 1.0 * own.event[0]
        if hazard in ("nelson_aalen", "cox"):
            sets = own.risk_sets(strata)
            found = cumulative_hazard(
                sets, None, weights if weights is None else sets.sort(weights[None])
            )
            terms[hazard_name(cause)] = sets.unsort(found)[0]
    if hazard == "log_time":
        # A time of zero means "before the first time that could be recorded".
        shortest = time[time > 0].min(initial=np.inf) if time.any() else 1.0
        terms["<log time>"] = np.log(np.maximum(time, shortest / 2))
    elif hazard in ("time", "time_squared"):
        terms[f"<{hazard.replace('_', ' ')}>"] = time if hazard == "time" else time**2
    return terms | entry_terms(follow_up)


def hazard_name(cause: str) -> str:
    return f"<cumulative hazard{cause}>"


def plain_terms(y: Any) -> dict[str, Floats]:
    """Return the terms of a numeric outcome, of classes, or of several such."""
    check_plain_outcome(y)
    columns = outcome_frame(y).items()
    return {name: term for _, series in columns for name, term in _terms(series).items()}


def _terms(series: pd.Series) -> dict[str, Floats]:
    column = describe(series, categorical=True)
    if column.form == "text" or len(column.levels) > MAX_LEVELS:
        raise ValueError(
            f"y ({series.name!r}) is neither numbers nor at most {MAX_LEVELS} classes. Convert it "
            "with pandas.to_numeric, merge some classes, or leave it out."
        )
    values = column.encode(series)
    refuse_missing(series, np.isnan(values), "y")
    kind = infer_kind(column, values)
    # A few recurring numbers may be class labels, whose order means nothing.
    effect = Variable.learn(column, "categorical" if kind == "ordinal" else kind, values).effect
    return {f"<{name}>": row for name, row in zip(effect.terms, effect.encode(values[None])[0])}


def with_outcome(table: Table, terms: Mapping[str, Floats], rows: Ints) -> Table:
    """Append the outcome's terms for some ``rows``, as complete variables."""
    if not terms:
        return table
    values, variables = np.array([term[rows] for term in terms.values()]), list(table.variables)
    for name, own in zip(terms, values):
        kind = "binary" if count_distinct(own, 2) <= 2 else "continuous"
        variables.append(Variable.learn(Column(name, "number", own.dtype), kind, own))
    outcome = range(len(table.variables), len(variables))
    return replace(table, variables=variables, values=np.r_[table.values, values], outcome=outcome)


def with_interactions(table: Table) -> Table:
    """Multiply each covariate by the function of time: the paper's NA-INT."""
    outcome = [table.variables[j] for j in table.outcome]
    times = [own for own in outcome if not str(own.name).startswith(("<event", ENTRY))]
    pairs = [(time, table.variables[j]) for time in times for j in table.covariates]
    return replace(table, further=[Interaction(a.effect, b.effect) for a, b in pairs])


def arm_likelihood(
    follow_up: FollowUp, strata: Ints | None, rows: Ints, table: Table
) -> PartialLikelihood:
    """Return the partial likelihood of the arm that has these ``rows`` and this table."""
    sets = follow_up.take(rows).risk_sets(None if strata is None else strata[:, rows])
    weights = None if table.weights is None else sets.sort(effective(table.weights[None]))
    return PartialLikelihood(sets, weights)


@dataclass(frozen=True, eq=False)
class CoxUpdate:
    """Replace the cumulative hazard with the baseline of a Cox model (section 3.4.3).

    That model sees fills held to their observed range. Otherwise the last subject at risk can run
    away: a low fill gives a large last step in the baseline, which gives a lower fill still.
    """

    likelihood: PartialLikelihood
    n_updates: int
    name: str

    def run(self, chain: Chain) -> None:
        if chain.cycle >= self.n_updates:
            return
        table, sets = chain.table, self.likelihood.sets
        covariates = table.terms_of(table.covariates)
        observed = encode_table(table, 1)[:, covariates]
        low, high = observed.min(axis=2, keepdims=True), observed.max(axis=2, keepdims=True)
        terms = sets.sort(chain.design[:, covariates].clip(low, high))
        fit = fit_cox(terms, self.likelihood, WORKING_RIDGE, chain.memory.get(self), tolerance=0.01)
        chain.memory[self] = fit.coef
        score = predict(terms, fit.coef)
        risk = np.exp(score - score.max(axis=1, keepdims=True))
        baseline = cumulative_hazard(sets, risk, self.likelihood.weights)
        j = next(j for j in table.outcome if table.variables[j].name == self.name)
        chain.values[j] = table.variables[j].scale.restore(standardized(sets.unsort(baseline)))
        chain.set(j, np.arange(baseline.shape[1]), chain.values[j])
