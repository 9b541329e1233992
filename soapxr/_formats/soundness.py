"""Whether what was decoded can be used.

A checksum shows that a file is as it was written, but not that soapxr wrote it. Compiled loops do
not check their indices, so the types and shapes are checked here, once.
"""

import dataclasses
import numbers
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from soapxr._classes.fit import LatentClasses
from soapxr._core.basis import Basis
from soapxr._core.estimate import Estimate
from soapxr._core.families import LATENT_ALONE, Count, Ordinal
from soapxr._core.follow_up import FollowUp
from soapxr._core.notes import Note
from soapxr._core.own_variances import FACTORS, Individuals, Mixture
from soapxr._core.penalty import LEAST_WEIGHTS, Penalty
from soapxr._core.specification import Residual, Specification, StudentT
from soapxr._core.variances import Variances
from soapxr._covariates.design import Covariate, Design
from soapxr._covariates.formula import MOST_COLUMNS, MOST_FACTORS
from soapxr._covariates.groups import groups_of
from soapxr._covariates.inference import Inference
from soapxr._covariates.offset import Offset
from soapxr._covariates.population import n_changing
from soapxr._covariates.terms import Factor, Term
from soapxr._driver.descent import State
from soapxr._driver.driver import Descents
from soapxr._errors import SoapError
from soapxr._estimation.calibration import LEVELS, Calibration
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.stages.select import Run
from soapxr._multivariate.model import MultivariateModel
from soapxr._outliers.detector import OutlierDetector
from soapxr._prediction.model import FittedModel
from soapxr._survival.fit import SHAPES
from soapxr._survival.joint import JointFit
from soapxr._survival.outcome import Outcome
from soapxr._types import Array

LARGEST = 1e100  # so that products do not overflow
LARGEST_ARRAY = 2**32  # bytes
_NO_TEXT = re.compile("[\ud800-\udc7f]")  # the later surrogates stand for undecodable bytes
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


@contextmanager
def decoding(what: str, advice: str) -> Iterator[None]:
    """For steps that read nothing, so that only the content can be at fault."""
    try:
        yield
    except SoapError:
        raise
    except Exception as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise SoapError(f"{what} is damaged ({cause[:200]}). {advice}") from error


def values_of(stored: Any) -> Array:
    """A Zarr array of any size takes no room on disk if its chunks are left out."""
    if stored.nbytes > LARGEST_ARRAY:
        raise ValueError(f"{stored.basename} has the shape {stored.shape}")
    return np.asarray(stored[...])


def check(thing: Any, hint: Any = Any, name: str = "it") -> None:
    """That it and all its parts have their annotated types, and obey the `RULES`."""
    if isinstance(hint, UnionType) and len(kinds := set(get_args(hint)) - {type(None)}) == 1:
        return None if thing is None else check(thing, kinds.pop(), name)
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if not _has_type(thing, kind):
        raise ValueError(f"{name} cannot be {thing!r:.40}")
    if kind is tuple and inner and ... not in inner:
        if len(thing) != len(inner):
            raise ValueError(f"{name} must have {len(inner)} parts")
        parts = [(part, own, name) for part, own in zip(thing, inner, strict=True)]
    elif kind in (tuple, list, dict) and inner:
        items = thing.values() if kind is dict else thing
        parts = [(part, inner[kind is dict], name) for part in items]
    else:
        parts = [(getattr(thing, n), _hints(type(thing)).get(n, Any), n) for n in _fields(thing)]
    for part in parts:
        check(*part)
    if not all(rule(thing) for own, rule in RULES.items() if isinstance(thing, own)):
        raise ValueError(f"the parts of its {type(thing).__name__} do not fit together")


def check_pair(model: FittedModel, addition: Any) -> None:
    """That a survival model is one of these curves."""
    splines = sum(fitted.basis.size for fitted in model.fits)
    if isinstance(addition, JointFit) and (
        len(addition.latents.extra) != splines
        or len(addition.latents.unit) / len(model.fits) not in (1, 2)
    ):
        raise ValueError("its survival model does not fit its curves")


def _fields(thing: Any) -> list[str]:
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing)]
    return list(getattr(thing, "_fields", ()))


def _has_type(thing: Any, kind: Any) -> bool:
    if kind is np.ndarray:
        return isinstance(thing, np.ndarray) and thing.dtype.kind in "fiub"
    if kind is bool:
        return thing in (True, False)
    if kind in (int, float):
        return isinstance(thing, numbers.Real) and (kind is float or float(thing).is_integer())
    if kind in (tuple, list):
        return isinstance(thing, tuple | list)
    if isinstance(thing, str) and _NO_TEXT.search(thing):
        return False
    return kind not in (str, dict, Note) or isinstance(thing, kind)


