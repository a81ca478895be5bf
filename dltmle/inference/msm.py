"""A working marginal structural model: the projection of the targeted estimates onto a formula."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.inference.curves import Curves
from dltmle.inference.formulas import Design
from dltmle.inference.intervals import Confidence, p_value, pooled_freedom, summary
from dltmle.inference.question import Question
from dltmle.logistic import expit, logit

_LARGEST_LOGIT = 20.0  # past this, a risk of 0 or 1 has sent the coefficients toward infinity


def _coefficients(model: Design, y: Floats) -> tuple[Floats, Floats]:
    """They, and their derivatives in the estimates y."""
    x, curvature = model.matrix, np.ones(len(y))
    beta = np.linalg.lstsq(x, logit(y, 1e-3) if model.logit else y)[0]
    for _ in range(50 if model.logit else 0):
        p = expit(x @ beta)
        curvature = p * (1 - p)
        beta += np.linalg.lstsq(x * np.sqrt(curvature)[:, None], (y - p) / np.sqrt(curvature))[0]
    return beta, np.linalg.pinv(x * np.sqrt(curvature)[:, None]) / np.sqrt(curvature)


def project(model: Design, question: Question, curves: Curves) -> pl.DataFrame:
    """Every cell counts alike: by least squares for a mean, and by the logistic likelihood for a risk."""
    y = curves.estimate.ravel()[model.cells]
    beta, slope = _coefficients(model, np.nan_to_num(y))
    if np.isnan(y).any():
        beta = np.full(len(beta), np.nan)
    covariance = slope @ curves.covariance[np.ix_(model.cells, model.cells)] @ slope.T
    supported = bool(curves.supported.ravel()[model.cells].all())
    runs_off = model.logit and np.abs(model.matrix @ beta).max() > _LARGEST_LOGIT
    known = np.full(len(beta), supported and not runs_off and curves.known.ravel()[model.cells].all())
    variance, freedom = (own.ravel()[model.cells, None] for own in (curves.variance, curves.freedom))
    confidence = Confidence(question.level, pooled_freedom(slope.T**2 * variance, freedom))
    columns = summary(beta, covariance, known, confidence)
    columns["p_value"] = p_value(beta, columns["se"], "linear", confidence)
    table = pl.DataFrame(
        {"term": model.terms, "link": "logit" if model.logit else "identity"} | columns, nan_to_null=True
    )
    return table.drop("band_lower", "band_upper").with_columns(supported=pl.lit(supported))
