"""Open pickles of format 1, which name private classes, by turning them into format 2."""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

# The key under which a dict of format 2 says what it stands for.
KIND = "<skmi kind>"

# Where each public class was defined.
_PUBLIC = {
    "skmi.Draws": "multiple._draws",
    "skmi.GammaImputer": "imputers._gamma",
    "skmi.LGCFImputer": "imputers._carry_forward._imputer",
    "skmi.MonotoneBlockImputer": "imputers._monotone_blocks._imputer",
    "skmi.MultipleImputer": "multiple._multiple_imputer",
    "skmi.NelsonAalenCovariateImputer": "imputers._nelson_aalen._imputer",
    "skmi.ReferenceBasedImputer": "imputers._reference_based._imputer",
    "skmi.RiskScoreKMImputer": "imputers._risk_score._imputer",
    "skmi.TippingPoint": "multiple._tipping_point",
    "skmi.analysis.ANCOVA": "analysis._ancova",
    "skmi.analysis.Cox": "analysis._cox",
    "skmi.analysis.KaplanMeier": "analysis._kaplan_meier",
    "skmi.analysis.LogRank": "analysis._log_rank",
    "skmi.analysis.MMRM": "analysis._mmrm",
    "skmi.evaluation.Amputer": "evaluation._amputer",
    "skmi.evaluation.DropoutAmputer": "evaluation._dropout",
    "skmi.evaluation.Evaluation": "evaluation._result",
    "skmi.evaluation.PatternAmputer": "evaluation._learned",
    "skmi.evaluation.Replicate": "evaluation._replicates",
    "skmi.pooling.HypothesisTest": "pooling._tests",
    "skmi.pooling.PooledResult": "pooling._result",
}
# Each private class, and its kind in format 2.
_PRIVATE = {
    "analysis._curves.BaselineHazard": "baseline hazard",
    "imputers._carry_forward._carry.Carrier": "carrier",
    "imputers._carry_forward._scales.GradeScale": "grade scale",
    "imputers._carry_forward._scales.PercentileScale": "percentile scale",
    "imputers._carry_forward._scales.RankScale": "rank scale",
    "imputers._carry_forward._scales.ValueScale": "value scale",
    "imputers._carry_forward._sorted.SortedValues": "sorted values",
    "imputers._chained._layout.Layout": "table",
    "imputers._chained._layout.Variable": "variable",
    "imputers._chained._new_rows.NewRowModels": "new row models",
    "imputers._conditionals._scale.Scale": "scale",
    "imputers._event_times._sampler.Subjects": "subjects",
    "imputers._gamma.GammaMethod": "gamma method",
    "imputers._gamma.GammaSubjects": "gamma subjects",
    "imputers._monotone_blocks._constraints.Bound": "bound",
    "imputers._monotone_blocks._constraints.Constraint": "constraint",
    "imputers._monotone_blocks._models.Models": "part of settings",
    "imputers._monotone_blocks._models.Spike": "spike",
    "imputers._monotone_blocks._new_rows.ArmModels": "new row models",
    "imputers._monotone_blocks._planner.BlockPlanner": "part of settings",
    "imputers._monotone_blocks._schema.Schema": "codebook",
    "imputers._nelson_aalen._planner.FullConditionals": "part of settings",
    "imputers._reference_based._model.Parameters": "trial parameters",
    "imputers._reference_based._trial.Coding": "trial coding",
    "imputers._risk_score._covariates.Covariates": "score terms",
    "imputers._risk_score._method.LandmarkMethod": "landmark method",
    "imputers._risk_score._method.PanelSubjects": "panel subjects",
    "imputers._risk_score._method.RiskScoreMethod": "risk score method",
    "imputers._risk_score._scores.WorkingModel": "working model",
    "multiple._imputation.FittedImputation": "fitted imputation",
    "pooling._estimates.Estimates": "estimates",
    "pooling._survival_scale.CurvePoints": "curve points",
    "tables._columns.Column": "column",
    "tables._completed.Completed": "completed",
    "tables._completed.Patch": "patch",
    "tables._design.Design": "design",
    "tables._frames.Container": "container",
    "tables._frames.Header": "header",
    "tables._grouping.Grouping": "grouping",
    "tables._outcome_cells.ObservedOutcome": "observed outcome",
    "tables._time_varying.Intervals": "intervals",
}
_KINDS: dict[type, str] = {}


def restore_names() -> None:
    """Let pickle find a class under each old name. It only sets attributes, so any will do."""
    for public, old in _PUBLIC.items():
        package, _, name = public.rpartition(".")
        setattr(_module(f"skmi.{old}"), name, getattr(import_module(package), name))
    for old in _PRIVATE:
        path, _, name = f"skmi.{old}".rpartition(".")
        if not hasattr(module := _module(path), name):
            setattr(module, name, type(name, (), {"__module__": path}))
        _KINDS[getattr(module, name)] = _PRIVATE[old]


def _module(path: str) -> ModuleType:
    try:
        return import_module(path)
    except ModuleNotFoundError:
        return sys.modules.setdefault(path, ModuleType(path))


def to_plain(value: Any, inside: Callable[[Any], Any]) -> Any:
    """Turn one object into its dict; ``inside`` does the same for what it holds."""
    if (kind := _KINDS.get(type(value))) is None:
        return value
    own = {name: inside(part) for name, part in vars(value).items()}
    upgrade = {"design": _design, "table": _table, "new row models": _new_row_models}.get(kind)
    return {KIND: kind, **(own if upgrade is None else upgrade(own))}


def _design(old: dict[str, Any]) -> dict[str, Any]:
    effects = []
    for column in old["columns"]:
        terms = tuple(t for t, name in zip(old["terms"], old["sources"]) if name == column["name"])
        levels = np.arange(1.0, 1 + len(terms)) if column["form"] == "levels" else None
        effects.append({KIND: "main effect", "column": column, "terms": terms, "levels": levels})
    return {"effects": tuple(effects)}


def _table(old: dict[str, Any]) -> dict[str, Any]:
    return {name: old[name] for name in ("variables", "values", "subsets")}


def _new_row_models(old: dict[str, Any]) -> dict[str, Any]:
    planner, table = old["planner"], old["layout"]
    # Format 1 kept all the predictors that it could, however crowded the model.
    settings = {KIND: "settings", "max_iter": planner["max_iter"], "thinning": False}
    if "models" in planner:
        models = planner["models"]
        settings |= {n: planner[n] for n in ("always", "max_predictors", "constraints", "monotone")}
        settings |= {
            n: models[n] for n in ("overall", "spikes", "clip", "n_candidates", "n_donors")
        }
        settings |= {
            "models": models["chosen"],
            "selecting": True,
            "rounding": True,
            "augment": True,
        }
    else:
        settings |= {name: planner[name] for name in ("predictors", "clip")}
        settings |= {"overall": table["variables"], "spikes": {}}
    return {"table": table, "settings": settings, "seed": old["seed"]}


def upgrade_estimator(state: dict[str, Any]) -> dict[str, Any]:
    """Give both covariate imputers the attributes of the one engine."""
    state.pop("_layouts", None)
    if "_schema" in state:
        state["_codebook"], state["_models"] = state.pop("_schema"), state.pop("_arm_models")
    elif isinstance(models := state.get("_models"), dict) and KIND in models:
        whole = {"variables": models["table"]["variables"], "by": None, "arms": [None]}
        state["_codebook"], state["_models"] = (
            {KIND: "codebook", "conditions": {}, **whole},
            [models],
        )
    return state
