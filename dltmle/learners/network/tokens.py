"""A block as the network sees it: tokens in, columns of logits out, and the head table that trains them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.links import BRIDGE, build_links, filled_slots
from dltmle.estimand.task import Task
from dltmle.native import BCE, SOFTMAX, HeadTable, Tokens
from dltmle.native.tables import Array, gather_runs, offsets_of


@dataclass(frozen=True)
class LossWeights:
    treatment: float
    censoring: float
    values: float


class Columns:
    """Mechanisms come first, then Q for each policy and horizon, then U likewise."""

    def __init__(self, task: Task) -> None:
        starts = offsets_of([mechanism.columns for mechanism in task.mechanisms])
        self.mechanisms = {
            m.name: slice(start, start + m.columns) for m, start in zip(task.mechanisms, starts[:-1], strict=True)
        }
        self.count = int(starts[-1]) + task.estimates * (1 + task.stops)
        self.q = slice(int(starts[-1]), int(starts[-1]) + task.estimates)
        self.u, self.values = slice(self.q.stop, self.count), slice(self.q.start, self.count)


class TokenLayout:
    """A baseline token, then history and action tokens for each row, then the patient's branches.

    A measured outcome gets a token of its own only where rows can stop after it. With `skips`, tokens repeat what their
    heads need most (the baseline, the last action, this period's covariates), so attention need not learn to fetch it.
    """

    def __init__(self, block: Block, skips: bool) -> None:
        self.block, self.columns = block, Columns(block.task)
        task, rows = block.task, np.arange(block.rows)
        self.per_row = 3 if task.stops and not task.schema.survival else 2
        branch_row = block.candidate_row[block.rows :]
        branch_offsets: Array = np.searchsorted(branch_row, block.offsets)
        factual: Array = 1 + self.per_row * np.diff(block.offsets)
        offsets = offsets_of(factual + np.diff(branch_offsets))
        self.history_token = offsets[block.patient] + 1 + self.per_row * block.period
        branch_token = (offsets[:-1] + factual - branch_offsets[:-1])[block.patient[branch_row]] + np.arange(
            len(branch_row)
        )
        self.candidate_token = np.append(self.history_token + 1, branch_token)
        self.outcome_token = self.history_token + self.per_row - 1

        history, action = block.covariates, block.action
        if skips:
            history = np.hstack([block.baseline[block.patient], history, 2 * block.previous_action])
            action = np.hstack([2 * action, history[block.candidate_row]])
        values = [block.baseline, history, action]
        places = [(self.history_token, rows, 1), (self.candidate_token, block.candidate_row, 2)]
        if self.per_row == 3:
            outcome = np.stack([4 * np.nan_to_num(block.outcome - 0.5), np.isnan(block.outcome)], 1)
            values.append(np.hstack([outcome, action[: block.rows, : None if skips else 0]], dtype=np.float32))
            places.append((self.outcome_token, rows, 3))
        kind, period, row, visible = np.zeros((4, offsets[-1]), np.int32)
        row[offsets[:-1]] = np.arange(len(block.patients))
        for token, source, number in places:
            kind[token], period[token], row[token] = number, block.period[source] + 1, np.arange(len(token))
            visible[token] = self.per_row * block.period[source] + number
        # A density ratio is trained on branches too.
        trained = np.diff(offsets) if task.schema.continuous else factual
        self.tokens = Tokens(
            offsets, trained.astype(np.int32), kind, period, row, visible, tuple(map(np.ascontiguousarray, values))
        )

    def _example_tokens(self, name: str, sees: str) -> Array:
        source = {"history": self.history_token, "action": self.candidate_token, "outcome": self.outcome_token}[sees]
        return source[self.block.examples[name].node]

    def gather(self, logits: Array) -> Predictions:
        task, columns = self.block.task, self.columns
        mechanisms = {
            m.name: logits[self._example_tokens(m.name, m.sees), columns.mechanisms[m.name]] for m in task.mechanisms
        }
        values = logits[self.candidate_token, columns.q]
        if task.stops:
            values = np.vstack([values, logits[self.outcome_token, columns.u]])
        return Predictions(mechanisms, values.reshape(-1, len(task.policies), len(task.horizons)))

    def scatter(self, predictions: Predictions) -> Array:
        block, columns = self.block, self.columns
        logits = np.zeros((len(self.tokens.kind), columns.count), np.float32)
        for m in block.task.mechanisms:
            logits[self._example_tokens(m.name, m.sees), columns.mechanisms[m.name]] = predictions.mechanisms[m.name]
        values = predictions.values.reshape(block.nodes, -1)
        logits[self.candidate_token, columns.q] = values[: block.candidates]
        if block.task.stops:
            logits[self.outcome_token, columns.u] = values[block.candidates :]
        return logits

    def head_table(
        self, shares: list[Array], weights: LossWeights, mechanisms: dict[str, Array] | None = None
    ) -> HeadTable:
        """`mechanisms` are a pilot model's logits, which refine the weights of events inside periods."""
        block, task, columns = self.block, self.block.task, self.columns
        # For each entry: row, token, column, count, loss, weight, constant and its number of terms.
        entries: list[list[Array]] = []
        terms: list[list[Array]] = []
        for m in task.mechanisms:
            examples, weight = block.examples[m.name], weights.censoring if m.censors else weights.treatment
            token, loss = self._example_tokens(m.name, m.sees), BCE if m.classes == 2 else SOFTMAX
            entries.append(
                list(
                    np.broadcast_arrays(
                        examples.row,
                        token,
                        columns.mechanisms[m.name].start,
                        m.columns,
                        loss,
                        weight * examples.exposure,
                        examples.label,
                        0,
                    )
                )
            )
        node_token, filled = np.append(self.candidate_token, self.outcome_token), filled_slots(block)
        known = outcome_weight(block, mechanisms)
        for policy, share in enumerate(shares):
            links = build_links(block, share, filled)
            counts = np.diff(links.term_offsets)
            first = policy * len(task.horizons) + links.first
            column = np.where(links.node < block.candidates, columns.q.start, columns.u.start) + first
            entries.append(
                list(
                    np.broadcast_arrays(
                        links.row,
                        node_token[links.node],
                        column,
                        links.last - links.first,
                        BCE,
                        weights.values * np.where(links.slot == BRIDGE, 1.0, known[links.row]),
                        links.constant,
                        counts,
                    )
                )
            )
            term_column = np.where(links.term_node < block.candidates, columns.q.start, columns.u.start) + np.repeat(
                first, counts
            )
            terms.append([node_token[links.term_node], term_column, links.term_coefficient])
        return _assembled(entries, terms, block.mass)


def _assembled(entries: list[list[Array]], terms: list[list[Array]], mass: Array) -> HeadTable:
    """Joins the groups of entries, and puts them in the order of their rows."""
    row, token, column, count, loss, weight, constant, counts = (
        np.concatenate(parts) for parts in zip(*entries, strict=True)
    )
    order = np.argsort(row, kind="stable")
    chosen, term_offsets = gather_runs(offsets_of(counts), order)
    term_token, term_column, coefficient = (np.concatenate(parts)[chosen] for parts in zip(*terms, strict=True))
    return HeadTable(
        token=token[order].astype(np.int32),
        column=column[order].astype(np.int32),
        count=count[order].astype(np.int32),
        loss=loss[order].astype(np.int32),
        weight=(weight * mass[row])[order].astype(np.float32),
        constant=constant[order].astype(np.float32),
        term_offsets=term_offsets,
        term_token=term_token.astype(np.int32),
        term_column=term_column.astype(np.int32),
        term_coefficient=coefficient.astype(np.float32),
    )
