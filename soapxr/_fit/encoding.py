"""Parts of models and checkpoints as plain JSON, and back.

The keys in quotes belong to the file formats and never change. The Python names beside them may.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from soapxr._blocks.carried import Carrying
from soapxr._blocks.outliers import Judge
from soapxr._blocks.screen import Excursion, Group, Screen
from soapxr._cohort.design import Covariate, Design
from soapxr._cohort.timescale import TimeScale
from soapxr._updates.basis import Basis
from soapxr._updates.specification import Residual, Specification
from soapxr._updates.transform import NO_TRANSFORM, TRANSFORMS


def plain(thing: Any) -> Any:
    """Infinities and NaN become text, which `float` reads back; JSON has no numbers for them."""
    if isinstance(thing, dict):
        return {name: plain(part) for name, part in thing.items()}
    if isinstance(thing, np.ndarray | np.generic):
        return plain(thing.tolist())
    if type(thing) in (list, tuple):
        return [plain(part) for part in thing]
    return str(thing) if isinstance(thing, float) and not math.isfinite(thing) else thing


class Codec(NamedTuple):
    read: Callable[[Any], Any] = lambda saved: saved
    write: Callable[[Any], Any] = plain


def record(build: Callable[..., Any], **fields: str | tuple[str, Codec]) -> Codec:
    """Each attribute has a key, and a codec unless it is plain JSON.

    A key that is null, or that an earlier format lacks, leaves `build` its default.
    """
    table = [(name, *((f, Codec()) if isinstance(f, str) else f)) for name, f in fields.items()]
    return Codec(
        lambda saved: build(
            **{name: c.read(saved[key]) for name, key, c in table if saved.get(key) is not None}
        ),
        lambda thing: {
            key: None if (part := getattr(thing, name)) is None else c.write(part)
            for name, key, c in table
        },
    )


def tuple_of(item: Codec) -> Codec:
    return Codec(lambda saved: tuple(map(item.read, saved)), lambda xs: list(map(item.write, xs)))


NUMBER, ARRAY, TUPLE = Codec(float), Codec(np.array), Codec(tuple)
NUMBERS = tuple_of(NUMBER)
TRANSFORM = Codec(TRANSFORMS.get, attrgetter("name"))
TIME_SCALE = record(
    TimeScale,
    calendar="calendar",
    utc="utc",
    unit="unit",
    origin="origin",
    source_unit="source_unit",
)
BASIS = record(Basis, breaks="breaks", support=("support", NUMBERS), scale="scale")
RESIDUAL = record(Residual, noise="noise", variances=("variances", TUPLE), ranges=("ranges", TUPLE))
SPECIFICATION = record(
    Specification, basis=("basis", BASIS), curves=("curves", ARRAY), residual=("residual", RESIDUAL)
)
_COVARIATE = record(
    partial(Covariate, levels=None),
    name="name",
    levels=("levels", TUPLE),
    centre=("centre", TUPLE),
    spread=("spread", TUPLE),
)
DESIGN = record(
    Design,
    covariates=("covariates", tuple_of(_COVARIATE)),
    weights="weights",
    weight_unit="weight_unit",
)
_DETECTOR = record(
    partial(Judge, transform=NO_TRANSFORM, persistence=None),
    spec=("spec", SPECIFICATION),
    transform=("transform", TRANSFORM),
    least=("least", NUMBER),
    far="far",
    cut="cut",
    persistence="persistence",
)
_SHARED_EXTREMES = record(
    Excursion,
    group=("group", record(Group, name="name", direction=("direction", TUPLE), cut="cut")),
    times=("times", NUMBERS),
    values=("values", NUMBERS),
    place="place",
    n_subjects="n_subjects",
    certain="certain",
)
_LOCF = record(Carrying, decimals=("decimals", TUPLE), tails=("tails", TUPLE))
_OFFSET = Codec(
    lambda saved: (BASIS.read(saved[0]), np.array(saved[1])),
    lambda offset: [BASIS.write(offset[0]), plain(offset[1])],
)
ROW_FILTER = record(
    Screen,
    transform=("transform", TRANSFORM),
    bounds=("bounds", NUMBERS),
    copies="copies",
    carried="carried",
    limits=("limits", NUMBERS),
    fixed=("fixed", tuple_of(NUMBERS)),
    window=("window", NUMBERS),
    judge=("judge", _DETECTOR),
    carrying=("carrying", _LOCF),
    excursions=("excursions", tuple_of(_SHARED_EXTREMES)),
    effects=("effects", _OFFSET),
)
