"""A block as the network sees it: tokens in, and columns of logits out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dltmle.arrays import Floats, Ints, gather_runs, offsets_of
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.definition import Estimand
from dltmle.estimand.features import outcome_features
from dltmle.estimand.mechanisms import Mechanism
from dltmle.learners.network.seen import Seen
from dltmle.learners.search.rare import Entries
from dltmle.native import Tokens

# The kinds of token. Within a period they come in this order, so a kind is also a position there.
BASELINE, HISTORY, ACTION, OUTCOME = range(4)


class Columns:
    """Mechanisms come first, then Q for each policy and horizon, then U likewise."""

    def __init__(self, estimand: Estimand) -> None:
        self.mechanisms: dict[str, slice] = {}
        start = 0
        for mechanism in estimand.mechanisms:
            self.mechanisms[mechanism.name] = slice(start, start + mechanism.columns)
            start += mechanism.columns
        self.q = slice(start, start + estimand.estimates)
        self.u = slice(self.q.stop, self.q.stop + (estimand.estimates if estimand.stops else 0))
        self.values, self.count = slice(self.q.start, self.u.stop), self.u.stop


class TokenLayout:
    """A baseline token, then history and action tokens for each row, then the patient's branches.

    A measured outcome gets a token of its own only where rows can stop after it. With `skips`, tokens repeat what their
    heads need most (the baseline, the last action, this period's covariates), so attention need not learn to fetch it.
    """

    def __init__(self, block: Block, skips: bool, seen: Seen | None = None) -> None:
        self.seen = seen or Seen(block.baseline, block.covariates)
        self.block, self.columns = block, Columns(block.estimand)
        self.has_outcome_tokens = block.stops and not block.estimand.schema.survival
        per_row, rows = 3 if self.has_outcome_tokens else 2, np.arange(block.rows)
        branch_row, branch_offsets = block.candidate_row[block.rows :], block.branch_offsets
        factual = 1 + per_row * np.diff(block.offsets)  # each patient's tokens before their branches
        offsets = offsets_of(factual + np.diff(branch_offsets))

        owner = block.patient[branch_row]
        branch_token = offsets[owner] + factual[owner] + np.arange(len(branch_row)) - branch_offsets[owner]
        self.history_token = offsets[block.patient] + 1 + per_row * block.period
        self.candidate_token = np.append(self.history_token + 1, branch_token)
        self.outcome_token = self.history_token + per_row - 1  # the action's, if the outcome has none

        places = [(HISTORY, self.history_token, rows), (ACTION, self.candidate_token, block.candidate_row)]
        if self.has_outcome_tokens:
            places.append((OUTCOME, self.outcome_token, rows))
        kind, period, row, visible = np.zeros((4, offsets[-1]), np.int32)
        row[offsets[:-1]] = np.arange(len(block.patients))
        for own_kind, token, source in places:
            kind[token], period[token], row[token] = own_kind, block.period[source] + 1, np.arange(len(token))
            visible[token] = per_row * block.period[source] + own_kind
        # A dose ratio and a factor train on branches too, and so does the Q of a policy that keeps to a condition.
        trained = factual if block.estimand.schema.tabulated and not block.meets else np.diff(offsets)
        self.tokens = Tokens(offsets, trained.astype(np.int32), kind, period, row, visible, self._values(skips))
        if self.seen.codes is not None:
            self._add_codes(self.seen.codes, places if skips else places[:1])

    def _add_codes(self, codes: Entries, places: list[tuple[int, Ints, Ints]]) -> None:
        """Each place is a kind, its tokens and their rows. Other tokens get the empty set that follows the rows' own."""
        rows = self.block.rows
        source = np.full(len(self.tokens.kind), rows)
        for _, token, row in places:
            source[token] = row
        entries, offsets = gather_runs(offsets_of(np.bincount(codes.row, minlength=rows + 1)), source)
        by_row = codes.item[np.argsort(codes.row, kind="stable")].astype(np.int32)
        self.tokens = replace(self.tokens, codes=by_row[entries], code_offsets=offsets)

    def _values(self, skips: bool) -> tuple[Floats, ...]:
        block, baseline = self.block, self.seen.baseline
        history, action = self.seen.varying, block.action
        if skips:
            history = np.hstack([baseline[block.patient], history, 2 * block.previous_action])
            action = np.hstack([2 * action, history[block.candidate_row]])
        values = [baseline, history, action]
        if self.has_outcome_tokens:
            outcome = outcome_features(block.as_input(block.outcome))
            values.append(np.hstack([outcome, action[: block.rows]]) if skips else outcome)
        return tuple(map(np.ascontiguousarray, values))

    def example_tokens(self, mechanism: Mechanism) -> Ints:
        seeing = {"history": self.history_token, "action": self.candidate_token, "outcome": self.outcome_token}
        return seeing[mechanism.sees][self.block.examples[mechanism.name].node]

    def gather(self, logits: Floats) -> Predictions:
        estimand, columns = self.block.estimand, self.columns
        mechanisms = {m.name: logits[self.example_tokens(m), columns.mechanisms[m.name]] for m in estimand.mechanisms}
        values = logits[self.candidate_token, columns.q]
        if estimand.stops:
            values = np.vstack([values, logits[self.outcome_token, columns.u]])
        return Predictions(mechanisms, values.reshape(-1, len(estimand.policies), len(estimand.horizons)))

    def scatter(self, predictions: Predictions) -> Floats:
        """The reverse of `gather`, with zeros for the logits that nothing reads."""
        block, columns = self.block, self.columns
        logits = np.zeros((len(self.tokens.kind), columns.count), np.float32)
        for m in block.estimand.mechanisms:
            logits[self.example_tokens(m), columns.mechanisms[m.name]] = predictions.mechanisms[m.name]
        values = predictions.values.reshape(block.nodes, -1)
        logits[self.candidate_token, columns.q] = values[: block.candidates]
        if block.stops:
            logits[self.outcome_token, columns.u] = values[block.candidates :]
        return logits
