"""The Deep LTMLE learner.

The `paper` preset trains the network alone, on every patient, for a fixed number of epochs. The default fits the linear
path with the search's terms first, trains the network to correct it, and keeps as much of the correction as held-out patients bear out.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from dltmle import limits
from dltmle.arrays import Ints
from dltmle.estimand.task import Task
from dltmle.learners.groundwork import (
    CELLS_IN_MEMORY,
    HELD_OUT_ROWS,
    ROWS_AT_ONCE,
    Groundwork,
    fit_pilot,
    hold_out,
    lay_groundwork,
)
from dltmle.learners.network.backends import make_engine
from dltmle.learners.network.chunks import Chunk, Chunks
from dltmle.learners.network.divergence import has_diverged
from dltmle.learners.network.engine import Engine, Regularization
from dltmle.learners.network.heads import LossWeights
from dltmle.learners.network.hyperparameters import PRESETS, Hyperparameters
from dltmle.learners.network.model import TransformerModel, layout_of
from dltmle.learners.network.tokens import Columns
from dltmle.learners.network.training import Course, Plan, Schedule, train
from dltmle.learners.network.validation import Validator
from dltmle.learners.protocol import FitContext, OwnLearner
from dltmle.learners.scoring import outcome_dispersion
from dltmle.learners.splits import first_patients, split_off
from dltmle.native import Architecture
from dltmle.runtime.checkpoint import Checkpoint, State

_STARTING_LOSS_ROWS, _STARTING_LOSS_PATIENTS = 4_000, 8
_LEAST_STEPS, _MOST_STEPS = 200, 3_000
_STEPS_BEFORE_TRIAL, _ROWS_BEFORE_TRIAL = 80, 40_000  # a small cohort has small batches, and learns less from each


@dataclass(frozen=True)
class TransformerLearner(OwnLearner):
    preset: str = "default"
    overrides: Mapping[str, Any] = field(default_factory=dict)
    reads_codes = True

    @property
    def corrects(self) -> bool:
        return PRESETS[self.preset].corrects

    def sizes(self, task: Task, patients: Ints) -> Hyperparameters:
        """Unchecked, as tuning may yet change them."""
        rows = int(task.lengths[patients].sum())
        return PRESETS[self.preset].hyperparameters(len(patients), rows).updated(self.overrides)

    def hyperparameters(self, task: Task, patients: Ints) -> Hyperparameters:
        chosen = self.sizes(task, patients)
        chosen.check()
        return chosen

    def fit(self, task: Task, patients: Ints, context: FitContext) -> TransformerModel:
        rng = np.random.default_rng(context.seed)
        held, rest = hold_out(task, patients, rng) if self.corrects else split_off(task, patients, 0.0, rng, 0)
        if saved := context.checkpoint.load():
            untrained = self._stored(saved, context)
        else:
            groundwork = self._groundwork(task, rest, held, context)
            untrained = self._untrained(task, self.hyperparameters(task, patients), groundwork, rng, context)
        plan = self._plan(task, untrained, held, rest, context)
        with untrained.engine.in_training():
            parameters, course = train(
                untrained.engine, untrained.parameters, plan, untrained.description(), saved, context
            )
        start = _loss_per_patient(untrained, task, rest, self._loss_weights(task, untrained.hyperparameters))
        return replace(untrained, parameters=parameters, course=course, diverged=has_diverged(start, course.losses))

    def _groundwork(self, task: Task, rest: Ints, held: Ints, context: FitContext) -> Groundwork | None:
        """The `paper` preset has a linear path only where its loss needs a pilot for the mechanisms."""
        if self.corrects:
            searches = PRESETS[self.preset].searches
            return lay_groundwork(task, rest, held, context.mechanisms, searches=searches, screens=True)
        if task.timing or any(policy.odds for policy in task.policies):
            return fit_pilot(task, rest, context.mechanisms)
        return None

    def _untrained(
        self,
        task: Task,
        h: Hyperparameters,
        groundwork: Groundwork | None,
        rng: np.random.Generator,
        context: FitContext,
    ) -> TransformerModel:
        block = task.block(np.arange(1))
        example = layout_of(block, groundwork.path.terms(block) if groundwork and self.corrects else None, groundwork)
        architecture = Architecture(
            features=tuple(values.shape[1] for values in example.tokens.values),
            periods=task.periods + 1,
            columns=Columns(task.estimand).count,
            value_dim=h.dim_emb,
            kind_dim=h.dim_emb_type,
            time_dim=h.dim_emb_time,
            hidden=h.hidden_size,
            layers=h.num_layers,
            heads=h.nhead,
            shared_embedding=h.shared_embedding,
            vocabulary=example.seen.vocabulary,
        )
        limits.enforce(architecture.size, limits.WEIGHTS, "Weights in the network", "Choose smaller hyperparameters.")
        parameters = architecture.initialize(rng)
        if self.corrects:
            views = architecture.split(parameters)
            views["head_weight"][:] = 0  # training starts at the linear path
            views["time_codes"][:] *= 0.1  # and must earn any difference between periods
        return TransformerModel(
            architecture, h, _engine(architecture, h, context), parameters, groundwork, self.corrects
        )

    def _loss_weights(self, task: Task, h: Hyperparameters) -> LossWeights:
        # An event moves the heads of about half the horizons together.
        values = 1 / (len(task.policies) * max(1, len(task.horizons) / 2))
        return LossWeights(h.alpha, h.beta, values / outcome_dispersion(task.estimand) if self.corrects else values)

    def _schedule(self, h: Hyperparameters, epoch: int, rows: int) -> Schedule:
        """`epoch` is the number of steps in one pass over the patients, who have `rows` between them."""
        steps = h.max_epochs * epoch
        if not self.corrects:
            return Schedule(h.batch_size, h.learning_rate, steps, interval=min(epoch, 200))
        if "max_epochs" not in self.overrides:
            steps = min(int(_MOST_STEPS * max(1, rows / ROWS_AT_ONCE) ** 0.5), max(steps, _LEAST_STEPS))
        interval = int(np.clip(epoch, 40, 300))
        trial = max(_STEPS_BEFORE_TRIAL, math.ceil(_ROWS_BEFORE_TRIAL * epoch / rows))
        return Schedule(h.batch_size, h.learning_rate, steps, interval, _LEAST_STEPS, warm_up=10, first_trial=trial)

    def _plan(self, task: Task, model: TransformerModel, held: Ints, rest: Ints, context: FitContext) -> Plan:
        h, team, weights = model.hyperparameters, context.team, self._loss_weights(task, model.hyperparameters)
        rows = task.block_rows
        if not self.corrects:  # with no linear path's logits to hold, far more rows fit in memory
            rows = max(rows, CELLS_IN_MEMORY // (len(task.features.names) + 40))
        chunks = task.pieces(rest, rows)

        def make(chunk: int) -> Chunk:
            own = chunks[chunk][team.rank :: team.size]
            return model.training_data(task.block(own if len(own) else chunks[chunk][:1]), weights, context.mechanisms)

        made = Chunks(make, len(chunks))
        return Plan(
            sizes=[len(chunk) for chunk in chunks],
            load=lambda chunk: model.engine.bind(*made[chunk]),
            schedule=self._schedule(
                h, sum(math.ceil(len(chunk) / h.batch_size) for chunk in chunks), int(task.lengths[rest].sum())
            ),
            validate=Validator(task, model, held, HELD_OUT_ROWS, weights, team) if self.corrects else None,
        )

    def store(self, model: TransformerModel, checkpoint: Checkpoint) -> None:
        description = model.description()
        facts = description.facts | {"course": asdict(model.course), "diverged": model.diverged}
        checkpoint.save(description.arrays | {"best": model.parameters}, facts)

    def _stored(self, saved: State, context: FitContext) -> TransformerModel:
        """As it was when it was saved, whatever the defaults are now."""
        sizes, h = saved.facts["architecture"], Hyperparameters(**saved.facts["hyperparameters"])
        architecture = Architecture(**sizes | {"features": tuple(sizes["features"])})
        engine, course = _engine(architecture, h, context), Course(**saved.facts["course"])
        groundwork = Groundwork.from_state(saved)
        return TransformerModel(architecture, h, engine, saved.arrays["best"], groundwork, self.corrects, course)

    def restore(self, task: Task, context: FitContext) -> TransformerModel | None:
        saved = context.checkpoint.load()
        if saved is None or not saved.facts["course"]["finished"]:
            return None
        model = self._stored(saved, context)
        # The last checkpoint of training itself does not have the starting loss, and its first interval's stands in.
        losses = model.course.losses
        return replace(model, diverged=saved.facts.get("diverged", has_diverged(losses[0], losses)))


def _engine(architecture: Architecture, h: Hyperparameters, context: FitContext) -> Engine:
    regularization = Regularization(h.dropout, h.weight_decay)
    return make_engine(architecture, regularization, context.backend, context.threads, context.team)


def _loss_per_patient(model: TransformerModel, task: Task, patients: Ints, weights: LossWeights) -> float:
    """From the first few of the patients, scaled to the weighted rows that all of them have."""
    count = max(_STARTING_LOSS_PATIENTS, len(first_patients(task, patients, min(_STARTING_LOSS_ROWS, task.block_rows))))
    size = task.lengths[patients] * task.population.mass[patients]
    if not size[:count].any():
        return math.inf
    loss = model.starting_loss(task.block(np.sort(patients[:count])), weights)
    return float(loss * size.mean() / size[:count].sum())
