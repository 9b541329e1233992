"""A model's summary, as text and as HTML."""

from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from soapxr._classes.results import GroupResults
from soapxr._cohort.timescale import TimeScale
from soapxr._core.families import Family, Ordinal
from soapxr._multivariate.interface import JointResults
from soapxr._plots.model import varying_components
from soapxr._prediction.interface import VariableResults
from soapxr._survival.results import SurvivalResults


def _stretch(scale: TimeScale, ends: Any) -> str:
    return " to ".join(map(scale.text, ends))


def _period(scale: TimeScale, ends: Any) -> str:
    return f"{_stretch(scale, ends)}, {scale.label}"


def _ratio(name: str, ratio: float, low: float, high: float, p: float) -> str:
    return f"{name}: {ratio:.3g} ({low:.3g} to {high:.3g}), p = {p:.2g}"


Summary = tuple[str, list[tuple[str, str]]]  # a title, and named facts


def of_variable(model: VariableResults) -> Summary:
    fitted, scale, serial = model._fitted, model._fitted.time_scale, model.residual_correlation
    domain = _period(scale, fitted.domain)
    if fitted.basis.extent != fitted.domain:
        domain += f"; curves are constant outside {_stretch(scale, fitted.basis.extent)}"
    explained = model.variance_explained()["share"].values
    shares = ", ".join(f"{share:.1%}" for share in explained[: varying_components(model, True)])
    skipped = f" ({model.n_missing:,} missing, skipped)" if model.n_missing else ""
    noise, serial_sd = model.noise_variance, "no serial correlation"
    if serial:
        noise = serial["noise_variance"]
        serial_sd = f"{serial['variance'] ** 0.5:.4g}, with range {serial['range']:.4g}"
        serial_sd += " days" if scale.calendar else f" {scale.unit}" if scale.unit else ""
    outcome = "converged" if model.converged else "NOT converged"
    tests = zip(fitted.design.terms, fitted.effects.p_values if fitted.effects else [], strict=True)
    if fitted.design.formula:  # a column's own test would depend on the coding of the others
        tests = zip(model.tests().index, model.tests()["p_value"], strict=True)
    return f"SoapModel of {model.variable}", _present(
        ("data", f"{model.n_subjects:,} subjects, {model.n_observations:,} values{skipped}"),
        ("domain", domain),
        (
            "family",
            (own := fitted.family)
            and f"{own.kind}{_levels(own)}; variances are on the {fitted.scale_name} scale",
        ),
        ("exposure", own and own.exposure),
        ("transform", model.transform and f"{model.transform}; variances are on that scale"),
        ("bounds", model.bounds and "{} to {}".format(*fitted.row_filter.bounds)),
        ("components", f"{model.n_components}, on {model.n_basis} cubic B-splines"),
        ("variance", f"{shares} (centred components)"),
        ("noise sd", f"{noise**0.5:.4g}"),
        ("serial sd", serial_sd),
        ("fit", f"{model.method}, {outcome} after {len(model.history)} passes"),
        ("formula", (fitted.options or {}).get("formula")),
        *(("effect", f"{term}: p = {p:.2g}") for term, p in tests),
        ("weights", fitted.design.weights),
        ("cluster", fitted.design.cluster),
        *(("note", note) for note in model.notes),
    )


def _levels(family: Family) -> str:
    if not isinstance(family, Ordinal) or not (family.labels or len(family.levels) > 2):
        return ""
    names = family.labels or [f"{each:g}" for each in family.levels]
    return f" ({' < '.join(names if len(names) < 9 else [*names[:3], '...', names[-1]])})"


