"""The variables of a study in an OMOP database: their concepts, names and units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from soapxr._errors import listing
from soapxr._input.rows.choice import label, variable_name
from soapxr._input.rows.report import Report
from soapxr._input.spec import Spec, as_list
from soapxr._input.standards.omop.database import concept_ids
from soapxr._input.standards.omop.vocabulary import Sets, Vocabulary, union


def _variables(spec: Spec) -> dict[str, list[Any]]:
    if isinstance(spec.variables, Mapping):
        return {str(name): as_list(codes) for name, codes in spec.variables.items()}
    return {variable_name(code): [code] for code in as_list(spec.variables)}


def codes_of(spec: Spec) -> list[str]:
    """Those of the variables and of the covariates that are results."""
    return [
        label(x) for own in [*_variables(spec).values(), *spec.time_varying.values()] for x in own
    ]


def asked_in(spec: Spec) -> Sets:
    named = _variables(spec) | {name: own for name, own in spec.time_varying.items() if own}
    return {name: concept_ids(own, "concepts") for name, own in named.items()}


def as_named(
    spec: Spec, asked: Sets, sets: Sets, vocabulary: Vocabulary, report: Report
) -> tuple[Spec, dict[str, str]]:
    """With descendants, and with names and units as CONCEPT has them; and what each variable is."""
    if not asked:
        return spec, {}
    explicit, names = union(asked.values()), {name: name for name in asked}
    for name, ids in asked.items():
        if len(others := sets[name].difference(ids).intersection(explicit)):
            report.warn(
                f"The concepts {listing(others)} descend from those of {name!r}, but you named "
                "them for another variable, which alone has their results."
            )
    # A concept under two variables goes to the narrower one, if that is part of the other.
    narrower = {
        n: union(sets[k] for k in asked if k != n and asked[k].isin(sets[n]).all()) for n in asked
    }
    codes = {
        n: [*ids, *sets[n].difference(explicit).difference(narrower[n])] for n, ids in asked.items()
    }
    shown = {n: vocabulary.names.get(str(ids[0])) for n, ids in asked.items() if len(ids) == 1}
    if not isinstance(spec.variables, Mapping):
        own = {name: variable_name(shown.get(name) or name) for name in _variables(spec)}
        names |= own if len(set(own.values())) == len(own) else {}

    def units(given: Any) -> Any:
        if isinstance(given, Mapping):
            return {vocabulary.units.get(label(unit), unit): x for unit, x in given.items()}
        return [vocabulary.units.get(label(unit), unit) for unit in as_list(given)] or None

    by_name = isinstance(spec.units, Mapping)
    spec = replace(
        spec,
        unit_column="unit_concept_id" if vocabulary.units else None,
        variables={names[n]: codes[n] for n in _variables(spec)} or None,
        time_varying={name: codes.get(name, []) for name in spec.time_varying},
        levels={names.get(name, name): own for name, own in spec.levels.items()},
        units={names.get(str(n), n): units(x) for n, x in spec.units.items()}
        if by_name
        else units(spec.units),
        convert={names.get(n, n): units(x)[0] for n, x in spec.convert.items()},
    )
    return spec, {names[name]: text for name, text in shown.items() if text}
