"""Decides which spellings of a text column are one level. Male and MALE are. AA, Aa and aa are not."""

from __future__ import annotations

import re

from dltmle.data.cells import Cells, Reading
from dltmle.data.names import plain
from dltmle.errors import listed


def _case_may_matter(spellings: list[str]) -> bool:
    """Genotypes, alleles and codes tell things apart by case. A word in the cases that people type words in does not."""
    letters = "".join(filter(str.isalpha, plain(spellings[0])))
    if len(letters) < 3 and letters != "no":
        return True
    if re.fullmatch(r"(?:(.)\1+)+", letters) or re.fullmatch(r"[a-z]{1,2}\d\S*", plain(spellings[0])):
        return True
    words = [word for spelling in spellings for word in re.findall(r"[^\W\d_]+", spelling)]
    return any(word not in (word.lower(), word.upper(), word.capitalize()) for word in words)


def read_levels(cells: Cells, merge: bool) -> Reading:
    """With `merge`, spellings of one level become the commonest of them."""
    counts, name = cells.levels(), cells.name
    alike: dict[str, list[str]] = {}
    for level in sorted(counts, key=lambda level: (-counts[level], level)):
        alike.setdefault(plain(level), []).append(level)
    merged: dict[str, str] = {}
    apart: list[str] = []
    for spellings in alike.values() if merge else ():
        keep_case = _case_may_matter(spellings)
        chosen: dict[str, str] = {}
        for level in spellings:
            commonest = chosen.setdefault(" ".join(level.split()) if keep_case else "", level)
            if commonest != level:
                merged[level] = commonest
        if len(chosen) > 1:
            apart.append(" and ".join(map(repr, chosen.values())))
    if merged:
        changes = listed(f"{old!r} is read as {new!r}" for old, new in merged.items())
        cells.complaints.say(
            "levels_merged",
            f"In '{name}', {changes}. If these are different levels, add --categorical {name}",
            warn=True,
        )
    if apart:
        cells.complaints.say(
            "levels_differ_in_case",
            f"In '{name}', {listed(apart)} differ only in case, and are kept apart. If they mean the same, spell them alike. If not, --categorical {name} confirms the reading.",
            warn=True,
        )
    return Reading("text", lambda _: cells.label().replace(merged))
