"""A job's warnings as they are shown: one for each cause, and the gravest first."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

from dltmle.errors import Notice

# These say that a number may be no answer at all. Next come all that are not listed, which are mostly about the table.
_GRAVE = (
    "diverged", "no_followers", "no_overlap", "outside_support", "dose_piles_up", "treatment_probability",
    "reveals_treatment", "reveals_outcome", "extrapolated", "few_followers", "weight_sum", "not_converged",
    "out_of_range", "faint_confounding",
)  # fmt: skip
# These come with a number that allows for them.
_MILD = (
    "no_variation",
    "no_events",
    "all_events",
    "weights_bounded",
    "few_clusters",
    "empty_group",
    "cpu_targeting",
    "gpu_unusable",
    "not_fused",
)


def _joined(messages: list[str]) -> str:
    """The advice that several of them end on is given once, after the last of those."""
    parts = [re.split(r"(?<=\.) (?=[A-Z-])", message) for message in dict.fromkeys(messages)]
    for own, following in itertools.pairwise(parts):
        for sentence in reversed(following):
            if len(own) == 1 or own[-1] != sentence:
                break
            own.pop()
    return " ".join(itertools.chain(*parts))


def _rank(code: str) -> int:
    return _GRAVE.index(code) - len(_GRAVE) if code in _GRAVE else _MILD.index(code) + 1 if code in _MILD else 0


def gravest_first(notices: Iterable[Notice]) -> list[Notice]:
    by_code: dict[str, list[str]] = {}
    for notice in notices:
        by_code.setdefault(notice.code, []).append(notice.message)
    return [
        Notice(code, _joined(messages)) for code, messages in sorted(by_code.items(), key=lambda item: _rank(item[0]))
    ]
