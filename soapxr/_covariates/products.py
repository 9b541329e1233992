"""Covariates that the user computed as the product of two others, or as a square.

Holding such a covariate at its average while its parts move would describe nobody.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from soapxr._core.block import Block
from soapxr._covariates.design import Design, Product

SUBJECTS, SPARE = 2000, 10  # the most that are looked at, and the fewest beyond one for each term
EXACT = 1e-5  # of the variance, which allows for rounding


def products(sample: Block, design: Design) -> Iterator[Product]:
    mains = {name: own for name, own in design.mains.items() if name not in design.varying_names}
    owners = {k: name for name, own in mains.items() for k in own}
    numbers = {each.name for each in design.covariates if each.levels is None}
    if len(mains) < 2 or sample.n_subjects < len(owners) + SPARE:
        return
    places = [0, *owners]
    x = np.pad(np.asarray(sample.terms)[:SUBJECTS], [(0, 0), (1, 0)], constant_values=1)
    solver, found = np.linalg.pinv(x[:, places]), set[str]()
    for i, j in combinations_with_replacement(owners, 2):
        z, line = x[:, i] * x[:, j], np.zeros(x.shape[1])
        line[places] = solver @ z
        others = [
            k for k in owners if owners[k] not in (owners[i], owners[j]) and abs(line[k]) > 0.01
        ]
        if len(others) == 1 and np.var(z - x @ line) < EXACT * z.var():
            (k,) = others
            if owners[k] in numbers - found:
                found.add(owners[k])
                slope, line[k] = 1 / line[k], 0
                yield Product(k, i, j, float(slope), tuple((-slope * line).tolist()))
