"""A fitted joint model of curves and events. None of it is any one subject's data."""

from typing import NamedTuple

import numpy as np

from soapxr._core.checks import Check
from soapxr._core.notes import Note
from soapxr._core.own_variances import Mixture
from soapxr._survival.baseline import Baseline
from soapxr._survival.departures import Departures, Layout
from soapxr._survival.features import Latents
from soapxr._survival.likelihood import Parameters
from soapxr._survival.outcome import Outcome
from soapxr._types import Array


class Agreement(NamedTuple):
    """Of risks with the events of the fitted cohort, in groups of rising risk."""

    window: Array = np.zeros(0)  # the landmark and its horizon's end; empty with too few events
    predicted: Array = np.zeros((0, 0))  # (cause, group)
    observed: Array = np.zeros((0, 0))
    error: Array = np.zeros((0, 0))  # the standard error of that


class JointFit(NamedTuple):
    outcome: Outcome
    latents: Latents
    baseline: Baseline
    departures: Departures
    parameters: Parameters
    covariance: Array  # of the parameters
    df: float  # of its t quantiles
    counts: Array  # subjects without an event, and with each cause
    typical: Array  # (variable, 3): a low true value, the median and a high one; standardised
    agreement: Agreement = Agreement()
    checks: tuple[tuple[Check, ...], ...] = ()  # by cause
    notes: tuple[Note, ...] = ()
    shape: str = "linear"  # as it was asked for
    mixtures: tuple[Mixture, ...] = ()  # of the whitened latents, if those are not normal

    @property
    def layout(self) -> Layout:
        return Layout(self.parameters, self.baseline, self.departures)
