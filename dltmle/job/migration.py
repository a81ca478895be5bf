"""Brings a stored result of format 1 up to the present format."""

from __future__ import annotations

from typing import Any

import numpy as np

from dltmle.data.migration import ends_of_format_1
from dltmle.native.tables import Array


def result_of_format_1(arrays: dict[str, Array], document: dict[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
    """Format 1 kept no times of events within periods, so they are taken to fall in the middle."""
    question, reported = document["question"], dict(document["reported"])
    added: dict[str, Array] = {}
    # A width of 1 also stood for "none in common".
    width = question["period_width"] if question["period_width"] != 1 else None
    for index in range(len(document["groups"])):
        shape = arrays[f"{index}.estimate"].shape
        added |= {f"{index}.event_fraction": np.full(shape, 0.5), f"{index}.event_fraction_variance": np.zeros(shape)}
    if reported["msm"]:  # any word but identity meant the outcome's usual link
        link, _, terms = reported["msm"].rpartition("~")
        reported["msm"] = reported["msm"] if link.strip() in ("", "identity") else terms.strip()
    question = question | {"ends": ends_of_format_1(question["times"], width)}
    return arrays | added, document | {"question": question, "reported": reported}
