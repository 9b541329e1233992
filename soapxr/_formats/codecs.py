"""Parts of models and checkpoints as plain JSON, and back.

`KEYS` states the formats. A key never changes: if its field gets another name, write "key=field".
A new key needs a new format version, and a field whose default suits the earlier ones.
"""

from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from soapxr._cohort.timescale import TimeScale, Visit
from soapxr._core.basis import Basis
from soapxr._core.checks import Check
from soapxr._core.estimate import Estimate
from soapxr._core.families import FAMILIES, Count, Family, Ordinal
from soapxr._core.follow_up import FollowUp
from soapxr._core.notes import Note
from soapxr._core.own_variances import Individuals, Mixture, NoiseDistribution
from soapxr._core.penalty import Anchor, Penalty
from soapxr._core.specification import Residual, Specification, StudentT
from soapxr._core.transform import TRANSFORMS, Transform
from soapxr._core.variances import Cells, Variances
from soapxr._covariates.baseline import Baseline
from soapxr._covariates.design import Covariate, Design, Product
from soapxr._covariates.offset import Offset
from soapxr._covariates.terms import Factor, Term
from soapxr._driver.driver import Descents, VectorState
from soapxr._driver.secant import Secant
from soapxr._estimation.calibration import Calibration
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.stages.select import Diagnostics, Run
from soapxr._estimation.state import State
from soapxr._formats.uncoded_notes import coded
from soapxr._outliers.detector import OutlierDetector
from soapxr._outliers.locf import LocfRule
from soapxr._outliers.row_filter import Group, RowFilter, SharedExtremes
from soapxr._storage.plain import plain
from soapxr._survival.outcome import Outcome
from soapxr._types import Array

KEYS: dict[type, str] = {
    TimeScale: "calendar utc unit origin source_unit visits",
    Visit: "label time",
    Basis: "breaks support=extent scale",
    Residual: "noise variances ranges",
    Specification: "basis curves residual",
    Cells: "terms cuts places names",
    Variances: "cells roots noise serial times by_time",
    Mixture: "cell direction weights means variances",
    Individuals: "noise serial_too power follows mixtures",
    Covariate: "name levels centre spread=sd varying pair pace",
    Factor: "label expression levels expansion size knots",
    Term: "factors constant varying role centre sd averages",
    Product: "place first second slope line",
    Design: "covariates weights weight_unit cluster n_clusters drops_missing formula products",
    OutlierDetector: "spec transform least far cut persistence usual",
    Group: "name direction cut",
    SharedExtremes: "group times values place n_subjects certain",
    Baseline: "name term transform intercept slope tolerance window expected variance",
    LocfRule: "decimals tails",
    RowFilter: "transform bounds copies=drops_duplicates carried=drops_locf limits fixed window "
    "judge=detector carrying=locf excursions=shared_extremes effects=offset baselines doubled",
    Ordinal: "variable noise levels labels thresholds persistence",
    Count: "variable noise exposure largest smearing ceiling",
    # Models.
    NoiseDistribution: "freedom=df scale",
    Calibration: "below above slopes noisiness=noise_distribution freedom=df hidden "
    "between_visits individuals population",
    FollowUp: "times started ended",
    Check: "assumption covariate size p_value action",
    VariableFit: "method score_rule variable labels noise converged counts compared time_scale "
    "domain screen=row_filter design plausible calibration notes checks follow_up recorded "
    "late_predictor options versions resolution markov_paths detection_limits",
    Outcome: "time event entry causes design n_direct end reverse blank whole_days strata formula",
    # Checkpoints.
    Estimate: "components mean factor residual",
    Anchor: "time value share effects",
    Penalty: "weights shortest_range anchors smoothing stiff spread noise",
    StudentT: "base per_value",
    Secant: "step bend=gradient_change",
    State: "estimate penalty tail=student_t damping steps objective distance converged secants "
    "informed",
    Diagnostics: "transform saving gross=outlier_share hidden",
    Run: "screen=row_filter basis state compared findings=diagnostics effects",
    VectorState: "estimate damping steps objective distance converged secants",
    Descents: "starts states",
}


def _keys(kind: type) -> list[tuple[str, str]]:
    """Each key, and the name of its field."""
    return [(entry.split("=")[0], entry.split("=")[-1]) for entry in KEYS[kind].split()]


def _fields(kind: type, thing: Any) -> dict[str, Any]:
    return {key: write(getattr(thing, name)) for key, name in _keys(kind)}


def write(thing: Any) -> Any:
    if isinstance(thing, Family):
        return {"family": thing.kind} | _fields(
            Count if isinstance(thing, Count) else Ordinal, thing
        )
    if isinstance(thing, Transform):
        return thing.name
    if isinstance(thing, Note):
        return {"code": thing.code, "text": str(thing)}
    if kind := next((kind for kind in type(thing).__mro__ if kind in KEYS), None):
        return _fields(kind, thing)
    return list(map(write, thing)) if isinstance(thing, list | tuple) else plain(thing)


def read(kind: Any, saved: Any) -> Any:
    """What `write` wrote of something that has this type."""
    if type(None) in get_args(kind):
        return None if saved is None else read(get_args(kind)[0], saved)
    if kind is Transform and isinstance(saved, dict):
        family = FAMILIES[saved["family"]]
        return family(**read_fields(Count if family is Count else Ordinal, saved))
    if kind is Transform:
        return TRANSFORMS[saved]
    if kind is Note and isinstance(saved, str | dict):
        return coded(saved) if isinstance(saved, str) else Note(str(saved["code"]), saved["text"])
    if kind is Offset:
        return Offset(read(Basis, saved[0]), np.array(saved[1]))
    if kind in KEYS:
        return kind(**read_fields(kind, saved))
    if (container := get_origin(kind)) in (list, tuple):
        return container(read(get_args(kind)[0], part) for part in saved)
    return np.array(saved) if kind == Array else float(saved) if kind is float else saved


def read_fields(kind: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """A field that an earlier format lacks is None if it may be, and otherwise left out."""
    types = get_type_hints(Basis.__init__ if kind is Basis else kind)
    return {
        name: read(types[name], saved.get(key))
        for key, name in _keys(kind)
        if key in saved or type(None) in get_args(types[name])
    }
