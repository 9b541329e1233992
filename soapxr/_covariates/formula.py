"""From the text of a formula to its terms. formulaic only parses it, and evaluates nothing."""

import ast
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from soapxr._covariates.expressions import dotted, parsed, syntax_of
from soapxr._covariates.terms import EXPANSIONS, Factor, Term
from soapxr._errors import SoapError

LONGEST, MOST_EXPANDED, MOST_FACTORS, MOST_COLUMNS = 2000, 5000, 4, 20
# const(x) is read as the product of a marker and (x), so that it may hold any part of a formula.
MARKED = re.compile(r"`[^`]*`|(?<![\w.])(const|within)\s*\(")
CONST, WITHIN = "_const_", "_within_"


class Formula(NamedTuple):
    terms: tuple[Term, ...]  # without what is learnt from a cohort
    categorical: tuple[str, ...]  # the covariates that C() names

    @property
    def names(self) -> list[str]:
        every = (name for term in self.terms for each in term.factors for name in each.names)
        return list(dict.fromkeys(every))


NO_FORMULA = Formula((), ())


def read_formula(text: object) -> Formula:
    if not isinstance(text, str) or len(text) > LONGEST:
        raise SoapError(
            f"formula must be text of at most {LONGEST:,} characters, such as 'arm + age'."
        )
    terms, categorical = dict[frozenset[Factor], Term](), list[str]()
    for written in _products(text):
        own = [each for each in written if each.expr not in (CONST, WITHIN)]
        factors = tuple(dict.fromkeys(_factor(each, categorical) for each in own))
        marks = {each.expr for each in written}
        term = Term(factors, CONST in marks, role="within" * (WITHIN in marks))
        if not 0 < len(factors) <= MOST_FACTORS:
            raise SoapError(f"The term {term.name} must have 1 to {MOST_FACTORS} factors.")
        if (other := terms.setdefault(frozenset(factors), term)).name != term.name:
            raise SoapError(f"The formula has both {other.name} and {term.name}. Keep one of them.")
    if not terms:
        raise SoapError(
            f"The formula {text!r} has no terms. Leave it out to fit without covariates."
        )
    return Formula(tuple(terms.values()), tuple(categorical))


def _products(text: str) -> list[Any]:
    """Each term's factors, as formulaic gives them."""
    from formulaic.parser import DefaultFormulaParser

    plain = re.sub(r"`[^`]*`", "x", text).strip().removeprefix("~")
    if "~" in plain or "|" in plain:
        raise SoapError(
            "A formula lists only the covariates, such as 'arm * sex + const(site)'. The variable "
            "is fit's first argument. Time and each subject's own curve are always included."
        )
    if re.search(r"(?<![\w.)])\.(?![\w.])", plain):
        raise SoapError("A formula cannot use . for all other columns. Name each covariate.")
    marked = MARKED.sub(lambda found: f"_{found[1]}_:(" if found[1] else found[0], text)
    parser = DefaultFormulaParser(include_intercept=False)
    try:
        if (tree := parser.get_ast(marked)) is None:
            return []
        _size(tree)
        terms: Any = parser.get_terms(marked)
        return [each.factors for each in terms.root if str(each) != "1"]
    except SoapError:
        raise
    except Exception as error:  # Python's own parser lies below, and fails in many ways
        cause = (str(error).splitlines() or [""])[0][:200]
        raise SoapError(f"The formula {text!r} cannot be read: {cause}") from None


def _size(node: Any) -> float:
    """At least its number of terms, which is checked before formulaic multiplies them out."""
    if not hasattr(node, "operator"):
        return 1
    sizes, sign = [_size(each) for each in node.args], node.operator.symbol
    if sign == "-" and getattr(node.args[-1], "token", "") == "1":
        raise SoapError("A formula cannot remove the mean curve. Leave out its 0 or -1.")
    if sign in ("**", "^"):
        size = max(sizes[0], 2) ** min(float(node.args[1].token), 64)
    else:
        size = sum(sizes) if sign in "+-~" else sizes[0] * sizes[1] + sum(sizes) * (sign != ":")
    if size > MOST_EXPANDED:
        raise SoapError("The formula multiplies out to far too many terms.")
    return float(size)


def _factor(written: Any, categorical: list[str]) -> Factor:
    if written.eval_method.name == "LOOKUP":
        return Factor(written.expr)
    text, node = written.expr, syntax_of(written.expr)
    function = dotted(node.func) if isinstance(node, ast.Call) else ""
    function = {"ns": "cr", "factor": "C"}.get(function, function)  # their names in R
    if not isinstance(node, ast.Call) or function not in ("C", *EXPANSIONS):
        factor = Factor(text, text)
    elif function == "C":
        if len(node.args) != 1 or node.keywords or not (name := dotted(node.args[0])):
            raise SoapError(
                f"In {text}, C takes one name. A reader's categories= orders its levels."
            )
        categorical.append(name)
        return Factor(name)
    else:
        factor = _expanded(text, function, node)
    if not factor.names:
        raise SoapError(f"In the formula, {text} names no covariate.")
    return factor


def _expanded(text: str, function: str, call: ast.Call) -> Factor:
    word, least = "degree" if function == "poly" else "df", EXPANSIONS[function]
    match [*call.args, *(each.value for each in call.keywords)]:
        case [argument, ast.Constant(value=int(size))] if (
            call.args
            and all(each.arg == word for each in call.keywords)
            and least <= size <= MOST_COLUMNS
        ):
            for node in ast.walk(argument):
                if isinstance(node, ast.Name) and not node.id.isidentifier():
                    node.id = f"`{node.id}`"
            parsed(expression := ast.unparse(argument))
            return Factor(text, expression, None, function, size)
    raise SoapError(
        f"Write {text} as {function}(x, {word}=n), with n from {least} to {MOST_COLUMNS}."
    )


def with_margins(terms: tuple[Term, ...], categorical: Collection[str]) -> list[Term]:
    """With the lower terms that R's coding of an interaction's levels implies; simplest first.

    The model is then the same whichever level is the reference.
    """
    found, waiting = {frozenset(each.factors): each for each in terms}, list(terms)
    while waiting:
        term = waiting.pop()
        for factor in (each for each in term.factors if each.label in categorical):
            if not (rest := tuple(each for each in term.factors if each != factor)):
                continue
            if frozenset(rest) not in found:
                waiting.append(found.setdefault(frozenset(rest), term._replace(factors=rest)))
            if (margin := found[frozenset(rest)]).constant > term.constant:
                raise SoapError(
                    f"{term.name} varies over time but {margin.name} does not, so the model would "
                    f"depend on the reference level of {factor.label}. Give both const(), or "
                    "neither."
                )
    for term in found.values():
        for each in term.factors:
            if each.label in categorical and frozenset([each]) not in found:
                raise SoapError(
                    f"Without {each.label} itself, {term.name} makes its levels equal where the "
                    f"numbers are 0. Add {each.label} to the formula, or write * in place of :."
                )
    return sorted(found.values(), key=lambda each: len(each.factors))
