"""One run of a subcommand: its flags, the model and cohort that it reads, and its outputs."""

import os
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import click
import numpy as np
import xarray as xr

from soapxr._api.model import Subgroups, Survival, load_model
from soapxr._cli.export import as_text, check_output, export
from soapxr._cli.options import File
from soapxr._cli.sources import account, cohort_for, items_in, parsed, reading_of
from soapxr._cli.wording import with_flags
from soapxr._errors import SoapError
from soapxr._input.files.sql import is_address
from soapxr._input.spec import as_list
from soapxr._storage.replacing import check_target, replacing

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


class Subcommand(click.Command):
    """Its function takes a `Job`, and returns the text to print, if any."""

    def invoke(self, context: click.Context) -> None:
        def show(message: Warning | str, *_: Any) -> None:
            print(f"Warning: {with_flags(str(message))}", file=sys.stderr, flush=True)

        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Consolidated metadata|Failed to open Zarr store with cons"
            )
            warnings.showwarning = show  # type: ignore[assignment]
            try:
                job = Job(context)
                written = " and ".join(job.checked_outputs())
                with _cluster(context.params.get("scheduler")):
                    text = self.callback(job)  # type: ignore[misc]
            except (SoapError, OSError) as error:
                raise click.ClickException(with_flags(str(error))) from error
        click.echo("\n".join(filter(None, [job.account, text, written and f"Wrote {written}"])))


def subcommand(function: Callable[["Job"], str]) -> click.Command:
    # A decorator from click.command keeps the first docstring that it sees, so none is shared.
    return click.command(cls=Subcommand)(function)


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    from distributed import Client

    try:
        # Tried first, since a default client that fails to connect stays the default.
        Client(address, timeout=10, set_as_default=False).close()
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise SoapError(f"Cannot reach a Dask scheduler at {address}: {error}") from error


class Job:
    def __init__(self, context: click.Context) -> None:
        self._context = context
        self.flags = SimpleNamespace(**context.params)
        self.reading = reading_of(self.given(*context.params))  # as the readers take them
        self.account = ""  # of the rows that were read

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the flags that have a value, so that the library's defaults fill in the rest."""
        return {n: v for n, v in self._context.params.items() if n in names and v not in (None, ())}

    def checked_outputs(self) -> list[str]:
        """Now, and not after an hour's work."""
        if self.given("compare") and not self.flags.report:
            raise SoapError("--compare is for --report.")
        files = [
            (path, each.type.kind)
            for each in self._context.command.params
            if isinstance(each.type, File)
            for path in as_list(self._context.params[each.name or ""] or None)
        ]
        taken = {os.path.realpath(path) for path, kind in files if kind == "input"}
        outputs = [(path, kind) for path, kind in files if kind != "input"]
        for path, kind in outputs:
            if os.path.realpath(path) in taken:
                raise SoapError(f"{path} is also an input, or another output. Choose another path.")
            taken.add(os.path.realpath(path))
            if kind == "table":
                check_output(path, self.flags.overwrite)
            elif kind != "checkpoint":
                check_target(
                    path,
                    self.flags.overwrite,
                    kind,
                    store=kind == "model" or (kind == "statistics" and path.endswith(".zarr")),
                )
            if kind == "plot" and PurePath(path).suffix.lower() not in _PICTURES:
                raise SoapError(f"--plot must end in .png, .pdf, .svg or .jpg, not {path!r}.")
        return [path for path, kind in outputs if kind != "checkpoint"]

    @cached_property
    def saved(self) -> Any:
        """What the argument MODEL names, which may be latent classes or a survival model."""
        return load_model(self.flags.model)

    @property
    def model(self) -> Any:
        return self.saved.model if isinstance(self.saved, Subgroups | Survival) else self.saved

    def cohort(self, *further: str, refit: bool = False) -> xr.Dataset:
        """Read as the model needs it, with `further` columns by subject."""
        design = self.model._fitted.design
        columns = [*further, *filter(None, [design.weights, design.cluster] if refit else [])]
        ds = cohort_for(self.model, self.flags.sources, self.flags.value, self.reading, columns)
        self.account = account(ds)
        return ds

    def times(self, text: str | None) -> list[Any] | None:
        """Numbers, dates or the labels of visits."""
        labels = [visit.label for visit in self.model._fitted.time_scale.visits]
        return None if text is None else list(map(parsed, items_in(text, labels)))

    def group(self, entries: Sequence[str], model: Any = None) -> dict[str, Any]:
        """Each is COVARIATE=VALUE, or has a list of values. A level such as 007 stays text."""
        levels = {
            each.name: each.levels for each in (model or self.model)._fitted.design.covariates
        }
        group: dict[str, Any] = {}
        for name, found, text in (entry.partition("=") for entry in entries):
            if not found or name in group:
                raise SoapError(
                    f"A group is COVARIATE=VALUE, once for each covariate, not {name!r}. Separate "
                    "several values by commas."
                )
            items = items_in(text, levels.get(name) or ())
            values = [item.strip() if levels.get(name) else parsed(item) for item in items]
            group[name] = values if len(values) > 1 else values[0]
        return group

    # Each of these writes the output of one flag, if that was given.

    def save(self, fitted: Any) -> None:
        if self.flags.out:
            fitted.save(self.flags.out, overwrite=self.flags.overwrite)

    def table(self, result: xr.Dataset) -> str:
        """Without --out, it is returned as text."""
        if self.flags.out is None:
            return as_text(result)
        export(result, self.flags.out, self.flags.overwrite)
        return ""

    def plot(self, draw: Callable[[], Any]) -> None:
        if not (path := self.flags.plot):
            return
        import matplotlib

        matplotlib.use("Agg")
        figure, overwrite = np.ravel(draw())[0].figure, self.flags.overwrite
        with replacing(path, overwrite, "plot", store=False) as draft, draft.open("wb") as file:
            figure.savefig(file, format=PurePath(path).suffix[1:].lower(), dpi=110)

    def report(self, model: Any, ds: xr.Dataset, **more: Any) -> None:
        if not self.flags.report:
            return
        from soapxr._report.page import render

        def reworded(note: str) -> str:
            return with_flags(note).replace("`", "")

        if (asked := self.flags.compare) is not None:
            more["compare"] = self.group([asked], model) if "=" in asked else asked
        seed, more["command"] = self.given("seed").get("seed", 0), _as_typed(self._context)
        page = render(model, ds, self.flags.individuals, None, seed, reworded=reworded, **more)
        with replacing(self.flags.report, self.flags.overwrite, "report", store=False) as draft:
            draft.write(page)


def _file_name(path: str) -> str:
    return (
        "DATABASE"
        if "://" in path and is_address(path)
        else PurePath(path.split("?")[0] if "://" in path else path).name
    )


def _as_typed(context: click.Context) -> str:
    """The command for a report to quote; without folders and addresses, which may hold secrets."""
    words = ["soapxr", context.command.name or ""]
    for each in sorted(context.command.params, key=lambda each: isinstance(each, click.Option)):
        name = each.name or ""
        typed = context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
        if not typed or name == "scheduler":
            continue
        given, flag = context.params[name], each.opts if isinstance(each, click.Option) else []
        if isinstance(given, bool):
            words += each.opts if given else each.secondary_opts
            continue
        for entry in given if each.multiple else [given]:
            parts = list(map(str, entry if isinstance(entry, tuple) else [entry]))
            if isinstance(each.type, File):
                parts = list(map(_file_name, parts))
            elif name == "tables":
                parts = [f"{p.partition('=')[0]}={_file_name(p.partition('=')[2])}" for p in parts]
            words += flag + parts
    return shlex.join(words)
