"""Variances, intervals, bands, contrasts and projections, from estimates and influence values alone."""
