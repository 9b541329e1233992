"""The keys of latent classes in a model store."""

from typing import Any

import numpy as np

from soapxr._classes.directions import Directions
from soapxr._classes.fit import LatentClasses
from soapxr._classes.mixture import Mixture
from soapxr._classes.odds import Uncertainty
from soapxr._classes.predictors import Predictors
from soapxr._core.notes import Note
from soapxr._covariates.design import Covariate
from soapxr._formats import codecs
from soapxr._types import Array

PREFIX = "groups."
SHARED = ("shared_serial", "shared_noise")  # only where the variables' errors are correlated


def write_classes(classes: LatentClasses) -> tuple[dict[str, Any], dict[str, Array]]:
    """Their settings and their arrays."""
    directions, mixture = classes.directions, classes.mixture
    settings = {
        "subjects": classes.n_subjects,
        "notes": codecs.write(classes.notes),
        "predictors": codecs.write(mixture.predictors.covariates),
        "predictor_columns": list(mixture.predictors.columns),
    }
    arrays: dict[str, Any] = {
        "turn": directions.rotation,
        "extra": directions.extra,
        "serial": directions.serial,
        "shares": mixture.shares,
        "means": mixture.means,
        "root": mixture.roots,
        "freedom": mixture.df,
        "log_scales": mixture.log_scales,
        "effects": mixture.effects,
        "slopes": mixture.slopes,
        "population_shares": classes.shares,
        "odds_errors": classes.uncertainty.errors,
        "odds_freedom": classes.uncertainty.df,
        "separation": classes.separation,
        "certainty": classes.certainty,
        "followed": classes.followed,
        "compared": classes.compared,
        "centre": classes.centre,
        "beyond": classes.beyond,
    }
    if directions.shared_noise.size:
        arrays |= zip(SHARED, (directions.shared_serial, directions.shared_noise), strict=True)
    return settings, {PREFIX + key: np.atleast_1d(each) for key, each in arrays.items()}


def read_classes(settings: dict[str, Any], arrays: dict[str, Array]) -> LatentClasses:
    own = {k.removeprefix(PREFIX): each for k, each in arrays.items() if k.startswith(PREFIX)}
    if "slopes" not in own:
        own |= _from_format_5(own)
    predictors = Predictors(
        codecs.read(tuple[Covariate, ...], settings.get("predictors", [])),
        tuple(settings.get("predictor_columns", [])),
    )
    return LatentClasses(
        Directions(
            own["turn"],
            own["means"].shape[1],
            own["extra"],
            own["serial"],
            *(own[key] for key in SHARED if key in own),
        ),
        Mixture(
            own["shares"],
            own["means"],
            own["root"],
            own["freedom"].item(),
            own["log_scales"],
            own["effects"],
            own["slopes"],
            predictors,
        ),
        own["population_shares"],
        Uncertainty(own["odds_errors"], own["odds_freedom"]),
        settings["subjects"],
        own["separation"].item(),
        own["certainty"],
        own["followed"],
        own["compared"],
        codecs.read(tuple[Note, ...], settings["notes"]),
        own["centre"],
        own["beyond"],
    )


def _from_format_5(own: dict[str, Array]) -> dict[str, Array]:
    """Formats 3 to 5 have one spread, no predictors, and the model's effects and serial terms."""
    count, size = own["means"].shape
    return {
        "serial": np.zeros((size, 0)),
        "root": own["root"][None],
        "log_scales": np.zeros(0),
        "effects": np.zeros((0, size)),
        "slopes": np.zeros((count, 0)),
        "population_shares": own["shares"],
        "centre": np.zeros(0),
        "beyond": np.zeros((1, 2)),
        "odds_errors": np.zeros((count - 1, 0)),
        "odds_freedom": np.zeros((count - 1, 0)),
        "compared": np.pad(own["compared"], [(0, 0), (0, 1)]),
    }
