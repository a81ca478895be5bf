"""The search, round by round: scan signals for leads, try the best of them exactly, refit, and look around what was kept.

A term is weighed by treatment, loss and the outcome together, and then enters the models of all of them. So a confounder
that is plain in the treatment model is adjusted for in the outcome model too, where rare events might never show it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dltmle.arrays import Floats
from dltmle.estimand.block import Block
from dltmle.learners.search import proposals
from dltmle.learners.search.bank import Bank, Lead, Scan
from dltmle.learners.search.regressions import Regressions
from dltmle.learners.search.responses import Response
from dltmle.learners.search.selection import choose, cost
from dltmle.learners.search.signals import (
    Column,
    Over,
    Reader,
    Signal,
    Step,
    Sum,
    Summary,
    change,
    factors_of,
    product,
    shaped_by,
)
from dltmle.learners.search.thresholds import with_better_thresholds
from dltmle.runtime.threads import over_rows

_MOST_ROUNDS, _LEAST_GAIN = 10, 2.0
_PLAIN_FEATURES, _PAIRED_SIGNALS, _PAIRED_FEATURES = 40, 48, 7
_MANY_FEATURES, _SUMMARIZED_OF_MANY = 200, 60
_LEADS, _LEADS_IN_PARENTS, _PARENTS = 10, 6, 6  # in a round
# A lead's statistic understates the exact one, so this is well below what any term costs.
_LEAST_LEAD = 12.0


def plain_features(block: Block, reader: Reader, responses: list[Response], features: list[Column]) -> list[Column]:
    """Those that the search's regressions have as straight lines from the start: all, or the most telling of many."""
    if len(features) <= _PLAIN_FEATURES:
        return features
    unexplained = Regressions(block, responses, reader.table([])).unexplained
    leads = Bank(reader).leads(Scan.of(unexplained), features)[:_PLAIN_FEATURES]
    return [own for lead in leads if isinstance(own := lead.binned.signal, Column)]


