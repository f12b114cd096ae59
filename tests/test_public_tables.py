"""Clean data raises no warning; the suite turns each of skmi's into an error."""

import numpy as np
import pytest

from skmi import MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox
from tests.reference import read_data


@pytest.mark.parametrize(
    ("name", "time", "event", "columns"),
    [
        ("lung", "time", "status == 2", ["age", "sex", "ph.ecog", "meal.cal", "wt.loss"]),
        ("pbc", "time", "status == 2", ["age", "sex", "edema", "chol", "copper", "stage"]),
        ("flchain", "futime", "death == 1", ["age", "sex", "flc.grp", "creatinine", "mgus"]),
        ("mgus2_holes", "time", "status == 2", ["age", "sex", "hgb", "creat", "mspike"]),
        ("veteran", "time", "event == 1", ["trt", "celltype", "karno", "age"]),
    ],
)
def test_a_public_cohort_is_imputed_quietly(name, time, event, columns):
    data = read_data(name)
    y = data[[time]].assign(event=data.eval(event))
    imputer = NelsonAalenCovariateImputer(clip=True)
    mi = MultipleImputer(imputer, Cox(), n_imputations=2, random_state=0).fit(data[columns], y)
    assert np.isfinite(mi.pool().summary()["std_error"]).all()


@pytest.mark.parametrize("name", ["nhanes2", "brandsma", "studentratings", "rotterdam", "gbsg"])
def test_a_public_table_is_imputed_quietly(name):
    assert (
        MonotoneBlockImputer(random_state=0).fit_transform(read_data(name)).notna().all(axis=None)
    )
