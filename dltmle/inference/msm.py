"""A working marginal structural model: the projection of the targeted estimates onto a formula."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.inference.curves import Curves, Question
from dltmle.inference.formulas import Design
from dltmle.inference.intervals import summary
from dltmle.logistic import expit, logit


def project(model: Design, question: Question, curves: Curves) -> pl.DataFrame:
    """Every cell counts alike: by least squares for a mean, and by the logistic likelihood for a risk."""
    x, y = model.matrix, curves.estimate.ravel()[model.cells]
    beta, curvature = np.linalg.lstsq(x, logit(y, 1e-3) if model.logit else y)[0], np.ones(len(y))
    for _ in range(50 if model.logit else 0):
        p = expit(x @ beta)
        curvature = p * (1 - p)
        beta += np.linalg.lstsq(x * np.sqrt(curvature)[:, None], (y - p) / np.sqrt(curvature))[0]
    slope = np.linalg.pinv(x * np.sqrt(curvature)[:, None]) / np.sqrt(curvature)
    covariance = slope @ curves.covariance[np.ix_(model.cells, model.cells)] @ slope.T
    known = np.full(len(beta), (curves.known & curves.followed).ravel()[model.cells].all())
    columns = summary(beta, covariance, known, "linear", curves.units if question.clustered else None)
    table = pl.DataFrame(
        {"term": model.terms, "link": "logit" if model.logit else "identity"} | columns, nan_to_null=True
    )
    return table.drop("band_lower", "band_upper")
