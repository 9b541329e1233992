"""Notes keep their codes: in memory, in stores and pickles, and from stores that had none."""

import ast
import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import trials

import soapxr
from soapxr._formats.uncoded_notes import WORDINGS, coded

ROOT = Path(__file__).parents[2]


def codes(thing):
    return [note.code for note in thing.notes]


@pytest.fixture(scope="module")
def skewed():
    ds = trials.labs(0, 0.7)[0]
    ds["a"] = np.exp(ds["a"] / ds["a"].std())
    ds["b"][5] = 1e4
    return ds, ds.soap.fit(["a", "b"], n_components=2)


def test_codes_name_what_was_found_and_are_saved(skewed, tmp_path):
    ds, joint = skewed
    assert "skewed" in codes(joint["a"])
    assert "skewed" not in codes(joint["b"])
    assert {"skewed", "outliers", "confirmed_outliers"} <= set(codes(joint))
    groups = joint["a"].subgroups(ds, 2, max_groups=2)
    assert "may_be_skewness" in codes(groups)
    for thing in (joint, groups):
        thing.save(tmp_path / "m", overwrite=True)
        for again in (soapxr.load_model(tmp_path / "m"), pickle.loads(pickle.dumps(thing))):
            assert (again.notes, codes(again)) == (thing.notes, codes(thing))


def test_a_note_is_a_string_that_can_be_copied_and_pickled(skewed):
    note = skewed[1].notes[0]
    assert note.startswith("a: ")
    assert b"soapxr." not in pickle.dumps(note)
    for again in (copy.deepcopy(note), pickle.loads(pickle.dumps(note))):
        assert (again, again.code) == (str(note), note.code)


def test_notes_of_earlier_formats_get_their_codes():
    stores = [p for p in ROOT.glob("tests/fixtures/v[2-6]/*.zarr") if p.stem != "cohort"]
    saved = [soapxr.load_model(store) for store in stores]
    found = {code for each in saved for code in codes(each) + codes(getattr(each, "model", each))}
    assert {"outliers", "carried_forward", "censored", "changing_covariate"} <= found
    assert "other" not in found
    assert coded("These groups may be skew alone: the values of x").code == "may_be_skewness"
    assert coded("A remark that no release made.").code == "other"


def test_the_manual_lists_every_code():
    made = set(WORDINGS)
    for path in (ROOT / "soapxr").rglob("*.py"):
        if "Note(" in (text := path.read_text()):
            calls = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Call)]
            firsts = [n.args[0] for n in calls if getattr(n.func, "id", "") == "Note"]
            made |= {each.value for each in firsts if isinstance(each, ast.Constant)}
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/notes.md").read_text(), re.M)
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) == made
