"""A model's summary, as text and as HTML."""

from __future__ import annotations

from html import escape
from textwrap import fill

from soapxr._cohort.timescale import TimeScale
from soapxr._model.results import Results


def _stretch(scale: TimeScale, ends: tuple[float, float]) -> str:
    return " to ".join(map(scale.text, ends))


def _facts(model: Results) -> dict[str, str]:
    fitted, scale = model._fitted, model._fitted.time_scale
    domain = f"{_stretch(scale, fitted.domain)}, {scale.label}"
    if fitted.basis.support != fitted.domain:
        domain += f"; curves are level outside {_stretch(scale, fitted.basis.support)}"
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
        **({"bounds": "{} to {}".format(*fitted.screen.bounds)} if model.bounds else {}),
        "components": f"{model.n_components}, on {model.n_basis} cubic B-splines",
        "variance": f"{shares} (centred components)",
        "noise sd": f"{model.noise_variance**0.5:.4g}",
        "residual": f"serial sd {local['variance'] ** 0.5:.4g} of that, range {local['range']:.4g}"
        if local
        else "no serial correlation",
        "fit": f"{model.method}, {outcome} after {len(model.history)} passes",
    }


def as_text(model: Results) -> str:
    lines = [f"  {name:<11} {fact}" for name, fact in _facts(model).items()]
    lines += [
        fill(note, 100, initial_indent=f"  {'note':<11} ", subsequent_indent=" " * 14)
        for note in model.notes
    ]
    return "\n".join([f"<SoapModel of {model.variable}>", *lines])


def as_html(model: Results) -> str:
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{escape(fact)}</td></tr>"
        for name, fact in [*_facts(model).items(), *(("note", note) for note in model.notes)]
    )
    compared = model.selection.to_html(index=False, na_rep="", border=0, escape=True)
    return (
        f"<div><strong>SoapModel of {escape(model.variable)}</strong><table>{rows}</table>"
        f"<details><summary>What was compared</summary>{compared}</details></div>"
    )
