"""What the stages of a fit need of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.passes import Reducer
from soapxr._estimation.candidates import Candidate
from soapxr._estimation.options import Options
from soapxr._estimation.search import Search
from soapxr._estimation.state import State
from soapxr._types import Array


class EstimatorResult(NamedTuple):
    """What an estimator leaves, with components orthonormal over the domain and in their order."""

    estimate: Estimate  # the moments behind bands and intervals
    score_mean: Array  # these two by the method's own definition
    noise: float
    smoothing: Array
    curve_covariance: Array
    df: float  # the effective number of parameters
    n_subjects: float  # with weights, Kish's effective number
    domain: tuple[float, float] | None = None
    noise_uncertainty: float = 0.0  # the sampling variance of the log of the noise variance
    unreported: int = 0  # the last components, which only keep intervals honest


class Estimator(ABC):
    name: ClassVar[str]
    filters_rows: ClassVar[bool]  # whether it leaves any value out
    shrinks: ClassVar[bool]  # whether its curves are the best linear predictions
    progress: ClassVar[str]  # what a state's distance measures

    @abstractmethod
    def choose(self, search: Search, sample: Block) -> Candidate:
        """A fit of the sample. The search has that sample without its outliers."""

    @abstractmethod
    def iterate(
        self, reduce: Reducer, sample: Block, basis: Basis, state: State, tolerance: float
    ) -> Iterator[tuple[State, Any]]:
        """The state after every pass, with a detail for `conclude`."""

    @abstractmethod
    def can_resume(self, basis: Basis, state: State) -> bool:
        """Whether a state that was read from a file could be one of its own."""

    @abstractmethod
    def conclude(
        self,
        reduce: Reducer,
        sample: Block,
        basis: Basis,
        state: State,
        detail: Any,
        domain: tuple[float, float],
        options: Options,
    ) -> EstimatorResult: ...

    @abstractmethod
    def scores(
        self, linear: Array, block: Block, basis: Basis, estimate: Estimate, mean: Array, rule: str
    ) -> Array:
        """Each subject's scores, given their best `linear` prediction and the outcome's `mean`."""

    def prediction(
        self, best: Callable[[], Array], expanded: Callable[[], Array], serial: bool = True
    ) -> Array:
        """The method's pick between the best estimate, and scores times components."""
        return best() if serial and self.shrinks else expanded()
