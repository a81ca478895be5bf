"""Variances, intervals, bands, contrasts and projections, from estimates, influence values and chains."""
