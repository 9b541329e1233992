"""Parts of models and checkpoints as plain JSON, and back.

The keys in quotes belong to the file formats and never change. The Python names beside them may.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.basis import Basis
from soapxr._core.specification import Residual, Specification
from soapxr._core.transform import NO_TRANSFORM, TRANSFORMS
from soapxr._covariates.design import Covariate, Design
from soapxr._covariates.offset import Offset
from soapxr._outliers.detector import OutlierDetector
from soapxr._outliers.locf import LocfRule
from soapxr._outliers.row_filter import Group, RowFilter, SharedExtremes
from soapxr._storage import plain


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
BASIS = record(Basis, breaks="breaks", extent=("support", NUMBERS), scale="scale")
RESIDUAL = record(Residual, noise="noise", variances=("variances", TUPLE), ranges=("ranges", TUPLE))
SPECIFICATION = record(
    Specification, basis=("basis", BASIS), curves=("curves", ARRAY), residual=("residual", RESIDUAL)
)
_COVARIATE = record(
    partial(Covariate, levels=None),
    name="name",
    levels=("levels", TUPLE),
    centre=("centre", TUPLE),
    sd=("spread", TUPLE),
)
DESIGN = record(
    Design,
    covariates=("covariates", tuple_of(_COVARIATE)),
    weights="weights",
    weight_unit="weight_unit",
)
_DETECTOR = record(
    partial(OutlierDetector, transform=NO_TRANSFORM, persistence=None),
    spec=("spec", SPECIFICATION),
    transform=("transform", TRANSFORM),
    least=("least", NUMBER),
    far="far",
    cut="cut",
    persistence="persistence",
)
_SHARED_EXTREMES = record(
    SharedExtremes,
    group=("group", record(Group, name="name", direction=("direction", TUPLE), cut="cut")),
    times=("times", NUMBERS),
    values=("values", NUMBERS),
    place="place",
    n_subjects="n_subjects",
    certain="certain",
)
_LOCF = record(LocfRule, decimals=("decimals", TUPLE), tails=("tails", TUPLE))
_OFFSET = Codec(
    lambda saved: Offset(BASIS.read(saved[0]), np.array(saved[1])),
    lambda offset: [BASIS.write(offset.basis), plain(offset.curves)],
)
ROW_FILTER = record(
    RowFilter,
    transform=("transform", TRANSFORM),
    bounds=("bounds", NUMBERS),
    drops_duplicates="copies",
    drops_locf="carried",
    limits=("limits", NUMBERS),
    fixed=("fixed", tuple_of(NUMBERS)),
    window=("window", NUMBERS),
    detector=("judge", _DETECTOR),
    locf=("carrying", _LOCF),
    shared_extremes=("excursions", tuple_of(_SHARED_EXTREMES)),
    offset=("effects", _OFFSET),
)
