"""The target in formulas. An audit hook fails it if any text is run as code."""

import sys
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from atheris import FuzzedDataProvider as Source

import soapxr
from fuzz.changes import changed_text, pick
from soapxr._covariates.coding import coding_of
from soapxr._covariates.expressions import parsed
from soapxr._covariates.formula import read_formula

EXAMPLES = ["arm * sex + const(`a b`)", "I(age**2) + log(age)", "arm:bs(age, df=4) + arm", "C(age)"]
EXAMPLES += ["(arm + sex + age)**2", "poly(age, 2) + cr(`a b`, 3)", "within(age)", "I(age > 50)"]
EXAMPLES += ["{print(1)}", "I(__import__('os').getpid())", "np.log(age.real)", "arm/sex - arm"]
PIECES = [*"()[]{}`'\".,:;+-*/~|=<>%^@\\ \n\0#", "**", "%in%", "age", "0", "1e999", "df=", "const("]
PIECES += ["lambda:", " for x in ", ":=", "f'{age}'", "_const_", "_quoted_0", "eval(", "I("]
watching = False


def _watch(event: str, arguments: tuple[Any, ...]) -> None:
    """Importing a module runs code too, but from a file."""
    if watching and event == "exec" and not arguments[0].co_filename.endswith(".py"):
        raise AssertionError("A formula ran code.")


@cache
def _cohort() -> xr.Dataset:
    ds, rng = soapxr.datasets.simulate(60).compute(), np.random.default_rng(0)
    own = {"arm": rng.choice(["a", "b"], 60), "sex": rng.choice(["f", "m"], 60)}
    own |= {"age": rng.integers(30, 70, 60), "a b": rng.normal(size=60)}
    ds = ds.assign({name: ("subject", column) for name, column in own.items()})
    ds.soap.fit(formula=EXAMPLES[0])  # so that libraries have made their own classes
    sys.addaudithook(_watch)
    return ds


def formulas(source: Source) -> None:
    global watching
    ds, text = _cohort(), changed_text(source, pick(source, EXAMPLES), PIECES)
    watching = True
    try:
        if source.ConsumeBool():  # as a stored model has it
            found = parsed(text)
            found.value(dict.fromkeys(found.names, np.ones(2)))
        else:
            formula = read_formula(text)
            coding_of(ds, ["value"], formula.names, None, None, False, formula=formula)
    finally:
        watching = False
