"""From a user's table to a `Cohort`: readers, layouts, checks and the on-disk store."""
