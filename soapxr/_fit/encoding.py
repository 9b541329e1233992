"""Parts of models and checkpoints as plain JSON, and back. Field names belong to the formats."""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from soapxr._blocks.carried import Carrying
from soapxr._blocks.outliers import Judge
from soapxr._blocks.screen import Excursion, Group, Screen
from soapxr._cohort.design import Covariate, Design
from soapxr._updates.basis import Basis
from soapxr._updates.specification import Residual, Specification
from soapxr._updates.transform import TRANSFORMS, Transform


def plain(thing: Any) -> Any:
    """Infinities and NaN become text, which `float` reads back; JSON has no numbers for them."""
    if isinstance(thing, Transform):
        return thing.name
    if isinstance(thing, Basis):
        return plain({"breaks": thing.breaks, "support": thing.support, "scale": thing.scale})
    if is_dataclass(thing):
        return plain({field.name: getattr(thing, field.name) for field in fields(thing)})
    if hasattr(thing, "_asdict"):
        return plain(thing._asdict())
    if isinstance(thing, dict):
        return {name: plain(part) for name, part in thing.items()}
    if isinstance(thing, np.ndarray | np.generic):
        return plain(thing.tolist())
    if isinstance(thing, list | tuple):
        return [plain(part) for part in thing]
    return str(thing) if isinstance(thing, float) and not math.isfinite(thing) else thing


def read_pair(pair: Any) -> tuple[float, float]:
    return float(pair[0]), float(pair[1])


def read_basis(saved: dict[str, Any]) -> Basis:
    return Basis(saved["breaks"], read_pair(saved["support"]), saved["scale"])


def read_residual(saved: dict[str, Any]) -> Residual:
    return Residual(saved["noise"], tuple(saved["variances"]), tuple(saved["ranges"]))


def read_specification(saved: dict[str, Any]) -> Specification:
    basis, residual = read_basis(saved["basis"]), read_residual(saved["residual"])
    return Specification(basis, np.array(saved["curves"]), residual)


def read_screen(saved: dict[str, Any]) -> Screen:
    judge = saved["judge"] and Judge(
        read_specification(saved["judge"]["spec"]),
        TRANSFORMS[saved["judge"]["transform"]],
        float(saved["judge"]["least"]),
        saved["judge"]["far"],
        saved["judge"]["cut"],
        saved["judge"].get("persistence"),
    )
    carrying, effects = saved.get("carrying"), saved.get("effects")
    return Screen(
        transform=TRANSFORMS[saved["transform"]],
        bounds=read_pair(saved["bounds"]),
        copies=saved["copies"],
        carried=saved["carried"],
        limits=read_pair(saved["limits"]),
        fixed=tuple(map(read_pair, saved["fixed"])),
        window=read_pair(saved["window"]),
        judge=judge,
        carrying=carrying and Carrying(tuple(carrying["decimals"]), tuple(carrying["tails"])),
        excursions=tuple(map(_read_excursion, saved.get("excursions", ()))),
        effects=effects and (read_basis(effects[0]), np.array(effects[1])),
    )


def _read_excursion(saved: dict[str, Any]) -> Excursion:
    group = Group(saved["group"]["name"], tuple(saved["group"]["direction"]), saved["group"]["cut"])
    times, values = read_pair(saved["times"]), read_pair(saved["values"])
    return Excursion(group, times, values, saved["place"], saved["n_subjects"], saved["certain"])


def read_design(saved: dict[str, Any]) -> Design:
    covariates = tuple(
        Covariate(
            c["name"], c["levels"] and tuple(c["levels"]), tuple(c["centre"]), tuple(c["spread"])
        )
        for c in saved["covariates"]
    )
    return Design(covariates, saved["weights"], saved["weight_unit"])