def _fits(array: Any, *shape: int) -> bool:
    return np.shape(array) == shape and bool((np.abs(array) < LARGEST).all())


def _positive(*values: float) -> bool:
    return all(1 / LARGEST < value < LARGEST for value in values)


def _basis(basis: Basis) -> bool:
    breaks, ends = basis.breaks, len(basis.extent) == 2 and _positive(basis.length, basis.scale)
    return ends and np.allclose(breaks[[0, -1]], [0, 1]) and bool((np.diff(breaks) > 0).all())


def _residual(residual: Residual) -> bool:
    variances = residual.noise, *residual.variances
    paired = len(residual.variances) == len(residual.ranges) <= 2
    return paired and all(0 <= x < LARGEST for x in variances) and _positive(*residual.ranges)


def _estimate(estimate: Estimate) -> bool:
    components, rank = estimate.components, estimate.rank
    scores = _fits(estimate.mean, rank) and _fits(estimate.factor, rank, rank)
    return scores and _fits(components, len(components), rank)


def _are_curves(curves: Array | None, basis: Basis) -> bool:
    return curves is None or _fits(curves, basis.size, curves.shape[-1])


def _covariate(covariate: Covariate) -> bool:
    return len(covariate.terms) == len(covariate.centre) == len(covariate.sd)


def _factor(factor: Factor) -> bool:
    """Asking for its names refuses an expression that is more than arithmetic."""
    if not factor.expansion:
        return bool(factor.names)
    count = factor.n_knots if 0 < factor.size <= MOST_COLUMNS else -1
    return bool(factor.names) and _fits(factor.knots, count) and _positive(*np.diff(factor.knots))


def _term(term: Term) -> bool:
    if not 0 < len(term.factors) <= MOST_FACTORS:
        return False
    sizes = np.array([len(each.labels) for each in term.factors])
    parts = zip(term.averages, term.subsets, strict=True)
    averages = all(_fits(own, sizes[list(subset)].prod()) for own, subset in parts)
    return averages and _fits([term.centre, term.sd], 2, sizes.prod()) and _positive(*term.sd)


def _design(design: Design) -> bool:
    """The terms must be those that the covariates give, in the order that blocks have them."""
    levels, count = {each.name: each.levels for each in design.covariates}, 1 + len(design.terms)
    varying = [
        bool(each.names & set(design.varying_names)) and each.role != "mean"
        for each in design.model
    ]
    factors = [factor for each in design.model for factor in each.factors]
    twins = [[each.sd for each in design.model if each.role == role] for role in ("within", "mean")]
    return (
        {name for each in factors for name in each.names} == set(levels)
        and all(levels[name] == each.levels for each in factors for name in each.names)
        and [each.varying for each in design.model] == varying == sorted(varying)
        and twins[0] == twins[1]
        and all(
            each.role in (("", "within") if each.varying else ("", "mean")) for each in design.model
        )
        and all(0 < min(p[:3]) <= max(p[:3]) < count == len(p.line) for p in design.products)
    )


def _calibration(found: Calibration) -> bool:
    usual = np.shape(Calibration._field_defaults["slopes"])
    shaped = found.below.shape == found.above.shape == LEVELS.shape
    shaped &= found.slopes.shape in (usual, (usual[0] - 1,))
    shaped &= found.population is None or _fits(found.population, 2, len(LEVELS))
    noise = found.individuals and found.individuals.noise
    shaped &= noise is None or (_fits(noise, len(FACTORS)) and _positive(*noise))
    return shaped and 0 <= (found.between_visits or 0) <= 1


def _variances(found: Variances, rank: int, terms: int) -> bool:
    (count, size, _), (own, cuts, places, _) = found.roots.shape, found.cells
    cells = len(own) == len(cuts) == len(places) and all(0 <= k < terms for k in own)
    shaped = _fits(found.roots, count, size, size) and _fits([found.noise, found.serial], 2, count)
    shaped &= found.by_time.shape in (found.times.shape, (count, len(found.times))) and size <= rank
    return cells and shaped and _positive(*found.noise, *found.serial, *found.by_time.flat)


def _mixture(found: Mixture, rank: int) -> bool:
    parts = _fits(found[2:], 3, len(found.weights)) and _positive(*found.weights, *found.variances)
    return parts and _fits(found.direction, min(len(found.direction), rank))


