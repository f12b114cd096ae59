"""A trial's whole analysis plan, on data shaped as an ADaM table is."""

import numpy as np
import pandas as pd

import skmi
from skmi.analysis import ANCOVA, MMRM, Responder, Subgroups

# 240 patients with depression, seen at three visits. Those who improve least stop treatment more
# often, and then lose its benefit. Half of those who stop still come to their visits.
rng = np.random.default_rng(0)
n, visits = 240, np.array(["Week 2", "Week 4", "Week 8"])
active = np.arange(n) % 2
untreated = rng.normal(-2.5, 3, (n, 3)).cumsum(axis=1)
stops = rng.random((n, 2)) < np.where(untreated[:, :2] > -3, 0.22, 0.1)
off = np.c_[np.zeros(n), stops].cumsum(axis=1) > 0
change = untreated - active[:, None] * ~off * [1.5, 3, 4.5]
change[off & (rng.random((n, 1)) < 0.5)] = np.nan
adsl = pd.DataFrame(
    {
        "USUBJID": [f"01-{i:03}" for i in range(n)],
        "TRT01P": np.where(active, "Drug", "Placebo"),
        "SEX": rng.choice(["F", "M"], n),
        "BASE": rng.normal(22, 4, n).round(),
    }
)
adeff = adsl.merge(pd.DataFrame({"AVISIT": visits}), how="cross")
adeff = adeff.assign(CHG=change.ravel(), OFFTRT=off.ravel().astype(int))

roles = {"outcome": "CHG", "arm": "TRT01P", "visit": "AVISIT", "reference": "Placebo"}
ancova = ANCOVA(**roles, covariates=["BASE"])
results = {}

# The primary analysis: the effect had nobody stopped, from the values on treatment.
mmrm = MMRM(
    **roles,
    subject="USUBJID",
    covariates=["BASE"],
    at="all",
    covariance="common",
    df_method="kenward_roger",
)
results["Primary MMRM"] = mmrm.fit(adeff[adeff["OFFTRT"] == 0])

# Jump to reference from each patient's first visit off treatment. SEX is a covariate of each arm's
# model, so that the draws serve the subgroups too.
events = adeff[adeff["OFFTRT"] == 1].groupby("USUBJID", as_index=False)["AVISIT"].first()
events["strategy"] = "JR"
imputer = skmi.ReferenceBasedImputer(
    **roles, subject="USUBJID", covariates=["BASE", "SEX"], random_state=0
)
mi = skmi.MultipleImputer(imputer, n_imputations=200).fit(adeff, imputer__intercurrent=events)
results["Jump to reference"] = mi.pool(ancova)

# The treatment policy: those who stopped and stayed inform the values of those who left.
retrieved = skmi.ReferenceBasedImputer(
    **roles,
    subject="USUBJID",
    covariance="common",
    formula="BASE * AVISIT + TRT01P * AVISIT + TRT01P * OFFTRT",
)
results["Retrieved dropouts"] = skmi.jackknife(retrieved, ancova, adeff)

# Secondary analyses, from the draws of jump to reference.
responder = Responder(**roles, covariates=["BASE"], response="CHG <= -BASE / 2")
results["Score halved"] = mi.pool(responder)
print(skmi.report(results).to_string(), end="\n\n")
print(skmi.report({"Change": mi.pool(Subgroups(ancova, by="SEX"))}).to_string(), end="\n\n")

# How much worse still must the drug arm's missing values be to undo the result?
grid = {"Drug": np.arange(0, 25, 4)}
print(skmi.tipping_point(imputer, ancova, adeff, delta=grid, imputer__intercurrent=events))
