"""The whole page, from the template beside this file."""

import warnings
from collections.abc import Callable
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from soapxr._classes.results import GroupResults
from soapxr._errors import SoapError, check_flag, check_integer
from soapxr._estimation import provenance
from soapxr._multivariate.interface import JointResults
from soapxr._plots.joint import JointPlots
from soapxr._prediction.grid import Cohort, MatchedCohort
from soapxr._prediction.interface import Results
from soapxr._prediction.model import FittedModel
from soapxr._report import comparison, findings, repeating, tables, variable
from soapxr._report.figures import Figure, figure
from soapxr._survival.results import SurvivalResults

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("soapxr._report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(
    whole: Results,
    ds: Cohort,
    individuals: bool,
    title: str | None,
    seed: int,
    subgroups: GroupResults | None = None,
    survival: SurvivalResults | None = None,
    compare: Any = None,
    command: str | None = None,
    reworded: Callable[[str], str] = str,
) -> bytes:
    """Notes are `reworded` for the reader who gave the `command`."""
    _check_additions(whole, subgroups, survival)
    model, fits, individuals = whole._whole, whole._fits, check_flag("individuals", individuals)
    cohort, seed = whole._as_fitted(ds), check_integer("seed", seed, 0, 2**63)
    cohort.blocks(fits, 1)  # refuses another cohort's scales now, not after the refits
    groups = comparison.chosen(whole, cohort, compare, seed)
    fewest = 0 if individuals else comparison.FEWEST_SHARED
    groups = groups and groups._replace(fewest=fewest)
    scores, unscored = _held_out(model, cohort, seed, individuals)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        sections = [
            variable.section(
                whole, part, cohort, scores.get(part.variable), groups, individuals, seed
            )
            for part in whole._parts
        ]
        relations = _relations(JointResults(model)) if len(fits) > 1 else []
        classes = subgroups and findings.of_classes(subgroups, cohort, individuals, seed)
        events = survival and findings.of_survival(survival, whole)
    names = [section["name"] for section in sections]
    named = ", ".join(names) if len(names) < 5 else f"{len(names)} variables"
    content: dict[str, Any] = {
        "title": title or f"Trajectories of {named}",
        "subjects": f"{cohort.ds.sizes['subject']:,}",
        "individuals": individuals,
        "reading": tables.reading(cohort.ds),
        "variables": sections,
        "relations": relations,
        "classes": classes,
        "survival": events,
        "reworded": reworded,
        "unscored": unscored,
        "folds": next((each.attrs["folds"] for each in scores.values()), None),
        "call": repeating.call_of(model),
        "command": command,
        "fitted_with": fits[0].versions,
        "written_with": provenance.versions(),
        "seed": seed,
    }
    return _TEMPLATES.get_template("page.html").render(content).encode(errors="replace")


def _check_additions(whole: Results, subgroups: Any, survival: Any) -> None:
    additions = ("subgroups", subgroups, GroupResults), ("survival", survival, SurvivalResults)
    for name, given, kind in additions:
        if given is None:
            continue
        pairs = zip(given._fits, whole._fits, strict=False) if isinstance(given, kind) else ()
        # A survival model's curves may have been fitted again, without values after the events.
        same = [
            np.array_equal(a.estimate.curves, b.estimate.curves)
            or (name == "survival" and (a.variable, a.domain) == (b.variable, b.domain))
            for a, b in pairs
        ]
        if not same or not all(same) or len(given._fits) != len(whole._fits):
            raise SoapError(f"{name} must be what this model's method {name} returned.")


def _held_out(
    model: FittedModel, cohort: MatchedCohort, seed: int, individuals: bool
) -> tuple[dict[str, xr.Dataset], str]:
    """The scores, and why a variable has none."""
    try:
        return repeating.held_out(model, cohort, seed), "Too few subjects have two values."
    except SoapError as error:  # its message may quote a value
        return {}, f"The cohort could not be split and refitted. {error if individuals else ''}"


def _relations(joint: JointResults) -> list[Figure]:
    plots, times = JointPlots(joint), joint.mean()["time"].values
    busiest = times[joint.support().sum("variable").values.argmax()]
    when = "At the time of greatest follow-up."
    return [
        figure(lambda ax: plots.correlation(ax=ax), caption="The most strongly correlated pairs."),
        figure(lambda ax: plots.correlation(busiest, ax=ax), caption=when),
    ]