def _inference(inference: Inference, design: Design) -> bool:
    counts, times = inference.counts, inference.count_times
    counted = not counts.size or _fits(counts, len(groups_of(design)), len(times) + 1)
    return counted and (not design.model or inference.p_values.shape == (len(design.model),))


def _ordinal(family: Ordinal) -> bool:
    levels, count = family.scores(family.outcomes), len(family.thresholds) + 1
    rising = _positive(family.noise, *np.diff(levels), *np.diff(family.thresholds))
    shaped = _fits(levels, count) and _fits(family.thresholds, count - 1) and count > 1
    weighted = not family.persistence or _fits(family.persistence, len(LATENT_ALONE))
    return rising and shaped and weighted and len(family.labels) in (0, count)


def _population(fitted: VariableFit) -> bool:
    if (found := fitted.population) is None or fitted.family is None:
        return found is None and fitted.family is None
    design, count = fitted.design, len(found.shares)
    columns = len(design.covariates) - len(design.varying) + n_changing(design)
    shaped = _fits(found.curves, fitted.basis.size, 1 + len(design.terms))
    return shaped and _fits(found.profiles, count, columns) and _fits(found.shares, count)


def _fit(fitted: VariableFit) -> bool:
    size, rank = fitted.basis.size, fitted.estimate.rank
    terms = len(fitted.design.terms)
    shapes = [
        _fits(fitted.score_mean, rank),
        _are_curves(fitted.estimate.components, fitted.basis),
        _are_curves(fitted.reported.components, fitted.basis),
        fitted.curve_covariance.shape == (size * (rank + 1),) * 2,
        fitted.history.shape[1:] == (3,),
        (own := fitted.estimate.variances) is None or _variances(own, rank, terms),
        all(
            _mixture(each, rank)
            for each in (fitted.calibration.individuals or Individuals()).mixtures
        ),
        all(
            len(each.expected) in (0, 1 + terms) and each.variance > 0
            for each in fitted.row_filter.baselines
        ),
        fitted.inference is None or _inference(fitted.inference, fitted.design),
        _population(fitted),
        fitted.detection_limits[0] <= fitted.detection_limits[1],
        fitted.effects is None or _fits(fitted.effects.curves, size, terms),
        fitted.effects is None or fitted.effects.covariance.shape == (size * terms,) * 2,
    ]
    counted = {"subjects", "observations", "missing"} <= fitted.counts.keys()
    spans = _positive(fitted.domain[1] - fitted.domain[0])
    return all(shapes) and counted and spans and fitted.method in ESTIMATORS


def _multivariate(model: MultivariateModel) -> bool:
    latents = [shapes.shape[-1] for shapes in model.shapes]
    serial = sum(fitted.estimate.residual.n_serial for fitted in model.fits)
    sizes = (model.correlation, sum(latents)), (model.same_visit, len(model.fits))
    return all(_fits(matrix, n, n) for matrix, n in (*sizes, (model.serial, serial))) and all(
        _are_curves(shapes, fitted.basis) and 0 <= count <= shapes.shape[1]
        for fitted, shapes, count in zip(model.fits, model.shapes, model.loadings, strict=True)
    )


def _penalty(penalty: Penalty) -> bool:
    weights, smoothing, (least, most) = penalty.weights, penalty.smoothing, penalty.noise
    shaped = _fits(weights, *LEAST_WEIGHTS.shape) and bool((weights >= 0).all())
    shaped &= smoothing is None or (_fits(smoothing, smoothing.size) and all(smoothing >= 0))
    anchored = all(_fits(each[:3], 3) and each.share >= 0 for each in penalty.anchors)
    limits = _positive(penalty.shortest_range, least, min(penalty.spread, 1)) and least <= most
    return shaped and anchored and limits


def _state(state: State) -> bool:
    secants = all(_fits(each, 2, each.step.size) for each in state.secants)
    return secants and 0 <= state.damping < LARGEST and state.steps >= 0


def _run(run: Run) -> bool:
    estimates = run.state.estimate, run.state.informed or run.state.estimate
    components = [each.components for each in estimates]
    shaped = all(_are_curves(x, run.basis) for x in [run.effects, *components])
    # They have unit length, give or take a step.
    return shaped and all(np.abs(run.basis.gram_root @ x).max() < 1e3 for x in components)


def _descents(found: Descents) -> bool:
    return all(
        _fits(vector, len(start))
        for start, state in zip(found.starts, found.states, strict=True)
        for vector in (start, state.estimate, *chain(*state.secants))
    )


