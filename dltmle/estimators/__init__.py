"""Weights and chains, and the estimators. Each turns chains into estimates and influence values."""