def of_variables(joint: JointResults) -> Summary:
    first, parts = joint._fitted, []
    for part in joint._parts:
        scale = f", {part.transform} scale" if part.transform else ""
        scale = f", {part.family}" if part._fitted.family else scale
        state = "" if part.converged else ", NOT converged"
        counts = f"{part.n_subjects:,} subjects, {part.n_observations:,} values"
        parts.append((part.variable, f"{counts}, {part.n_components} components{scale}{state}"))
    return f"JointModel of {len(parts)} variables", _present(
        ("domain", _period(first.time_scale, first.domain)),
        ("covariates", (first.options or {}).get("formula") or ", ".join(joint.covariates)),
        ("weights", first.design.weights),
        ("cluster", first.design.cluster),
        *parts,
        *(("note", note) for note in joint.notes),
    )


def of_classes(groups: GroupResults) -> Summary:
    shares, mixture, sizes = groups.shares.values, groups._classes.mixture, []
    for k, sure in enumerate(groups.certainty.values):
        said = (
            f"certainty {sure:.2f}"
            if np.isfinite(sure)
            else "not the likeliest group of any subject"
        )
        sizes.append((f"group {k + 1}", f"{shares[k]:.1%}, {said}"))
    odds = groups.odds_ratios().itertuples(name=None) if mixture.predictors.columns else []
    return f"Subgroups of {', '.join(groups._whole.variables)}", _present(
        ("data", f"{groups._classes.n_subjects:,} subjects"),
        *sizes,
        ("separation", groups.n_groups > 1 and f"{groups.separation:.2f}"),
        ("spread", groups.n_groups > 1 and mixture.spread),
        *(("odds ratio", _ratio(f"{term}, group {k} against 1", *row)) for (k, term), *row in odds),
        *(("note", note) for note in groups.notes),
    )


def of_survival(survival: SurvivalResults) -> Summary:
    joint, fits, table = survival._joint, survival._fits, survival.hazard_ratios()
    events = [
        f"{n:,}" + f" of cause {cause}" * (len(survival.causes) > 1)
        for cause, n in zip(survival.causes, joint.counts[1:], strict=True)
    ]
    ratios = [_ratio(", ".join(np.atleast_1d(term)), *row) for term, *row in table.itertuples()]
    scales = [f"{f.scale_name} {f.variable}" for f in fits if f.scale_name]
    return f"Survival on {', '.join(survival._whole.variables)}", _present(
        ("data", f"{joint.counts.sum():,} subjects"),
        ("events", ", ".join(events)),
        ("at risk", _period(survival._scale, joint.latents.edges[[0, -1]])),
        *(("ratio", ratio) for ratio in ratios),
        ("intervals", "95%"),
        ("per unit of", ", ".join(scales)),
        ("strata", ", ".join(joint.outcome.strata)),
        ("weights", joint.outcome.design.weights),
        ("cluster", joint.outcome.design.cluster),
        *(("note", note) for note in survival.notes),
    )


def of(fitted: Any) -> Summary:
    if isinstance(fitted, GroupResults):
        return of_classes(fitted)
    if isinstance(fitted, SurvivalResults):
        return of_survival(fitted)
    return of_variables(fitted) if isinstance(fitted, JointResults) else of_variable(fitted)


def without(summary: Summary, *names: str) -> list[tuple[str, str]]:
    """Its other facts."""
    return [fact for fact in summary[1] if fact[0] not in names]


def _present(*facts: tuple[str, object]) -> list[tuple[str, str]]:
    return [(name, str(fact)) for name, fact in facts if fact]


def as_text(title: str, facts: list[tuple[str, str]]) -> str:
    lines = [
        fill(fact, 100, initial_indent=f"  {name:<11} ", subsequent_indent=" " * 14)
        if name == "note"
        else f"  {name:<11} {fact}"
        for name, fact in facts
    ]
    return "\n".join([f"<{title}>", *lines])


def as_html(title: str, facts: list[tuple[str, str]], compared: pd.DataFrame | None) -> str:
    left, details = 'style="text-align:left"', ""
    rows = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(fact)}</td></tr>"
        for name, fact in facts
    )
    if compared is not None:
        table = compared.to_html(index=False, na_rep="", border=0, escape=True)
        details = f"<details><summary>Model selection</summary>{table}</details>"
    return f"<div><strong>{escape(title)}</strong><table>{rows}</table>{details}</div>"