def _classes(found: LatentClasses) -> bool:
    mixture = found.mixture
    count, size = mixture.means.shape
    terms = len(mixture.predictors.columns)
    shapes: list[tuple[Any, ...]] = [
        (mixture.means, count, size),
        (mixture.roots, count if len(mixture.roots) > 1 else 1, size, size),
        (mixture.log_scales, count * bool(len(mixture.log_scales))),
        (mixture.effects, len(mixture.effects), size),
        (mixture.slopes, count, terms),
        *((each, len(each), len(each)) for each in found.directions[-2:]),
        *((each, count) for each in (mixture.shares, found.shares)),
    ]
    others = [each.shape == (count - 1, terms) for each in found.uncertainty]
    others += [found.followed.shape == (count, 2), found.compared.shape[1:] == (4,)]
    others += [len(mixture.predictors.design.terms) == terms]
    others += [found.certainty.shape == (count,), found.beyond.shape[1:] == (2,)]
    others += [found.centre.ndim == 1 and len(found.centre) <= len(mixture.effects)]
    return all(_fits(*each) for each in shapes) and all(others)


def _survival(joint: JointFit) -> bool:
    latents, found, causes = joint.latents, joint.parameters, len(joint.outcome.causes)
    intervals, features, size = len(latents.edges) - 1, len(latents.unit), latents.weights.shape[1]
    free, terms = found.by_terms.shape[1], len(joint.outcome.direct.terms)
    strata, splines = len(joint.outcome.stratum_labels), joint.baseline.splines.shape[1]
    (changes, knots, bends), (window, *groups) = joint.departures, joint.agreement
    shapes: list[tuple[Any, ...]] = [
        (latents.centre, features),
        (latents.weights, features * intervals, size),
        (found.association, causes, features),
        (found.direct, causes, terms),
        (found.baseline, causes, strata * splines),
        (found.departures, causes, (features + terms) * changes.shape[1] + bends[..., 0].size),
        (changes, intervals, changes.shape[1]),
        (knots, min(len(bends), features), bends.shape[2] - 2),
        (bends, len(knots), *bends.shape[1:3]),
        *((each, strata, intervals, causes) for each in joint.baseline[1:]),
        (joint.typical, len(joint.typical), 3),
        (window, 2 * bool(window.size)),
        *((each, causes * bool(window.size), groups[0].shape[1]) for each in groups),
        (found.shift, size + latents.extra.shape[1]),
        (found.by_terms, len(joint.outcome.design.terms), min(free, size)),
        (found.root, free * (free + 1) // 2),
        (joint.baseline.splines, intervals, splines),
        (joint.covariance, *[len(found.vector)] * 2),
        (joint.counts, causes + 1),
    ]
    lengths = *latents.unit, *np.diff(latents.edges)
    counts = len(joint.checks) in (0, causes) and features <= 2 * len(joint.typical)
    mixed = all(_mixture(each, free) and found.departures.size for each in joint.mixtures)
    known = joint.shape in SHAPES and counts and mixed
    return all(_fits(*each) for each in shapes) and _positive(*lengths) and known


def _outcome(outcome: Outcome) -> bool:
    levelled = {each.name for each in outcome.design.covariates if each.levels}
    return set(outcome.strata) <= levelled & outcome.design.mains.keys()


RULES: dict[type, Callable[[Any], bool]] = {
    Basis: _basis,
    Residual: _residual,
    Estimate: _estimate,
    Specification: lambda found: _are_curves(found.curves, found.basis),
    Offset: lambda found: _are_curves(found.curves, found.basis),
    OutlierDetector: lambda found: _positive(min(found.cut, 1)),
    Ordinal: _ordinal,
    Count: lambda found: (
        _positive(found.noise, found.largest + 1)
        and _fits(found.smearing)
        and _fits(found.ceiling or 0)
    ),
    Covariate: _covariate,
    Factor: _factor,
    Term: _term,
    Design: _design,
    Calibration: _calibration,
    FollowUp: lambda found: found.started.shape == found.ended.shape == (2, *found.times.shape),
    VariableFit: _fit,
    MultivariateModel: _multivariate,
    StudentT: lambda found: _positive(found.base) and 0 <= found.per_value < LARGEST,
    Penalty: _penalty,
    State: _state,
    Run: _run,
    Descents: _descents,
    LatentClasses: _classes,
    Outcome: _outcome,
    JointFit: _survival,
}
