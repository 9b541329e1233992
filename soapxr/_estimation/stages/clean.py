"""Stage 3: filter and transform everyone's rows, and look for patterns in what was excluded."""

from functools import partial
from typing import NamedTuple

from soapxr._core.block import Block
from soapxr._core.follow_up import FollowUp
from soapxr._engine.graph import Blocks
from soapxr._estimation.stages.select import Run
from soapxr._estimation.stages.survey import Survey
from soapxr._outliers.clusters import ExclusionCluster, find_clusters
from soapxr._outliers.detector import Reason
from soapxr._outliers.row_filter import SharedExtremes
from soapxr._outliers.tally import Tally, tallied
from soapxr._types import Array

MOST_SHARED_EXTREMES = 12  # each further one would have the choices made again


class Cleaning(NamedTuple):
    tally: Tally
    clusters: list[ExclusionCluster]
    real_extremes: tuple[SharedExtremes, ...]  # all that must be kept, if some were not
    follow_up: FollowUp
    reasons: Array  # for each row of the survey's sample
    sample: Block  # what is kept of that, on the fit's scale


def clean(blocks: Blocks, survey: Survey, run: Run) -> Cleaning:
    """One pass. Later ones see only the rows that are kept."""
    overview, row_filter = survey.overview, run.row_filter
    grid, reasons = (
        FollowUp.grid(overview.sample, survey.domain),
        row_filter.reasons(overview.sample),
    )
    tally = blocks.prepare(partial(tallied, row_filter, grid), row_filter.kept, Tally.merge)
    design, scale = survey.coding.design, survey.time_scale
    clusters = find_clusters(row_filter, tally, overview, reasons, design, scale)
    room = len(row_filter.shared_extremes) < MOST_SHARED_EXTREMES
    real = tuple(cluster.shared for cluster in clusters if cluster.real and room)
    return Cleaning(
        tally,
        clusters,
        real and row_filter.shared_extremes + real,
        FollowUp(grid, tally.started, tally.ended),
        reasons,
        row_filter.kept(overview.sample, reasons == Reason.KEPT).filled(),
    )
