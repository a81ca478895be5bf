"""Streams of coded events, in MEDS or OMOP, to an ordinary table. Nothing after this knows of events."""
