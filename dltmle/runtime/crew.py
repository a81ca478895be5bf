"""The threads and the ranks that share out a cohort's shards."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from dltmle.errors import InputError
from dltmle.runtime.progress import Report, unreported
from dltmle.runtime.team import Team
from dltmle.runtime.threads import in_waves

Output = TypeVar("Output")


@dataclass(frozen=True)
class Crew:
    threads: int = 1
    team: Team = field(default_factory=Team)

    def outputs(self, jobs: Mapping[int, Callable[[], Output]], report: Report = unreported) -> list[Output]:
        """Each rank gives its own jobs, by their numbers, and gets every rank's outputs in the order of those.

        If any job refuses its input, every rank raises the refusal of the first that did.
        """
        done: dict[int, Output | InputError] = {}
        outputs = in_waves(jobs.values(), min(self.threads, len(jobs)) or 1)
        for number in jobs:
            try:
                done[number] = next(outputs)
            except InputError as refusal:
                done[number] = refusal
                break
            report(len(done) / len(jobs))
        everyone = {number: output for own in self.team.gathered(done) for number, output in own.items()}
        in_order = []
        for number in sorted(everyone):
            if isinstance(output := everyone[number], InputError):
                raise output
            in_order.append(output)
        return in_order
