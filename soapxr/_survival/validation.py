"""Cross-validation of risks by subject, beside Kaplan-Meier and a Cox model on last values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort.columns import subject_column
from soapxr._cohort.labels import as_labels
from soapxr._cohort.layout import subject_ids
from soapxr._cohort.select import select
from soapxr._core.block import Block
from soapxr._covariates.design import Design
from soapxr._covariates.rare import EVERY_FIT, Cells
from soapxr._engine.load import Loaded
from soapxr._engine.overview import random_order
from soapxr._errors import SoapError, check_integer
from soapxr._prediction.model import FittedModel
from soapxr._survival import scoring
from soapxr._survival.fit import blocks_with
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT, TERMS, Outcome
from soapxr._survival.records import check_records
from soapxr._survival.sample import counted
from soapxr._survival.scoring import GROUPS, AtRisk
from soapxr._survival.summary import up_to
from soapxr._types import Array

PREDICTORS = ["joint", "kaplan_meier", "landmark_cox"]
# From the subjects to fit, to a function of a cohort and a landmark that gives (subject, cause).
Refit = Callable[[xr.Dataset], Callable[[xr.Dataset, float], Array]]


def cross_validate(
    model: FittedModel,
    outcome: Outcome,
    ds: xr.Dataset,
    landmarks: Array,
    horizon: float,
    folds: int | str,
    size: int,
    seed: int,
    refit: Refit,
) -> xr.Dataset:
    """With the dimension `cause` even for one, and without coordinates for it and the landmarks."""
    check_records(ds, outcome, model.fits[0].time_scale)
    ids, strata = (
        subject_ids(ds),
        [c for c in outcome.design.covariates if c.name in outcome.strata],
    )
    cells, chosen = (
        Cells.of_designs(model.fits[0].design, outcome.direct, Design(tuple(strata))),
        ids[random_order(ids, size, seed)],
    )
    ds = select(ds, np.append(chosen, cells.lacking(ds, ds.sel(subject=chosen)))).compute()
    subjects, blocks = blocks_with(model, outcome, ds, size, True).reduce_loaded(_counted, _joined)
    ds, table = ds.isel(subject=subjects), np.asarray(blocks[0].outcome)
    fold_of, causes = _folds(ds, folds, table[:, CAUSE]), len(outcome.causes)
    fold_of = cells.pinned(select(ds, subject_ids(ds)), list(model.variables), fold_of)
    held = fold_of != EVERY_FIT
    fitted = {fold: refit(select(ds, fold_of != fold)) for fold in np.unique(fold_of[held])}
    # The Cox model takes the strata as covariates.
    count = len(outcome.direct.terms) + sum(len(each.sd) for each in strata)
    terms, rows = table[:, TERMS][:, :count], []
    for landmark in landmarks:
        last = np.column_stack(
            [_last_values(f, b, landmark) for f, b in zip(model.fits, blocks, strict=True)]
        )
        at_risk = (
            (table[:, EXIT] > landmark)
            & (table[:, ENTRY] <= landmark)
            & np.isfinite(last).any(axis=1)
        )
        scored = at_risk & held
        everyone = AtRisk(table[:, EXIT] - landmark, table[:, CAUSE].astype(int), blocks[0].weights)
        if len(np.unique(fold_of[scored])) < 2 or everyone.time[scored].max() < horizon:
            when = model.fits[0].time_scale.text(landmark)
            raise SoapError(
                f"Too few subjects have a value by {when} and are followed to its horizon."
            )
        risks = np.zeros((len(PREDICTORS), len(table), causes))
        for fold in np.unique(fold_of[scored]):
            test, train = scored & (fold_of == fold), at_risk & (fold_of != fold)
            usual = np.ma.masked_invalid(last[train]).mean(axis=0).filled(0)
            x, known = (
                np.hstack([np.where(np.isnan(last), usual, last), terms]),
                everyone.take(train),
            )
            risks[0, test] = fitted[fold](select(ds, test), landmark)
            risks[1, test] = scoring.aalen_johansen(known, horizon, causes)
            risks[2, test] = scoring.cox_risks(known, x[train], x[test], horizon, causes)
        rows.append(_scores(everyone.take(scored), risks[:, scored], horizon))
    found = xr.concat(rows, "landmark").transpose("predictor", "landmark", ...)
    return found.assign_coords(predictor=PREDICTORS, group=np.arange(1, GROUPS + 1)).assign_attrs(
        folds=len(fitted)
    )


def _counted(loaded: Loaded) -> tuple[Array, list[Block]]:
    subjects, blocks = counted(loaded)
    return loaded.span.first + subjects, blocks


def _joined(parts: list[tuple[Array, list[Block]]]) -> tuple[Array, list[Block]]:
    subjects, blocks = zip(*parts, strict=True)
    return np.concatenate(subjects), [Block.join(list(own)) for own in zip(*blocks, strict=True)]


def _folds(ds: xr.Dataset, folds: int | str, causes: Array) -> Array:
    """Subjects come in random order, and each cause's are dealt out in turn."""
    if isinstance(folds, str):
        codes, labels = as_labels(np.asarray(subject_column(ds, folds)), most=100)
        if len(labels) < 2 or (codes < 0).any():
            raise SoapError(f"{folds} must give every subject one of 2 to 100 folds.")
        return codes
    return np.argsort(np.argsort(causes, kind="stable")) % check_integer("folds", folds, 2, 100)


def _last_values(fitted: Any, block: Block, landmark: float) -> Array:
    """On the fit's scale, and without its outliers; NaN where there is none."""
    block = up_to(block, landmark)
    block = fitted.row_filter.kept(block, fitted.row_filter.flags(block).weight > 0.5)
    return np.where(block.counts > 0, np.append(np.nan, block.value)[block.offsets[1:]], np.nan)


def _scores(subjects: AtRisk, risks: Array, horizon: float) -> xr.Dataset:
    count, _, causes = risks.shape
    weights, total = scoring.censoring_weights(subjects, horizon, causes), subjects.weight.sum()
    happened = subjects.happened(horizon, causes)
    scores, groups = np.zeros((2, count, causes)), np.full((2, count, causes, GROUPS), np.nan)
    for k, cause in np.ndindex(count, causes):
        risk, own = risks[k, :, cause], happened[cause]
        # Kaplan-Meier gives a fold one risk, which is lowest where the fold has most events.
        ranked = 0 * risk if PREDICTORS[k] == "kaplan_meier" else risk
        scores[:, k, cause] = (
            scoring.brier(risk, own, weights, total),
            scoring.auc(ranked, own, weights),
        )
        if ranked.any():
            each = np.arange(len(risk))
            groups[:, k, cause] = scoring.by_risk(subjects, risk, horizon, cause, causes, each)[:2]
        else:
            observed = scoring.aalen_johansen(subjects, horizon, causes)[cause]
            groups[:, k, cause, 0] = np.average(risk, weights=subjects.weight), observed
    both = "predictor", "cause"
    return xr.Dataset(
        {
            "brier": (both, scores[0]),
            "auc": (both, scores[1]),
            "predicted": ((*both, "group"), groups[0]),
            "observed": ((*both, "group"), groups[1]),
            "at_risk": len(subjects.time),
            "events": ("cause", happened.sum(axis=1)),
        }
    )
