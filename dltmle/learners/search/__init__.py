"""The search of the history for terms that a regression on today's values would miss."""
