"""What the subcommands write: checks before the work, and tables, plots and reports."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from soapxr._cli.export import as_text, check_output, export
from soapxr._cli.wording import with_flags
from soapxr._errors import SoapError
from soapxr._input.spec import as_list
from soapxr._storage.replacing import check_target, replacing

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def check_outputs(
    inputs: Sequence[str],
    reading: dict[str, Any],
    overwrite: bool,
    *tables: str | None,
    **others: str | None,
) -> None:
    """Now, and not after an hour's work. `others` are a model, a plot and a report."""
    inputs = [*inputs, *as_list(reading.get("subject_table")), *as_list(reading.get("person"))]
    for path in filter(None, [*tables, *others.values()]):
        if os.path.realpath(path) in map(os.path.realpath, inputs):
            raise SoapError(f"{path} is also an input, or another output. Choose another path.")
        inputs.append(path)
    for path in filter(None, tables):
        check_output(path, overwrite)
    for kind, own in others.items():
        if own:
            check_target(own, overwrite, kind, store=kind == "model")
    if (plot := others.get("plot")) and Path(plot).suffix.lower() not in _PICTURES:
        raise SoapError(f"--plot must end in .png, .pdf, .svg or .jpg, not {plot!r}.")


def given_out(result: xr.Dataset, out: str | None, overwrite: bool) -> str:
    if out is None:
        return as_text(result)
    export(result, out, overwrite)
    return wrote(out)


def wrote(*paths: str | None) -> str:
    return f"Wrote {' and '.join(filter(None, paths))}" if any(paths) else ""


def lines(*texts: str) -> str:
    return "\n".join(filter(None, texts))


def save_plot(draw: Callable[[], Any], path: str, overwrite: bool) -> None:
    import matplotlib

    matplotlib.use("Agg")
    with replacing(path, overwrite, "plot", store=False) as draft, draft.open("wb") as file:
        np.ravel(draw())[0].figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def write_report(
    model: Any,
    ds: xr.Dataset,
    path: str,
    overwrite: bool,
    individuals: bool,
    seed: int,
    command: str,
    **additions: Any,
) -> None:
    from soapxr._report.page import render

    page = render(
        model,
        ds,
        individuals,
        None,
        seed,
        **additions,
        command=command,
        reworded=lambda note: with_flags(note).replace("`", ""),
    )
    with replacing(path, overwrite, "report", store=False) as draft, draft.open("wb") as file:
        file.write(page)


def with_scale(result: xr.Dataset) -> xr.Dataset:
    return result if "scale" in result.coords else result.assign_coords(scale=result.attrs["scale"])
