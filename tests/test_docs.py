"""The manual's code, the examples and the benchmark script all run."""

import io
import re
import runpy
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

import pytest
from click.testing import CliRunner

import soapxr
import soapxr.sklearn
from soapxr._cli.arguments import main
from soapxr._plots.survival import SurvivalPlots

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.M | re.S)
# An entry of the built reference: its full name, and how its description begins.
ENTRY = re.compile(r'<dt class="sig sig-object py" id="([^"]+)">.*?</dt>\s*<dd>(.{3})', re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in re.findall(r"^\$ soapxr (.*)", code, re.M):
            result = CliRunner().invoke(main, line)
            assert result.exit_code == 0, result.output


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The reference pages alone, built in a process of their own as conf.py changes its state."""
    folder = tmp_path_factory.mktemp("site")
    line = [sys.executable, "-m", "sphinx", "-D", "include_patterns=index.md,reference/*"]
    line += ["-D", "nb_execution_mode=off", ROOT / "docs", folder / "html"]
    result = subprocess.run(line, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return "".join(page.read_text("utf-8") for page in folder.glob("html/reference/*.html"))


def test_the_reference_names_everything_public(site, cohort, model):
    """Each name has an entry of its own, under its owner, and the entry has a description."""
    joint = cohort.soap.fit(["value"])
    owners = {
        "soapxr.SoapModel": model,
        "soapxr.JointModel": joint,
        "soapxr.Subgroups": model.subgroups(cohort, 1),
        "ds.soap": cohort.soap,
        "ds.soap.plot": cohort.soap.plot,
        "model.plot": model.plot,
        "joint.plot": joint.plot,
        "soapxr.Survival": soapxr.Survival,
        "survival.plot": SurvivalPlots,
    }
    public = {
        f"{owner}.{name}"
        for owner, thing in owners.items()
        for name in dir(thing)
        if not name.startswith("_")
    }
    for module in (soapxr, soapxr.datasets, soapxr.sklearn):
        public |= {f"{module.__name__}.{name}" for name in module.__all__}
    public |= {
        f"soapxr.sklearn.SoapTransformer.{name}"
        for name in vars(soapxr.sklearn.SoapTransformer)
        if not name.startswith("_")
    }
    public -= {"soapxr.datasets", "ds.soap.plot"}  # namespaces, whose members have the entries
    described = {name for name, text in ENTRY.findall(site) if text == "<p>"}
    assert sorted(public - described) == []


def test_the_equations_are_numbered_as_the_code_cites_them():
    pages = re.findall(r"^methods/\S+", (ROOT / "docs/method.md").read_text(), re.M)
    text = "".join((ROOT / f"docs/{page}.md").read_text() for page in pages)
    tags = re.findall(r"\\tag\{(\d+)\}", text)
    assert tags == [str(number) for number in range(1, len(tags) + 1)]
    code = "".join(path.read_text() for path in (ROOT / "soapxr").rglob("*.py"))
    assert set(re.findall(r"equations? (?:\d+ (?:and|to) )?(\d+)", code, re.I)) <= set(tags)
    for page in re.findall(r"docs/\S+?\.md", code):
        assert (ROOT / page).exists(), page


def output_of(script, *arguments, cwd):
    """Run in this process, which has soapxr loaded already."""
    with (
        chdir(cwd),
        mock.patch.object(sys, "argv", [script, *map(str, arguments)]),
        warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning),
        redirect_stdout(io.StringIO()) as output,
    ):
        runpy.run_path(str(ROOT / script), run_name="__main__")
    return output.getvalue()


def output_of_process(script, *arguments, cwd):
    """For scripts that start processes of their own."""
    line = [sys.executable, ROOT / script, *map(str, arguments)]
    result = subprocess.run(line, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_demo(tmp_path):
    assert "312 subjects" in output_of("examples/demo.py", cwd=tmp_path)
    assert (tmp_path / "output/pbc.png").stat().st_size > 20_000


def test_cluster_example(tmp_path):
    assert "20,000 subjects" in output_of_process(
        "examples/cluster.py", "--subjects", 20_000, cwd=tmp_path
    )


def test_trial_example(tmp_path):
    output = output_of("examples/pbc_trial.py", cwd=tmp_path)
    alone, jointly = (
        float(re.search(rf"{name}: (\S+)", output)[1]) for name in ("alone", "jointly")
    )
    assert jointly < 0.9 * alone
    assert "arm[drug]: p" in output


def test_draws_example(tmp_path):
    output = output_of("examples/pbc_draws.py", cwd=tmp_path)
    curves, draws = re.findall(r"standard error (\S+)\)", output)[:2]
    assert float(curves) < float(draws)


def test_outcome_example(tmp_path):
    found = re.search(r"trajectory: +(\S+)", output_of("examples/pbc_outcome.py", cwd=tmp_path))
    assert float(found[1]) > 0.8


def test_intensive_care_example(reference, tmp_path):
    output = output_of(
        "examples/intensive_care.py", reference / "icu/measurements.parquet", cwd=tmp_path
    )
    assert "Excluded as outliers" in output
    assert (tmp_path / "output/intensive_care.png").exists()


def test_paper_examples(reference, tmp_path):
    quick = ["--splits", 2, "--cv-folds", 2]
    assert "pace" in output_of("examples/paper_cd4.py", reference / "cd4.csv", *quick, cwd=tmp_path)
    assert len(list(tmp_path.glob("output/*.png"))) == 2
    components = reference / "simulation_components.csv"
    assert "IMSE" in output_of(
        "examples/paper_simulation.py", components, "--runs", 1, cwd=tmp_path
    )


def test_benchmark_script(tmp_path):
    table = output_of("benchmarks/run.py", "graph", "--million", 1000, cwd=tmp_path)
    assert "tasks" in table


@pytest.mark.skipif(sys.platform != "linux", reason="memory is measured through /proc")
def test_benchmark_script_measures_memory(tmp_path):
    table = output_of_process("benchmarks/run.py", "huge", "--million", 300, cwd=tmp_path)
    assert "3 components, error" in table
