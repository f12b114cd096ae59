"""What cannot be read safely is refused, naming the column, some rows and the remedy."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from skmi import MultipleImputer, NelsonAalenCovariateImputer
from skmi.exceptions import DataWarning
from tests.cases import CASES, COVARIATE_IMPUTERS, IMPUTERS
from tests.test_messy_tables import each

BY_ARM = [c for c in CASES if any(map(c.estimator().get_params().get, ("arm", "by")))]
WITH_REFERENCE = [c for c in CASES if "reference" in c.estimator().get_params()]
BY_SUBJECT = [c for c in CASES if c.estimator().get_params().get("subject")]


def with_cell(table, name, value, row=5):
    column = table[name].astype(object)
    column[row] = value
    return table.assign(**{name: column})


@each(CASES)
@pytest.mark.parametrize("text", ["1,5", "<5", "."])
def test_a_number_held_as_text(case, text):
    table = case.table()
    as_read = table.assign(**{case.number: table[case.number].map(str, na_action="ignore")})
    for source in (table, as_read):
        with pytest.raises(ValueError, match=rf"'{case.number}'.*'{text}'.*row 5.*to_numeric"):
            case.run(with_cell(source, case.number, text))


@each(CASES)
def test_an_infinite_number(case):
    table = case.table()
    table.loc[5, case.number] = np.inf
    with pytest.raises(ValueError, match=rf"'{case.number}' has infinite values \(row 5"):
        case.run(table)


@each(BY_ARM)
@pytest.mark.parametrize("spelling", ["Placebo", "placebo ", "placebo.", "\uff50lacebo"])
def test_two_spellings_of_an_arm(case, spelling):
    table = case.table()
    table.loc[3:5, "arm"] = spelling
    with pytest.raises(ValueError, match=rf"'arm'.*case or spaces.*'{spelling}'.*rows? 3.*Spell"):
        case.run(table)


@each(WITH_REFERENCE)
def test_a_reference_that_is_no_arm(case):
    with pytest.raises(ValueError, match=r"'control'.*'arm'.*'active', 'placebo'"):
        case.estimator().set_params(reference="control").fit(case.table())


@each(CASES, "visit")
def test_a_repeated_visit(case):
    if case not in BY_SUBJECT:
        pytest.skip("it is not told who the subjects are")
    table = case.table()
    with pytest.raises(ValueError, match=r"'id' and 'visit' repeat \(102, 104\).*Keep one row"):
        case.run(pd.concat([table, table.loc[[5]]], ignore_index=True))


@each(BY_SUBJECT)
def test_a_subject_in_two_arms(case):
    with pytest.raises(ValueError, match=r"'arm'.*varies within subjects 102.*one value"):
        case.run(with_cell(case.table(), "arm", "active"))


@each(CASES, "visit")
def test_visits_in_no_certain_order(case):
    table = case.table()
    table["visit"] = table["visit"].map({24: "Day 10", 72: "Week 2", 104: "End"})
    with pytest.raises(ValueError, match=r"'visit' is not certain.*pandas.Categorical"):
        case.run(table)


@each([case for case in CASES if "cutoff" in case.estimator().get_params()])
def test_a_cutoff_before_the_observed_time(case):
    table = case.table().assign(end=lambda table: table["time"] + 1)
    table.loc[5, "end"] = 0
    with pytest.raises(ValueError, match=r"'end'.*row 5"):
        case.estimator().set_params(cutoff="end").fit(table)


@each([case for case in IMPUTERS if case.name != "carry_forward"])
def test_an_unseen_level(case):
    imputer = case.estimator().fit(case.table())
    with pytest.raises(ValueError, match=r"'site' has levels not seen in fit: 'skin' \(rows 0"):
        imputer.transform(case.table(seed=1).assign(site="skin"))


@each(CASES)
def test_repeated_names_and_sparse_or_empty_input(case):
    table = case.table()
    with pytest.raises(ValueError, match=r"repeated: 'age'. Rename"):
        case.run(pd.concat([table, table["age"]], axis=1))
    with pytest.raises(TypeError, match=r"sparse.*toarray"):
        case.run(sparse.eye(5, format="csr"))
    with pytest.raises(ValueError, match="X is empty"):
        case.run(table[:0])


@each(IMPUTERS)
def test_lost_or_added_columns_at_transform(case):
    imputer, new = case.estimator().fit(case.table()), case.table(seed=1)
    with pytest.raises(ValueError, match=rf"lacks.*'{case.number}'"):
        imputer.transform(new.drop(columns=case.number))
    with pytest.raises(ValueError, match=r"did not see in fit: 'extra'"):
        imputer.transform(new.assign(extra=1))


@each(COVARIATE_IMPUTERS)
def test_two_spellings_of_a_covariates_level_warn(case):
    with pytest.warns(DataWarning, match=r"'site'.*'Lung', 'lung'"):
        case.run(with_cell(case.table(), "site", "Lung"))


@each(COVARIATE_IMPUTERS)
def test_a_chain_that_would_never_finish(case):
    with pytest.raises(ValueError, match=r"days of computing.*max_iter"):
        case.estimator().set_params(max_iter=10**10).fit(case.table())


def test_draws_that_could_not_fit_in_memory():
    X = np.r_[np.full((10**6, 1), np.nan), np.arange(50)[:, None]]
    mi = MultipleImputer(NelsonAalenCovariateImputer(hazard="none"), n_imputations=10**6)
    with pytest.raises(ValueError, match=r"GB of memory.*Lower n_imputations"):
        mi.fit(X)
