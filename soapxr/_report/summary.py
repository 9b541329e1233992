"""A model's summary, as text and as HTML."""

from __future__ import annotations

from html import escape
from textwrap import fill

import pandas as pd

from soapxr._cohort.timescale import TimeScale
from soapxr._multivariate.results import JointResults
from soapxr._prediction.results import Results


def _stretch(scale: TimeScale, ends: tuple[float, float]) -> str:
    return " to ".join(map(scale.text, ends))


def _facts(model: Results) -> dict[str, str]:
    fitted, scale = model._fitted, model._fitted.time_scale
    domain = f"{_stretch(scale, fitted.domain)}, {scale.label}"
    if fitted.basis.extent != fitted.domain:
        domain += f"; curves are level outside {_stretch(scale, fitted.basis.extent)}"
    shares = ", ".join(f"{share:.1%}" for share in model.variance_explained()["share"].values)
    skipped = f" ({model.n_missing:,} missing, skipped)" if model.n_missing else ""
    local = model.residual_correlation
    outcome = "converged" if model.converged else "NOT converged"
    return {
        "data": f"{model.n_subjects:,} subjects, {model.n_observations:,} values{skipped}",
        "domain": domain,
        **(
            {"transform": f"{model.transform}; variances are on that scale"}
            if model.transform
            else {}
        ),
        **({"bounds": "{} to {}".format(*fitted.row_filter.bounds)} if model.bounds else {}),
        "components": f"{model.n_components}, on {model.n_basis} cubic B-splines",
        "variance": f"{shares} (centred components)",
        "noise sd": f"{(local['noise_variance'] if local else model.noise_variance) ** 0.5:.4g}",
        "serial sd": f"{local['variance'] ** 0.5:.4g}, with range {local['range']:.4g}"
        if local
        else "no serial correlation",
        "fit": f"{model.method}, {outcome} after {len(model.history)} passes",
    }


def _joint_facts(joint: JointResults) -> list[tuple[str, str]]:
    first = joint._fits[0]
    facts = [("domain", f"{_stretch(first.time_scale, first.domain)}, {first.time_scale.label}")]
    facts += [("covariates", ", ".join(joint.covariates))] * bool(joint.covariates)
    facts += [("weights", str(first.design.weights))] * bool(first.design.weights)
    for part in joint._parts:
        scale = f", {part.transform} scale" if part.transform else ""
        state = "" if part.converged else ", NOT converged"
        counts = f"{part.n_subjects:,} subjects, {part.n_observations:,} values"
        facts.append((part.variable, f"{counts}, {part.n_components} components{scale}{state}"))
    return facts


def of_model(model: Results | JointResults) -> tuple[str, list[tuple[str, str]]]:
    notes = [("note", note) for note in model.notes]
    if isinstance(model, JointResults):
        return f"JointModel of {len(model.variables)} variables", _joint_facts(model) + notes
    return f"SoapModel of {model.variable}", [*_facts(model).items(), *_design_facts(model), *notes]


def _design_facts(model: Results) -> list[tuple[str, str]]:
    design, effects = model._fitted.design, model._fitted.effects
    tests = zip(design.terms, effects.p_values if effects else [], strict=True)
    facts = [("effect", f"{term}: p = {p:.2g}") for term, p in tests]
    return facts + [("weights", str(design.weights))] * bool(design.weights)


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
        details = f"<details><summary>What was compared</summary>{table}</details>"
    return f"<div><strong>{escape(title)}</strong><table>{rows}</table>{details}</div>"
