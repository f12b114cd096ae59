"""The methods: which one each subject follows, and the means that each implies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.models._monotone_normal import last_observed
from skmi.tables._frames import some
from skmi.tables._intercurrent import Events, events_by_subject
from skmi.tables._labels import Groups
from skmi.tables._longitudinal import Longitudinal
from skmi.tables._trial import subject_choices

MAR, LMCF, J2R, CIR, CR, CAUSAL = range(6)
METHODS = {
    "mar": MAR,
    "j2r": J2R,
    "jr": J2R,
    "cir": CIR,
    "ciir": CIR,
    "cr": CR,
    "lmcf": LMCF,
    "causal": CAUSAL,
}


@dataclass(frozen=True)
class Assumption:
    """A method and a reference arm for each subject; -1 is unknown."""

    method: Ints
    reference: Ints

    def resolved(self, arms: Ints, needed: Bools) -> "Assumption":
        """Reduce to MAR in the subject's own arm wherever that is what the assumption means."""
        referring = needed & (self.method >= J2R) & (self.reference != arms)
        method = np.where(referring | (needed & (self.method == LMCF)), self.method, MAR)
        return Assumption(method, np.where(referring, self.reference, arms))


@dataclass(frozen=True)
class Deviations:
    """What is assumed for each subject from the visit ``deviation`` on, and for gaps before it."""

    deviation: Ints
    after: Assumption
    interim: Assumption
    # The (subjects, visits) outcomes that the model is fitted to.
    fitted: Bools

    @classmethod
    def read(
        cls,
        settings: Any,
        layout: Longitudinal,
        arms: Groups,
        missing: Bools,
        events: Events | None,
    ) -> "Deviations":
        _check_exclusive(settings)
        if events is None:
            known, method = _from_columns(settings, layout)
        else:
            known, method = _from_events(settings, layout, events)
        deviation = np.where(known < 0, last_observed(~missing) + 1, known)
        post = np.arange(missing.shape[1]) >= deviation[:, None]
        stated = _read_references(settings, layout, arms, method)
        interim = _read_interim(settings, arms, stated)
        has_gaps = (missing & ~post).max(axis=1)
        needed = post.max(axis=1) | (has_gaps & (interim is stated))
        _check_known(settings, layout, stated, needed)
        return cls(
            deviation,
            stated.resolved(arms.codes, needed),
            interim.resolved(arms.codes, has_gaps),
            ~missing & ~(post & (stated.method != MAR)[:, None]),
        )

    @property
    def post(self) -> Bools:
        return np.arange(self.fitted.shape[1]) >= self.deviation[:, None]

    @property
    def table(self) -> Ints:
        pairs = [(part.method, part.reference) for part in (self.after, self.interim)]
        return np.column_stack([self.deviation, *pairs[0], *pairs[1]])


def _from_columns(settings: Any, layout: Longitudinal) -> tuple[Ints, Ints]:
    """Return each subject's known deviation, or -1, and its method."""
    known = np.full(len(layout.rows), -1)
    if (column := settings.deviation_column) is not None:
        known = subject_choices(layout, column, "deviation_column", _positions(layout.visits))
    if settings.method_column is None:
        return known, np.full(len(known), _method_code(settings.method, "method"))
    return known, subject_choices(layout, settings.method_column, "method_column", METHODS, True)


def _from_events(settings: Any, layout: Longitudinal, events: Events) -> tuple[Ints, Ints]:
    """The same from a table of intercurrent events. Those who are not in it are under MAR."""
    ids = layout.frame[settings.subject] if layout.subjects is None else layout.subjects.values
    found = [event or (-1, "") for event in events_by_subject(events, ids)]
    codes = {**METHODS, "": MAR}
    names = [(settings.method if name is None else name).strip().casefold() for _, name in found]
    return np.array([visit for visit, _ in found]), np.array([codes[name] for name in names])


