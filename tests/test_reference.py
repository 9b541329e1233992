"""Every public call documents its parameters and its result, and has useful types."""

import inspect
import pydoc
import subprocess
import sys
from typing import get_args

import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import validate

import soapxr
import soapxr.sklearn
from soapxr._api.accessor import SoapAccessor
from soapxr._cohort.timescale import NANOSECONDS
from soapxr._core.transform import TRANSFORMS
from soapxr._input.spec import ReadOptions
from soapxr._plots.cohort import CohortPlots
from soapxr._plots.joint import JointPlots
from soapxr._plots.model import ModelPlots
from soapxr._plots.survival import SurvivalPlots
from soapxr._types import TimeUnit, TransformName

SECTIONS = {"GL06", "GL07", "GL08", "SS01"}  # known, in order, and with a summary
PARAMETERS = {"PR01", "PR02", "PR03", "PR04", "PR07", "PR10"}
RETURNS = {"RT01", "RT03"}
NAMESPACES = [SoapAccessor, CohortPlots, ModelPlots, JointPlots, SurvivalPlots]
# Users get these from soapxr, and never call their constructors.
NOT_CONSTRUCTED = {"SoapModel", "JointModel", "Subgroups", "Survival"}
NOT_CONSTRUCTED |= {namespace.__name__ for namespace in NAMESPACES[1:]}


def public_objects():
    modules = soapxr, soapxr.datasets, soapxr.sklearn
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    for thing in filter(callable, [*exported, *NAMESPACES]):
        yield thing.__name__, thing
        for name, member in inspect.getmembers(thing) if inspect.isclass(thing) else []:
            module = getattr(getattr(member, "fget", member), "__module__", None) or ""
            if module.startswith("soapxr") and (name == "__call__" or not name.startswith("_")):
                yield f"{thing.__name__}.{name}", member


PUBLIC = dict(public_objects())
READERS = ["from_dataframe", "from_wide", "read_table", "ingest", "read_meds", "read_omop"]


def faults(thing):
    """numpydoc's findings by code. A property needs only a description of its value."""
    checked = SECTIONS | PARAMETERS
    if isinstance(thing, property):
        thing = thing.fget
    elif inspect.isfunction(thing):
        checked |= RETURNS
    elif thing.__name__ in NOT_CONSTRUCTED:
        checked = SECTIONS
    found = validate(get_doc_object(thing))["errors"]
    return {code: message for code, message in found if code in checked}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    assert faults(PUBLIC[name]) == {}
    assert "docs/" not in PUBLIC[name].__doc__


def test_inherited_methods_properties_and_namespaces_are_found():
    some = {"JointModel.mean", "Subgroups.shares", "CohortPlots.__call__", "SoapTransformer.fit"}
    assert some | {"simulate", "SoapAccessor.fit", "DataWarning"} <= set(PUBLIC)


A, B = "a : int\n    First.\n", "b : int\n    Second.\n"
RESULT = "\nReturns\n-------\nint\n"


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        (f"{A}{B}{RESULT}    Sum.", set()),
        (f"{A}{RESULT}    Sum.", {"PR01"}),
        (f"{A}{B}c : int\n    Third.\n{RESULT}    Sum.", {"PR02"}),
        (f"{B}{A}{RESULT}    Sum.", {"PR03"}),
        (f"{A}b : int\n{RESULT}    Sum.", {"PR07"}),
        (f"{A}{B}", {"RT01"}),
        (f"{A}{B}{RESULT}", {"RT03"}),
    ],
)
def test_a_faulty_docstring_is_noticed(text, codes):
    def add(a, b):
        return a + b

    add.__doc__ = f"Add.\n\nParameters\n----------\n{text}"
    assert set(faults(add)) == codes


@pytest.mark.parametrize("reader", [*READERS, "list_variables"])
def test_help_lists_every_option_of_a_reader(reader):
    text = pydoc.render_doc(PUBLIC[reader])
    assert [name for name in ReadOptions.__annotations__ if f" {name} : " not in text] == []


def test_literals_agree_with_the_tables_that_implement_them():
    assert set(get_args(TimeUnit)) == set(NANOSECONDS)
    assert {None, *get_args(TransformName)} == {"auto", *TRANSFORMS}


@pytest.mark.slow
def test_the_types_of_plots_do_not_import_matplotlib():
    program = "import soapxr, sys; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
