"""The training loop. Batches, dropout and rates are functions of the seed and the step, so a run can resume exactly."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from dltmle.learners.network.engine import STATE, Engine, Step
from dltmle.native.tables import Array
from dltmle.runtime.checkpoint import Checkpoint
from dltmle.runtime.progress import Report
from dltmle.runtime.team import Team

CHECKPOINT_SECONDS = 2.0
_PATIENCE = 3
_LEAST_GAIN = 0.5  # in log likelihood over the validation set, to count as progress


@dataclass(frozen=True)
class Schedule:
    batch: int
    rate: float
    steps: int  # at most
    interval: int  # steps between validations, checkpoints and progress reports
    least_steps: int = 0  # before early stopping may end the run
    warm_up: int = 0


@dataclass
class Course:
    """How far training has come. `history` has a row of (step, training loss, validation gain) for each interval."""

    step: int = 0
    best_gain: float = 0.0
    stalls: int = 0
    slowdown: float = 1.0
    finished: bool = False
    history: list[list[Any]] = field(default_factory=list)


# Given averaged weights: the validation gain over the starting point, and the weights as they should be kept.
Validate = Callable[[Array], tuple[float, Array]]


def _batches(sizes: Sequence[int], batch: int, seed: int) -> Iterator[tuple[int, Array]]:
    for epoch in itertools.count():
        for chunk, size in enumerate(sizes):
            order = np.random.default_rng([seed, epoch, chunk]).permutation(size)
            yield from ((chunk, order[first : first + batch]) for first in range(0, size, batch))


def train(
    engine: Engine,
    start: Array,
    sizes: Sequence[int],
    load: Callable[[int], Any],
    schedule: Schedule,
    validate: Validate | None,
    *,
    seed: int,
    team: Team,
    checkpoint: Checkpoint,
    saved: tuple[dict[str, Array], dict[str, Any]] | None,
    keep: tuple[dict[str, Array], dict[str, Any]],
    report: Report,
) -> tuple[Array, Course]:
    """Trains on chunks of `sizes` patients, one in memory at a time, and returns the weights to predict with.

    `load(chunk)` binds this rank's patients of a chunk: every `team.size`-th, from `team.rank`. `saved` is the
    checkpoint to resume from, and `keep` is stored with each new one.
    """
    zeros = np.zeros_like(start)
    arrays = (
        saved[0] if saved else {"parameters": start, "mean": zeros, "square": zeros, "average": start, "best": start}
    )
    course, best = Course(**saved[1]["course"]) if saved else Course(), arrays["best"]
    if course.finished:
        return best, course
    engine.restore({name: arrays[name] for name in STATE})
    batches = itertools.islice(_batches(sizes, schedule.batch, seed), course.step, None)
    loaded, data, last_saved = -1, None, time.monotonic()
    while not course.finished:
        count, loss = min(schedule.interval, schedule.steps - course.step), 0.0
        for chunk, group in itertools.groupby(itertools.islice(batches, count), key=lambda item: item[0]):
            if chunk != loaded:
                data = None  # the last chunk's memory is given back before the next is built
                loaded, data = chunk, load(chunk)
            steps = []
            for _, batch in group:
                number = course.step = course.step + 1
                own = batch if team.size == 1 else batch[batch % team.size == team.rank] // team.size
                rate = schedule.rate * course.slowdown * min(1.0, number / (schedule.warm_up + 1))
                average_rate = max(4 / (number + 3), 2 / max(schedule.interval, 2))
                steps.append(
                    Step(
                        number,
                        own,
                        1 / len(batch),
                        (seed * 1_000_003 + number * team.size + team.rank) % 2**32,
                        rate,
                        average_rate,
                    )
                )
            loss += engine.train(data, steps)
        state, gain = engine.state(), None
        if validate is None:
            best = state["parameters"]
        else:
            gain, candidate = validate(state["average"])
            stalled = gain < course.best_gain * 1.005 + _LEAST_GAIN
            course.stalls = course.stalls + 1 if stalled else 0
            if stalled and course.best_gain > 0:
                course.slowdown /= 2
            if gain > course.best_gain:
                course.best_gain, best = gain, candidate
        course.history.append([course.step, float(team.sum(np.array([loss]))[0]) / count, gain])
        course.finished = course.step >= schedule.steps or (
            course.stalls >= _PATIENCE and course.step >= schedule.least_steps
        )
        if course.finished or time.monotonic() - last_saved > CHECKPOINT_SECONDS:
            checkpoint.save(keep[0] | state | {"best": best}, keep[1] | {"course": asdict(course)})
            last_saved = time.monotonic()
        report(1.0 if course.finished else course.step / schedule.steps)
    return best, course
