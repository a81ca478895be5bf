"""The Deep LTMLE learner.

The `paper` preset trains the network alone, on every patient, for a fixed number of epochs. The default fits the linear
path first, trains the network to correct it, and keeps as much of the correction as held-out patients bear out.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from dltmle import limits
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.task import Task
from dltmle.estimators.weights import final_shares
from dltmle.learners.linear.path import LinearPath
from dltmle.learners.network.divergence import has_diverged
from dltmle.learners.network.engine import Engine, Regularization, make_engine
from dltmle.learners.network.hyperparameters import Hyperparameters, sized_for
from dltmle.learners.network.tokens import Columns, LossWeights, TokenLayout
from dltmle.learners.network.training import Schedule, Validate, train
from dltmle.learners.network.validation import SHARES, best_shares, held_out_losses
from dltmle.learners.protocol import FitContext
from dltmle.native import Architecture, HeadTable, Tokens, _cpu
from dltmle.native.tables import Array

_VALIDATION_SHARE = 0.2
_VALIDATION_ROWS = 200_000
_STARTING_LOSS_ROWS, _STARTING_LOSS_PATIENTS = 4_000, 8
_LINEAR_ROWS, _LINEAR_CELLS = 400_000, 50_000_000
_LEAST_STEPS, _MOST_STEPS = 200, 3_000


@dataclass(frozen=True)
class TransformerModel:
    engine: Engine
    parameters: Array
    linear: LinearPath | None
    corrects: bool  # the network's logits are added to the linear path's
    hyperparameters: Hyperparameters
    history: list[list[Any]]
    diverged: bool = False

    def predict(self, block: Block) -> Predictions:
        layout = TokenLayout(block, skips=self.corrects)
        predictions = layout.gather(self.engine.predict(layout.tokens, self.parameters))
        if not (self.corrects and self.linear):
            return predictions
        linear = self.linear.predict(block)
        mechanisms = {name: logits + linear.mechanisms[name] for name, logits in predictions.mechanisms.items()}
        return Predictions(mechanisms, np.add(predictions.values, linear.values, out=linear.values))

    def training_data(self, block: Block, weights: LossWeights) -> tuple[Tokens, HeadTable]:
        layout = TokenLayout(block, skips=self.corrects)
        if self.linear is None:
            return layout.tokens, layout.head_table(block.shares, weights)
        linear = self.linear.predict(block)
        tokens = replace(layout.tokens, baseline=layout.scatter(linear)) if self.corrects else layout.tokens
        return tokens, layout.head_table(final_shares(block, linear.mechanisms), weights, linear.mechanisms)

    def loss(self, block: Block, weights: LossWeights) -> float:
        """The training loss, summed over the block's patients."""
        tokens, table = self.training_data(block, weights)
        logits = self.engine.predict(tokens, self.parameters)
        losses = np.empty(logits.shape[1])
        _cpu.td_loss(logits, table, np.empty_like(logits), losses)
        return float(losses.sum())


def _first_rows(task: Task, patients: Array, rows: float) -> int:
    """How many of the patients, from the first, have this many rows between them."""
    return max(1, int(np.searchsorted(task.lengths[patients].cumsum(), rows, side="right")))


def split_off(
    task: Task, patients: Array, share: float, rng: np.random.Generator, rows: float = np.inf
) -> tuple[Array, Array]:
    """Held-out patients and the rest, with no cluster in both. Each is shuffled within the cohort's shards."""
    cluster = task.population.cluster
    patients = patients[np.lexsort((rng.random(len(patients)), task.cohort._shard_of(patients)))]
    if cluster is None:
        held = np.arange(len(patients)) < min(round(share * len(patients)), _first_rows(task, patients, rows))
    else:
        clusters = rng.permutation(np.unique(cluster[patients]))
        wanted = min(share, rows / task.lengths[patients].sum())
        held = np.isin(cluster[patients], clusters[: min(math.ceil(wanted * len(clusters)), len(clusters) - 1)])
    return patients[held], patients[~held]


def _dispersion(task: Task) -> float:
    """A measured outcome's variance over that of a 0/1 outcome with its mean. It puts both losses on one scale."""
    outcome = task.schema.outcome
    mean = (outcome.mean - task.low) / task.span
    return (
        1.0 if task.schema.survival or not outcome.sd else min(1.0, (outcome.sd / task.span) ** 2 / (mean * (1 - mean)))
    )


