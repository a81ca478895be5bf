"""Targeting, influence values, intervals and diagnostics. Everything here sees chains, and nothing of a learner."""
