"""A whole prognostic study: describe, impute, fit, tune, validate, export and predict.

The data are part of the free light chain cohort of Dispenzieri and others (2012), as
scikit-survival ships it. The model is developed on people sampled in 1995 and 1996, and validated
on those sampled later. Creatinine is missing for about one in seven.
"""

import tempfile

from sklearn.model_selection import GridSearchCV, KFold
from sksurv.datasets import load_flchain

from skmi import MultipleImputer, NelsonAalenCovariateImputer, load, validation
from skmi.analysis import BackwardSelection, Cox

table, outcome = load_flchain()
table, outcome = table[::4], outcome[::4]
early = table["sample.yr"].isin(["1995", "1996"]).to_numpy()
table = table[["age", "sex", "kappa", "lambda", "creatinine"]].rename(columns={"lambda": "lam"})
X, y, X_later, y_later = table[early], outcome[early], table[~early], outcome[~early]
five_years = 1826

# Imputation and selection are inside the model, so every fold and every sample repeats them.
cox = Cox(formula="cr(age, df=3) + sex + np.log(kappa) + np.log(lam) + np.log(creatinine)")
model = MultipleImputer(
    NelsonAalenCovariateImputer(models="pmm", log_transform=["kappa", "lam", "creatinine"]),
    BackwardSelection(cox, keep=["age"]),
    n_imputations=5,
    random_state=0,
)
folds = KFold(3, shuffle=True, random_state=0)
search = GridSearchCV(model, {"estimator__threshold": [0.05, 0.157]}, cv=folds).fit(X, y)
best = search.best_estimator_

print("The cohort", best.describe().round(2).to_string(na_rep=""), sep="\n", end="\n\n")
print("Chosen:", search.best_params_)
print("Selected:", best.estimators_[0].selected_, end="\n\n")

# The search is validated, not its winner, as the tuning is part of how the model was made.
# A paper would use 20 imputations and 200 resamples.
print(validation.optimism(search, X, y, horizon=five_years, n_resamples=2, random_state=0), "\n")

later = validation.performance(best, X_later, y_later, horizon=five_years, thresholds=[0.1, 0.2])
print(later, later.net_benefit.round(3), sep="\n\n", end="\n\n")

# The file holds no patient's row, so it can go to another hospital.
with tempfile.TemporaryDirectory() as folder:
    best.export(f"{folder}/model.json", times=[five_years])
    shared = load(f"{folder}/model.json")

patient = X_later[X_later["creatinine"].isna()].sample(1, random_state=0)
risk, low, high = shared.predict_risk(patient, horizon=five_years).iloc[0]
print(
    f"Five-year risk of a patient with no creatinine result: {risk:.1%} ({low:.1%} to {high:.1%})"
)
