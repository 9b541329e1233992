"""Conversions between units as health records write them, by Pint."""

import re
from functools import cache, lru_cache
from typing import Any

Conversion = tuple[float, float]  # a factor, and an offset to add after it
SAME, UNKNOWN = (1.0, 0.0), (float("nan"), float("nan"))
# Only HbA1c is reported in both, and its two scales differ by the IFCC's master equation.
_HBA1C = {
    ("%", "mmol/mol"): (10.929, -10.929 * 2.15),
    ("mmol/mol", "%"): (1 / 10.929, 2.15),
}
_SPELLINGS = {
    r"(?i)^(cel|(\u00b0|deg(rees?)?\.? ?)?c(elsius)?)$": "degC",
    r"(?i)^(\[degf\]|(\u00b0|deg(rees?)?\.? ?)?f(ahrenheit)?)$": "degF",
    r"(?i)mm ?\[?hg\]?": "mmHg",
    r"(?i)cm ?\[?h2o\]?": "cmH2O",
    r"\[(lb|oz)_av\]|\[(in|ft)_i\]": r"\1\2",
    r"(?i)\[i?u\]|iu\b": "U",  # which laboratories use alike
    r"/\(?24[. ]?h\)?$": "/d",
    r"(?i)eq\b": "Eq",
    r"\bM(?=g\b|mol|Eq|[lL]\b)": "m",  # never a million grams
    r"(?i)^(k|thou)(?=/)": "1e3",
    r"^[x\u00d7]? ?10[*^E](\d\d?)(?=/)": r"1e\1",
    r"(?<=m)([23])\b": r"**\1",
    r"^/": "1/",
    r"[\u00b5\u03bc]": "u",
}
_PLAIN = re.compile(r"(1(e\d\d?)?|%|[A-Za-z]+(2O)?(\*\*[23])?)(/[A-Za-z]+(\*\*[23])?){0,3}")


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("Eq = [equivalents]")  # whose moles depend on the charge
    return registry


def _annotated(unit: str) -> tuple[str, list[str]]:
    """Without what says which thing is measured, such as {FEU} or a body's surface; and that."""
    unit = re.sub(r"/\(?\{?1[.,]73[ _.]?m\^?[2\u00b2]\}?\)?$", "{surface}", unit[:100])
    unit = re.sub(r"(?i)^\{?(cells|copies)\}?(?=/)", "", unit)
    return re.sub(r"\{[^{}]*\}", "", unit), re.findall(r"\{[^{}]*\}", unit.lower())


def _parsed(unit: str) -> tuple[float, Any] | None:
    """A number of some unit."""
    import pint

    unit = (
        unit.lower()
        if re.fullmatch(r"[A-Z]*(G|MOL|EQ|L)(/[A-Z]+)?", unit) and unit != "G/L"
        else unit
    )
    for pattern, spelling in _SPELLINGS.items():
        unit = re.sub(pattern, spelling, unit)
    if len(unit) > 40 or not _PLAIN.fullmatch(unit):  # Pint would evaluate any arithmetic
        return None
    number = re.match(r"1e\d+", unit)
    try:
        return float(number[0] if number else 1), _registry().Unit(re.sub(r"^1e\d+", "1", unit))
    except (pint.PintError, ValueError):
        return None


def _kinds(unit: Any) -> list[str]:
    """Of its parts, because a ratio of masses is not one of moles."""
    parts = _registry().Quantity(1, unit).unit_items()
    dimensions = ((_registry().Unit(name) ** power).dimensionality for name, power in parts)
    return sorted(str(sorted((name, float(x)) for name, x in each.items())) for each in dimensions)


@lru_cache(1000)
def conversion(unit: str, target: str) -> Conversion:
    import pint

    if (pair := (unit.lower(), target.lower())) in _HBA1C:
        return _HBA1C[pair]
    (unit, remarks), (target, others) = _annotated(unit), _annotated(target)
    if remarks != others or not (first := _parsed(unit)) or not (second := _parsed(target)):
        return UNKNOWN
    try:
        share = "%" in pair and "mol" not in "".join(pair)
        if _kinds(first[1]) != _kinds(second[1]) and not share:
            return UNKNOWN
        zero, many = (
            _registry().Quantity(x * first[0], first[1]).to(second[1]).magnitude / second[0]
            for x in (0.0, 1e6)
        )
    except (pint.PintError, ValueError, ArithmeticError):
        return UNKNOWN
    return float(f"{(many - zero) / 1e6:.13g}"), float(f"{zero:.13g}")