def check_events(settings: Any, events: Events) -> None:
    """Refuse a table of events that is not understood, or that the parameters contradict."""
    for parameter in ("method_column", "deviation_column"):
        if getattr(settings, parameter) is not None:
            raise ValueError(f"{parameter} and intercurrent are both set. Give one of them.")
    method = MAR if settings.method is None else _method_code(settings.method, "method")
    stated = {subject: name for subject, (_, name) in events.items() if name is not None}
    if unknown := {i: name for i, name in stated.items() if name.casefold() not in ["", *METHODS]}:
        raise ValueError(
            f"intercurrent has the strategies {some(dict.fromkeys(unknown.values()))}, for "
            f"subjects {some(unknown)}. Each must be blank, or one of {some(METHODS, 20)}."
        )
    if events and not stated and method == MAR:
        raise ValueError(
            "intercurrent has no column 'strategy'. Add it, or set method to the one strategy of "
            "all the subjects that it lists."
        )
    if stated and method != MAR:
        warn(
            f"method={settings.method!r} is not used: intercurrent gives each subject's strategy, "
            "and subjects that it does not list are under MAR. Leave method out."
        )


def _positions(groups: Groups) -> dict[str, int]:
    return {text: code for code, text in enumerate(groups.labels)}


def _read_references(settings: Any, layout: Longitudinal, arms: Groups, method: Ints) -> Assumption:
    if settings.reference_column is not None:
        column = settings.reference_column
        return Assumption(
            method, subject_choices(layout, column, "reference_column", _positions(arms))
        )
    return _with_reference(method, settings.reference, arms, "reference")


def _check_exclusive(settings: Any) -> None:
    default = settings.method is None or str(settings.method).casefold() == "mar"
    if settings.method_column is not None and not default:
        raise ValueError("method and method_column are both set. Give one of them.")
    if settings.reference_column is not None and settings.reference is not None:
        raise ValueError("reference and reference_column are both set. Give one of them.")


def _read_interim(settings: Any, arms: Groups, stated: Assumption) -> Assumption:
    code = _method_code(settings.interim, "interim", "same")
    if code is not None:
        method = np.full(len(arms.codes), code)
        return _with_reference(method, settings.interim_reference, arms, "interim_reference")
    if settings.interim_reference is not None:
        raise ValueError(
            "interim='same' takes each subject's own method and reference, so interim_reference "
            "cannot be set. Leave it out, or name a method in interim."
        )
    return stated


def _method_code(name: Any, parameter: str, *also: str) -> int | None:
    if not isinstance(name, str) or name.strip().casefold() not in [*METHODS, *also]:
        raise ValueError(f"{parameter} must be one of {[*METHODS, *also]}; got {name!r}.")
    return METHODS.get(name.strip().casefold())


def _with_reference(method: Ints, reference: Any, arms: Groups, parameter: str) -> Assumption:
    if reference is None and (method >= J2R).any():
        names = [name for name, code in METHODS.items() if code == method.max()]
        raise ValueError(
            f"Method {names[0]!r} needs a reference arm. Set {parameter} to one of "
            f"{some(arms.values, 20)}, the values of column {arms.name!r}."
        )
    code = -1 if reference is None else arms.find(reference, parameter)
    return Assumption(method, np.full(len(method), code))


def _check_known(settings: Any, layout: Longitudinal, stated: Assumption, needed: Bools) -> None:
    for parameter, unknown in [
        ("method_column", stated.method < 0),
        ("reference_column", (stated.method >= J2R) & (stated.reference < 0)),
    ]:
        if (unknown & needed).any():
            raise ValueError(
                f"Column {getattr(settings, parameter)!r} ({parameter}) is missing for subjects "
                f"{some(layout.subject_names(unknown & needed))}, who deviate. Fill it in."
            )


def maintained_shares(fraction: float, decay: float, times: Floats) -> Floats:
    """Return the causal model's share of the effect at visit s that is left at t, as ``[t, s]``."""
    return fraction * (1 - decay) ** np.abs(times[:, None] - times)


def mean_weights(method: int, deviated: Bools, causal: Floats) -> Floats:
    """Return the matrices that take the own and the reference arm's means to a subject's means."""
    visits, identity = np.arange(len(deviated)), np.eye(len(deviated))
    anchor = np.maximum.accumulate(np.where(deviated, -1, visits))
    if method in (MAR, LMCF):
        own = identity if method == MAR else identity[np.maximum(anchor, 0)]
        return np.array([own, 0 * own])
    if method == CR:
        return np.array([0 * identity, identity])
    maintained = {J2R: 0.0, CIR: 1.0}.get(method, causal[visits, anchor])
    # Before the first visit, randomisation leaves no difference between arms to maintain.
    share = np.where(deviated, maintained, 1) * (anchor >= 0)
    own = share[:, None] * identity[anchor]
    return np.array([own, identity - own])