class Search:
    def __init__(
        self,
        block: Block,
        reader: Reader,
        regressions: Regressions,
        features: list[Column],
        plain: list[Column],
        surest: list[Column],
    ) -> None:
        """`features` are those to search, and `plain` the ones among them that the `regressions` have.

        `surest` are the codes and rare flags to search as well, whose own effects the scores hold.
        """
        features, self.surest = list(dict.fromkeys([*features, *surest])), surest
        self.reader, self.regressions, self.features, self.plain = reader, regressions, features, plain
        self.periods, self.bank = block.periods, Bank(reader)
        self.varying = [own for own in features if own.index >= block.baseline.shape[1] and block.periods > 1]
        self.terms: list[Signal] = []
        self.evidence = 0.0  # what the terms gain in log likelihood, less their costs
        self._scanned_parents: set[Signal] = set()
        self._explored: set[Signal] = set()
        self._table = regressions.base  # and then room for terms, which is kept from round to round

    def run(self) -> list[Signal]:
        for _ in range(_MOST_ROUNDS):
            scan = Scan.of(self.regressions.unexplained)
            gain = self._take_best(self._candidates(scan))
            self.evidence += gain
            if gain < _LEAST_GAIN and not self._new_parents():
                break
        return self.terms

    def leads(self, scan: Scan) -> list[Lead]:
        """What the signals show of all that the terms so far leave unexplained."""
        if self.bank.kept:
            return self.bank.leads(scan, self._further_signals())
        self.bank.leads(scan, [*self.plain, *self.reader.columns("period")], favoured=True)
        return self.bank.leads(scan, self._first_signals(self._worth_summaries(scan)))

    def _worth_summaries(self, scan: Scan) -> list[Column]:
        """All the features that vary over time, or of very many those whose first few summaries show most."""
        if len(self.varying) <= _MANY_FEATURES:
            return self.varying
        leads = self.bank.leads(scan, (own for column in self.varying for own in proposals.first_of_column(column)))
        weakest_first = [lead.binned.signal for lead in sorted(leads, key=lambda lead: lead.chi_squared)]
        return [own for own in proposals.features_in(weakest_first) if own in self.varying][:_SUMMARIZED_OF_MANY]

    def _first_signals(self, varying: list[Column]) -> Iterator[Signal]:
        reader = self.reader
        yield from (*self.features, *reader.columns("rare"))
        for column in varying + (reader.columns("previous action")[:8] if self.periods > 1 else []):
            yield from proposals.of_column(reader, column, self.periods)
        yield from self._indices()
        yield from self._pairs_that_interact()

    def _indices(self) -> Iterator[Signal]:
        """Each response's own sum of the plain features. A decision may turn on such a score."""
        if len(self.plain) <= 3:
            return
        for slopes in self.regressions.coefficients[:, self.regressions.of_features]:
            if size := float(np.linalg.norm(slopes)):
                yield (index := Sum(tuple(self.plain), tuple((slopes / size).tolist())))
                yield from (Summary(over, 0, index) for over in (Over.HIGHEST, Over.LOWEST) if self.periods > 1)

    def _pairs_that_interact(self) -> Iterator[Signal]:
        columns = list(dict.fromkeys([*self.plain, *self.surest]))
        varying = [column for column in columns if column in self.varying]
        signals: list[Signal] = [*columns, *[Summary(Over.LAG, 1, own) for own in varying], *map(change, varying)]
        for first, second in proposals.interacting_pairs(
            self.reader, signals[:_PAIRED_SIGNALS], self.regressions.unexplained, 6
        ):
            yield from proposals.of_pair(first, second, self.periods > 1)

    def _further_signals(self) -> Iterator[Signal]:
        for term in self.terms:
            if term not in self._explored:
                self._explored.add(term)
                yield from proposals.around(term, self.periods)
        active = sorted(proposals.features_in(self.terms)[:_PAIRED_FEATURES], key=lambda column: column.index)
        for first, second in itertools.combinations(active, 2):
            yield from proposals.of_pair(first, second, first in self.varying or second in self.varying)
        yield from proposals.sums_of_columns(self.terms, active)
        yield from proposals.in_circumstances(self.terms, self._treated_or_not())
        effects = self.regressions.coefficients[:, len(self.regressions.base) :]
        yield from proposals.counts_of_findings(self.terms, effects[np.abs(effects).sum(1).argmax()])

    def _treated_or_not(self) -> list[Signal]:
        last_action = self.reader.columns("previous action")[:1] if self.periods > 1 else []
        return [Step(column, 0.0, above) for column in last_action for above in (True, False)]

    def _new_parents(self) -> list[Signal]:
        """The reasons to start a treatment need not be those to stop it, so the last action is always a parent."""
        every = [*self._treated_or_not(), *[parent for term in self.terms for parent in proposals.parents_of(term)]]
        return [own for own in dict.fromkeys(every) if _outline(own) not in self._scanned_parents][:_PARENTS]

    def _candidates(self, scan: Scan) -> list[Signal]:
        reader, unexplained = self.reader, self.regressions.unexplained
        candidates = [term for lead in _strongest(self.leads(scan), _LEADS) for term in lead.terms(both_sides=False)]

        def leads_within(parent: Signal) -> list[tuple[Lead, Signal]]:
            return [(lead, parent) for lead in _strongest(scan.within(reader(parent)).leads(self.bank.kept), 2)]

        parents = self._new_parents()
        self._scanned_parents.update(map(_outline, parents))
        within = itertools.chain.from_iterable(over_rows(leads_within, parents, reader.rows))
        for lead, parent in sorted(within, key=lambda pair: -pair[0].chi_squared)[:_LEADS_IN_PARENTS]:
            candidates += [product(parent, term) for term in lead.terms(both_sides=True)]
        effects = self.regressions.coefficients[:, len(self.regressions.base) :].T

        def variants(number: int) -> list[Signal]:
            term = self.terms[number]
            return [with_better_thresholds(reader, term, effects[number], unexplained), *factors_of(term)]

        candidates += itertools.chain.from_iterable(over_rows(variants, range(len(self.terms)), reader.rows))
        return [term for term in dict.fromkeys(candidates) if term not in self.terms]

    def _take_best(self, candidates: list[Signal]) -> float:
        """Returns the gain in log likelihood, less costs."""
        if not candidates and not self.terms:
            return 0.0
        regressions, offered, base = self.regressions, self.terms + candidates, len(self.regressions.base)
        if len(self._table) < base + len(offered):
            self._table = np.empty((base + 2 * len(offered), self.reader.rows), np.float32)
            self._table[:base] = regressions.base
        table = self._table[: base + len(offered)]
        self.reader.fill(table[base:], offered)
        choice = choose(regressions, table, self._costs(offered))
        if choice.gain:
            self.terms = [offered[position] for position in choice.chosen]
            table[base : base + len(self.terms)] = table[base:][choice.chosen]
            regressions.refit(table[: base + len(self.terms)], choice.coefficients)
        return choice.gain

    def _costs(self, offered: list[Signal]) -> Floats:
        """A term is not made cheaper by itself, nor by one that it would only replace."""
        shaped = [(_outline(own), set(shaped_by(own))) for own in self.terms]
        costs = []
        for term in offered:
            outline = _outline(term)
            known = set[Signal]().union(*[signals for own, signals in shaped if own != outline])
            costs.append(cost(term, known, len(self.features) + 2, len(self.regressions.responses)))
        return np.array(costs)


def _strongest(leads: list[Lead], count: int) -> list[Lead]:
    return sorted((lead for lead in leads if lead.chi_squared > _LEAST_LEAD), key=lambda lead: -lead.chi_squared)[
        :count
    ]


def _outline(term: Signal) -> Signal:
    """The term with its outer cuts rounded, so that one whose cut has barely moved is not taken for new."""
    return product(
        *[Step(own.of, round(own.cut * 3) / 3, own.above) if isinstance(own, Step) else own for own in factors_of(term)]
    )
