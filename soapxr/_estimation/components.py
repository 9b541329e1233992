"""Which components a shrinkage fit reports."""

from soapxr._core.estimate import Estimate
from soapxr._core.expansion import Covariance
from soapxr._core.notes import Note
from soapxr._estimation.options import Options
from soapxr._estimation.stages.select import Run

ENOUGH_HELD = 0.9  # of the true curves' variance, where subjects are seen; less gets a note


def reported_components(
    run: Run, estimate: Estimate, rank: int, domain: tuple[float, float], options: Options
) -> tuple[Estimate, list[Note]]:
    """A number that was given is kept. Otherwise they hold the covariates' effects too."""
    covariance, given = Covariance(run.basis, estimate, domain), options.n_components
    count = given if isinstance(given, int) else rank  # a refined mean may have added one
    span = estimate.components[:, :count]
    if estimate.residual.n_serial:
        # Components whose smoothing the user chose stay as they are.
        kept = span @ estimate.mean[:count, None] if options.smoothing == "auto" else span
        span = covariance.leading(count, options.max_components if given == "auto" else 0, kept)
    if run.effects is not None and not isinstance(given, int):
        span = covariance.widened(span, run.effects)
    found = covariance.expansion(span)
    held = covariance.share_held(found.components) if estimate.residual.n_serial else 1.0
    if held >= ENOUGH_HELD:
        return found, []
    subject = "The one component holds" if found.rank == 1 else f"The {found.rank} components hold"
    note = Note(
        "few_components",
        f"{subject} only {max(held, 0):.0%} of the variance of subjects' true curves. Scores and "
        "serial=False miss the rest, which the default curves follow.",
    )
    return found, [note]
