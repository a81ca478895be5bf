"""Cohort and policies as arrays: what a learner must predict, and the chains that its predictions become."""
