"""`soapxr compile`, and the cache that it fills."""

import importlib
import subprocess
import sys
import tempfile

import numba
import pytest
from click.testing import CliRunner

from soapxr._cli.arguments import main
from soapxr._kernels import cache, jit

REACHED = """
from soapxr._cli.arguments import main
from soapxr._kernels.jit import every_kernel
main(["compile"], standalone_mode=False)
print([f"{k.__module__}.{k.__name__}" for k in every_kernel() if not k.compiled.signatures])
"""
TINY = """
from soapxr._kernels.jit import kernel
from soapxr._kernels.lanes import LANES

@kernel
def doubled(x):
    return 2 * x
"""


@pytest.mark.slow
def test_the_command_reaches_every_kernel():
    done = subprocess.run([sys.executable, "-c", REACHED], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    said, unreached = done.stdout.splitlines()
    assert unreached == "[]", "Extend _use_everything in soapxr/_cli/compiling.py."
    assert said.startswith(f"{len(jit.every_kernel())} kernels are ready")


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Gives the only kernel of a package in tmp_path, as a new process would find it."""
    (tmp_path / "tiny_kernel.py").write_text(TINY)
    (tmp_path / "lanes.py").write_text("from soapxr._kernels import (\n    simd,\n)\n")
    (tmp_path / "simd.py").write_text("")
    jit.every_kernel()  # the real ones must not take the folder below
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(jit, "_KERNELS", [])
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "shared"))

    def start():
        cache.stamp_of.cache_clear()
        jit._KERNELS.clear()
        sys.modules.pop("tiny_kernel", None)
        return importlib.import_module("tiny_kernel").doubled

    return start


def compiles(kernel):
    assert kernel(2) == 4
    return bool(kernel.compiled.stats.cache_misses)


def forbid_writing(monkeypatch, folder):
    """Numba tries a temporary file. Permissions would not stop root."""
    usual = tempfile.TemporaryFile

    def guarded(*arguments, dir=None, **options):
        if str(dir).startswith(str(folder)):
            raise PermissionError(dir)
        return usual(*arguments, dir=dir, **options)

    monkeypatch.setattr(tempfile, "TemporaryFile", guarded)


def test_a_folder_that_cannot_be_written_is_still_read(started, tmp_path, monkeypatch):
    assert compiles(started())
    forbid_writing(monkeypatch, tmp_path / "shared")
    assert not compiles(started())
    forbid_writing(monkeypatch, "")
    assert not compiles(started())


def test_what_such_a_folder_lacks_is_kept_in_another(started, tmp_path, monkeypatch):
    forbid_writing(monkeypatch, tmp_path / "shared")
    assert compiles(started())
    assert not compiles(started())
    result = CliRunner().invoke(main, "compile")
    assert result.exit_code == 1
    assert f"Cannot write to {tmp_path / 'shared'}" in result.output


def test_only_a_change_to_what_a_kernel_imports_compiles_it_again(started, tmp_path):
    assert compiles(started())
    (tmp_path / "tiny_kernel.py").touch()
    (tmp_path / "unrelated.py").write_text("changed = True")
    assert not compiles(started())
    (tmp_path / "simd.py").write_text("changed = True")
    assert compiles(started())


def test_the_command_fails_if_the_code_was_not_kept(started, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    kernel = started()
    monkeypatch.setattr(kernel.cache.writable, "save_overload", full)
    monkeypatch.setattr("soapxr._cli.compiling._use_everything", lambda: kernel(2))
    result = CliRunner().invoke(main, "compile")
    assert result.exit_code == 1
    assert "No space left" in result.output
