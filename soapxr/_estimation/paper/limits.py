"""What least squares cannot do, whether it fits the model or only makes one of the choices."""

import numpy as np

from soapxr._errors import SoapError
from soapxr._estimation.options import Options

USES = {"method": "least_squares", "smoothing": "cv", "n_components": "aic"}
NO_CENSORING = (
    "{} rests on least squares, which cannot take censored values, and {} has some. Use the "
    "default."
)


def check_options(options: Options, several: bool) -> None:
    if options.weights and options.smoothing == "cv":
        raise SoapError("smoothing='cv' is a least-squares procedure, and takes no weights.")
    if options.method != "least_squares":
        if options.score_rule == "literal":
            raise SoapError("score_rule applies to method='least_squares' only.")
    elif np.isfinite(options.detection_limits).any():
        raise SoapError("method='least_squares' takes no detection_limits. Use the default.")
    elif options.covariates or options.formula or options.weights or options.cluster:
        raise SoapError("method='least_squares' takes no covariates or weights, and no cluster.")
    elif not isinstance(options.variance, str):
        raise SoapError("method='least_squares' has one variance for everyone.")
    elif several:
        raise SoapError("method='least_squares' fits one variable at a time.")


def check_takes_censoring(options: Options, variable: str) -> None:
    for name, word in USES.items():
        if getattr(options, name) == word:
            raise SoapError(NO_CENSORING.format(f"{name}={word!r}", variable))
