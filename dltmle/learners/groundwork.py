"""All of the default learner that comes before its network: the linear path, and the search's terms in it.

Nothing here sees the held-out patients until every choice is made. They then join the fit, which so wastes nobody.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from dltmle.arrays import Ints
from dltmle.data.schema import FEW_LEVELS
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.following import read_by_followers
from dltmle.estimand.task import Task
from dltmle.learners.linear.form import Form
from dltmle.learners.linear.path import LinearPath
from dltmle.learners.linear.pooled import PooledFit, fit_plain
from dltmle.learners.linear.rest import RestFit
from dltmle.learners.linear.terms import Terms
from dltmle.learners.protocol import OwnModel, PredictMechanisms
from dltmle.learners.scoring import LINEAR, SEARCH, Gain, constant_losses, pooled_losses
from dltmle.learners.search.panel import Panel
from dltmle.learners.search.rare import Items, features_by_row
from dltmle.learners.search.run import search_history
from dltmle.learners.search.screening import screen
from dltmle.learners.splits import first_patients, split_off
from dltmle.runtime.checkpoint import State
from dltmle.runtime.threads import a_few_at_a_time

ROWS_AT_ONCE, CELLS_IN_MEMORY = 400_000, 50_000_000
_HELD_OUT, HELD_OUT_ROWS = 0.2, 200_000
# The search's terms are given up if they lose more than this on the held-out patients, or if their gain there and the
# search's own evidence together fall short of it. Each is a log likelihood ratio.
_CONVINCING = 3.0
# A model learns from all of a small cohort, and from a number of rows that grows as this power of a large one. The two add
# up to more than 1, so the product of the two models' errors falls faster than the standard error.
_POWER_OF_POOLED, _POWER_OF_LATER = 0.7, 0.4


@dataclass(frozen=True)
class Groundwork(OwnModel):
    path: LinearPath
    trial: LinearPath  # the same without the held-out patients, which the network is trained and scored against
    inputs: Panel = field(default_factory=Panel)  # what the network is told of the history
    gains: tuple[Gain, ...] = ()

    def predict(self, block: Block) -> Predictions:
        return self.path.predict(self.path.terms(block))

    def predict_for_followers(self, block: Block) -> Predictions:
        return self.path.predict(self.path.terms(block), read_by_followers(block))

    def predict_mechanisms(self, block: Block) -> MechanismLogits:
        return self.path.pooled.predict_mechanisms(self.path.terms(block))

    def state(self) -> State:
        arrays = {f"linear.{name}": own for name, own in self.path.arrays().items()}
        facts = {
            "form": self.path.form.document(),
            "inputs": self.inputs.document(),
            "gains": [*map(asdict, self.gains)],
        }
        if self.trial is not self.path:
            arrays |= {f"trial.{name}": own for name, own in self.trial.arrays().items()}
            facts["trial form"] = self.trial.form.document()
        return State(arrays, facts)

    @staticmethod
    def from_state(saved: State) -> Groundwork | None:
        """A fold's file before its format 3 has only the path."""

        def stored(prefix: str, form: str) -> LinearPath | None:
            arrays = {name.removeprefix(prefix): own for name, own in saved.arrays.items() if name.startswith(prefix)}
            return LinearPath.from_stored(arrays, saved.facts.get(form)) if arrays else None

        if (path := stored("linear.", "form")) is None:
            return None
        inputs, gains = Panel.from_document(saved.facts.get("inputs", [])), saved.facts.get("gains", [])
        return Groundwork(path, stored("trial.", "trial form") or path, inputs, tuple(Gain(**own) for own in gains))


