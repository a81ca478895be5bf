"""The whole search of one block: scores of its rare items, then terms, and then inputs for the network."""

from __future__ import annotations

from dataclasses import dataclass, field

from dltmle.estimand.block import Block
from dltmle.learners.scales import Logistic
from dltmle.learners.search.bank import Scan
from dltmle.learners.search.dependence import discounted
from dltmle.learners.search.inputs import network_inputs
from dltmle.learners.search.panel import Panel
from dltmle.learners.search.rare import Items, Scores, features_by_row, reader_of
from dltmle.learners.search.rare_effects import fit_scores
from dltmle.learners.search.regressions import Regressions
from dltmle.learners.search.responses import Response, list_responses
from dltmle.learners.search.rounds import Search, plain_features
from dltmle.learners.search.signals import Column, Reader, Signal, shaped_by

_MOST_SEARCHED_ITEMS = 8


@dataclass(frozen=True)
class Findings:
    items: Items
    left_out: tuple[int, ...]  # of the features, which may now have more codes among them
    scores: Scores | None = None
    terms: Panel = field(default_factory=Panel)
    underlying: Panel = field(default_factory=Panel)
    inputs: Panel = field(default_factory=Panel)
    evidence: float = 0.0  # for the terms, as log odds


def _underlying(terms: list[Signal]) -> list[Signal]:
    """What the terms cut or bend, but for the features, which every model has."""
    shaped = [own for term in terms for own in shaped_by(term)]
    return [own for own in shaped if not (isinstance(own, Column) and own.source != "rare")]


def _item_scores(
    block: Block, reader: Reader, items: Items, responses: list[Response], plain: list[Column]
) -> Scores | None:
    """Beside the plain features that are no items, and the counts of items."""
    others = [own for own in plain if own.index < block.features]
    regressions = Regressions(block, responses, reader.table(others + reader.columns("rare")))
    return fit_scores(block, regressions, items.entries(block, reader.sources["feature"]))


def search_history(
    block: Block, items: Items, left_out: tuple[int, ...], scale: Logistic, *, searches: bool, screens: bool
) -> Findings:
    """`searches` for terms of the linear path, and `screens` signals for the network."""
    if not (responses := list_responses(block, scale)):
        return Findings(items, left_out)
    table = features_by_row(block, items.own_columns)
    responses = discounted(block, table, responses)
    reader, skipped = reader_of(block, table, items, None), set(left_out)
    features = [own for own in reader.columns("feature") if own.index not in skipped]
    plain, scores = plain_features(block, reader, responses, features), None
    surest: list[Column] = []
    if reader.columns("rare"):
        # An item's own coefficient would leave its score nothing to find.
        plain = [own for own in plain if own.index not in items.flags]
        scores = _item_scores(block, reader, items, responses, plain)
    if scores:
        # The scores know only "now" and "ever". The surest items are searched as any column is, for lags and interactions.
        items = items.with_columns_for(scores.certain[:_MOST_SEARCHED_ITEMS])
        surest = [Column("feature", items.feature_of(block, own)) for own in scores.certain[:_MOST_SEARCHED_ITEMS]]
        left_out = (*left_out, *range(table.shape[1], block.features + len(items.own_columns)))
        reader = reader_of(block, features_by_row(block, items.own_columns), items, scores)
    search = Search(block, reader, Regressions(block, responses, reader.table(plain)), features, plain, surest)
    terms = search.run() if searches else []
    underlying, inputs = _underlying(terms), list[Signal]()
    if screens:
        unexplained = search.regressions.unexplained
        inputs = [*terms, *underlying, *network_inputs(reader, search.leads(Scan.of(unexplained)), unexplained)]
    panels = [Panel.of(reader, signals) for signals in (terms, underlying, inputs)]
    return Findings(items, left_out, scores, panels[0], panels[1], panels[2], search.evidence)