@dataclass(frozen=True)
class TransformerLearner:
    preset: str = "default"
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def hyperparameters(self, task: Task, patients: Array) -> Hyperparameters:
        base = (
            Hyperparameters() if self.preset == "paper" else sized_for(len(patients), int(task.lengths[patients].sum()))
        )
        chosen = base.updated(self.overrides)
        chosen.check()
        return chosen

    def fit(self, task: Task, patients: Array, context: FitContext) -> TransformerModel:
        h, team, corrects = self.hyperparameters(task, patients), context.team, self.preset != "paper"
        rng, saved = np.random.default_rng(context.seed), context.checkpoint.load()
        held, rest = split_off(task, patients, _VALIDATION_SHARE * corrects, rng, _VALIDATION_ROWS)

        linear = None
        if saved:
            stored = {
                name.removeprefix("linear."): array for name, array in saved[0].items() if name.startswith("linear.")
            }
            linear = LinearPath(stored) if stored else None
        elif corrects or task.timing or any(policy.odds for policy in task.policies):  # these need pilot mechanisms
            sample = np.append(rest, held)
            sample = sample[
                : _first_rows(task, sample, min(_LINEAR_ROWS, _LINEAR_CELLS / (1 + task.features + task.estimates)))
            ]
            linear = LinearPath.fit(task.block(np.sort(sample)))

        example = TokenLayout(task.block(patients[:1]), skips=corrects)
        architecture = Architecture(
            tuple(values.shape[1] for values in example.tokens.values), task.periods + 1, Columns(task).count, h.dim_emb,
            h.dim_emb_type, h.dim_emb_time, h.hidden_size, h.num_layers, h.nhead, h.shared_embedding,
        )  # fmt: skip
        limits.enforce(architecture.size, limits.WEIGHTS, "Weights in the network", "Choose smaller hyperparameters.")
        engine = make_engine(
            architecture, Regularization(h.dropout, h.weight_decay), context.backend, context.threads, team
        )
        start = architecture.initialize(rng)
        model = TransformerModel(engine, start, linear, corrects, h, [])
        # An event moves the heads of about half the horizons together.
        weights = LossWeights(h.alpha, h.beta, 1 / (len(task.policies) * max(1, len(task.horizons) / 2)))
        chunks = task.pieces(
            rest, task.block_rows if corrects else max(task.block_rows, _LINEAR_CELLS // (task.features + 40))
        )
        epoch = sum(math.ceil(len(chunk) / h.batch_size) for chunk in chunks)
        schedule, validate = Schedule(h.batch_size, h.learning_rate, h.max_epochs * epoch, min(epoch, 200)), None
        if linear and corrects:
            views = architecture.split(start)
            views["head_weight"][:] = 0  # training starts at the linear path
            views["time_codes"][:] *= 0.1  # and must earn any difference between periods
            weights = replace(weights, values=weights.values / _dispersion(task))
            steps = (
                schedule.steps
                if "max_epochs" in self.overrides
                else min(_MOST_STEPS, max(schedule.steps, _LEAST_STEPS))
            )
            schedule = replace(
                schedule, steps=steps, interval=int(np.clip(epoch, 40, 300)), least_steps=_LEAST_STEPS, warm_up=10
            )
            validate = _validator(task, held, linear, engine, architecture, context)

        def load(chunk: int) -> Any:
            own = chunks[chunk][team.rank :: team.size]
            return engine.bind(*model.training_data(task.block(own if len(own) else chunks[chunk][:1]), weights))

        described = {"architecture": asdict(architecture), "hyperparameters": asdict(h)}
        parameters, course = train(
            engine, start, [len(chunk) for chunk in chunks], load, schedule, validate,
            seed=context.seed, team=team, checkpoint=context.checkpoint, saved=saved, report=context.report,
            keep=({f"linear.{name}": array for name, array in (linear.arrays if linear else {}).items()}, described),
        )  # fmt: skip
        diverged = has_diverged(_loss_per_patient(model, task, rest, weights), [row[1] for row in course.history])
        return replace(model, parameters=parameters, history=course.history, diverged=diverged)


def _loss_per_patient(model: TransformerModel, task: Task, patients: Array, weights: LossWeights) -> float:
    """From the first few of the patients, scaled to the weighted rows that all of them have."""
    count = max(_STARTING_LOSS_PATIENTS, _first_rows(task, patients, min(_STARTING_LOSS_ROWS, task.block_rows)))
    size = task.lengths[patients] * task.population.mass[patients]
    if not size[:count].any():
        return math.inf
    return float(model.loss(task.block(np.sort(patients[:count])), weights) * size.mean() / size[:count].sum())


def _validator(
    task: Task, held: Array, linear: LinearPath, engine: Engine, architecture: Architecture, context: FitContext
) -> Validate:
    own = held[: _first_rows(task, held, min(_VALIDATION_ROWS, 4 * task.block_rows))][
        context.team.rank :: context.team.size
    ]
    blocks = [task.block(piece) for piece in task.pieces(own)]
    sets = [(TokenLayout(block, skips=True), linear.predict(block)) for block in blocks]
    columns = Columns(task)

    def validate(parameters: Array) -> tuple[float, Array]:
        losses = np.zeros((len(task.mechanisms) + 1, len(SHARES)))
        for layout, base in sets:
            correction = layout.gather(engine.predict(layout.tokens, parameters))
            losses += held_out_losses(layout.block, base, correction, _dispersion(task))
        gain, shares = best_shares(context.team.sum(losses))
        kept = parameters.copy()
        views = architecture.split(kept)
        for span, share in zip([*columns.mechanisms.values(), columns.values], shares, strict=True):
            views["head_weight"][:, span] *= share
            views["head_bias"][span] *= share
        return gain, kept

    return validate