def hold_out(task: Task, patients: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The patients that weigh the components, and those that the components are fitted on."""
    return split_off(task, patients, _HELD_OUT, rng, HELD_OUT_ROWS)


def _rows_to_learn_from(rows: float, at_once: float, power: float) -> float:
    return min(rows, at_once * (rows / at_once) ** power)


def rows_at_once(task: Task) -> int:
    cells = 1 + len(task.features.names) + task.estimand.estimates + round(4 * task.estimand.schema.codes_in_a_row)
    cells += task.cells_of_policies // 3 * (task.options > FEW_LEVELS or task.estimand.schema.factored)
    return max(task.periods, min(ROWS_AT_ONCE, CELLS_IN_MEMORY // cells))


def _path(fit: PooledFit, block: Block, mechanisms: PredictMechanisms | None) -> LinearPath:
    rest = RestFit()
    rest.add(Terms(block, fit.form), fit.pooled, mechanisms)
    return LinearPath(fit.form, fit.pooled, rest.periods)


def fit_pilot(task: Task, patients: Ints, mechanisms: PredictMechanisms | None) -> Groundwork:
    """The linear path alone, on as many of the patients as fit in memory."""
    block = task.block(np.sort(first_patients(task, patients, rows_at_once(task))))
    left_out, faint = screen(block, features_by_row(block), ())
    path = _path(fit_plain(block, Form(left_out=left_out, faint=faint)), block, mechanisms)
    return Groundwork(path, path)


def _gains(component: str, before: dict[str, float], after: dict[str, float], weight: float, rows: int) -> list[Gain]:
    return [Gain(model, component, before[model] - after[model], weight, rows) for model in before]


def _choose_terms(
    block: Block, held: Block | None, searches: bool, screens: bool
) -> tuple[PooledFit, Panel, list[Gain]]:
    """`screens` is whether the network will want inputs."""
    features = features_by_row(block)
    items = Items.of(block, features) if searches or screens else Items()
    rare = items.too_many(features) if searches else ()
    idle, faint = screen(block, features, rare)
    del features  # which is large
    plain = fit_plain(block, Form(items=items, left_out=(*rare, *idle), faint=faint))
    fit, inputs, evidence = plain, Panel(), 0.0
    if searches or screens:
        findings = search_history(block, items, rare, plain.form.scale, searches=searches, screens=screens)
        plain.form = replace(
            plain.form, items=findings.items, left_out=(*findings.left_out, *idle), scores=findings.scores
        )
        inputs, evidence = findings.inputs, findings.evidence
        if findings.terms.signals:
            fit = PooledFit(Terms(block, replace(plain.form, found=findings.terms, underlying=findings.underlying)))
    if held is None:
        return fit, inputs, []
    of_plain = pooled_losses(Terms(held, plain.form), plain.pooled)
    gains = _gains(LINEAR, constant_losses(block, held), of_plain, 1.0, held.rows)
    if searches:
        of_found = of_plain if fit is plain else pooled_losses(Terms(held, fit.form), fit.pooled)
        gain = sum(of_plain.values()) - sum(of_found.values())
        if not (gain > -_CONVINCING and gain + evidence > _CONVINCING):
            fit = plain
        gains += _gains(SEARCH, of_plain, of_found, float(fit is not plain), held.rows)
    return fit, inputs, gains


def lay_groundwork(
    task: Task, training: Ints, held: Ints, mechanisms: PredictMechanisms | None, *, searches: bool, screens: bool
) -> Groundwork:
    """The patients of each part are in a random order."""
    at_once, rows = rows_at_once(task), task.lengths[training].sum()
    training = first_patients(task, training, _rows_to_learn_from(rows, at_once, _POWER_OF_POOLED))
    first = first_patients(task, training, at_once)
    scored = np.sort(first_patients(task, held, at_once / 2))
    block, held_block = task.block(np.sort(first)), task.block(scored) if len(scored) else None
    fit, inputs, gains = _choose_terms(block, held_block, searches, screens)

    rest = RestFit()
    rest.add(Terms(block, fit.form), fit.pooled, mechanisms)
    wanted = _rows_to_learn_from(rows, at_once, _POWER_OF_LATER) - block.rows
    form, pieces = fit.form, task.pieces(training[len(first) :], at_once)
    for terms in a_few_at_a_time(lambda piece: Terms(task.block(piece), form), pieces):
        fit = PooledFit(terms, fit)
        if wanted > 0:
            rest.add(terms, fit.pooled, mechanisms)
            wanted -= terms.block.rows
    path = trial = LinearPath(fit.form, fit.pooled, rest.periods)
    if held_block is not None and len(first) == len(training):  # a large cohort can spare them
        fit = PooledFit(Terms(held_block, fit.form), fit)
        path = _path(fit, task.block(np.union1d(first, scored)), mechanisms)
    if path.form.scores or path.form.faint:
        path = replace(path, form=path.form.for_new_patients)
    return Groundwork(path, trial, inputs, tuple(gains))
