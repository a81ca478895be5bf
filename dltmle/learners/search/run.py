"""The whole search of one block: scores of its rare items, then terms, and then inputs for the network."""

from __future__ import annotations

from dataclasses import dataclass, field

from dltmle.estimand.block import Block
from dltmle.learners.scales import Logistic
from dltmle.learners.search.dependence import discounted
from dltmle.learners.search.inputs import network_inputs
from dltmle.learners.search.panel import Panel
from dltmle.learners.search.rare import Items, Scores, features_by_row, reader_of
from dltmle.learners.search.rare_effects import fit_scores
from dltmle.learners.search.regressions import Regressions
from dltmle.learners.search.responses import list_responses
from dltmle.learners.search.rounds import Search, plain_features
from dltmle.learners.search.signals import Column, Ramp, Signal, Step, factors_of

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
    shaped = [factor.of for term in terms for factor in factors_of(term) if isinstance(factor, Step | Ramp)]
    return [own for own in shaped if not (isinstance(own, Column) and own.source != "rare")]


def search_history(
    block: Block, items: Items, left_out: tuple[int, ...], scale: Logistic, keeps_terms: bool
) -> Findings:
    """Without `keeps_terms` it only screens signals for the network."""
    if not (responses := list_responses(block, scale)):
        return Findings(items, left_out)
    table = features_by_row(block, items.own_columns)
    responses = discounted(block, table, responses)
    reader, skipped = reader_of(block, table, items, None), set(left_out)
    features = [own for own in reader.columns("feature") if own.index not in skipped]
    plain, scores = plain_features(block, reader, responses, features), None
    surest: list[Column] = []
    if counts := reader.columns("rare"):
        # An item's own coefficient would leave its score nothing to find.
        plain = [own for own in plain if own.index not in items.flags]
        first_code = table.shape[1] - len(items.own_columns)
        regressions = Regressions(
            block, responses, reader.table([own for own in plain if own.index < first_code] + counts)
        )
        scores = fit_scores(block, regressions, items.entries(block, table))

        # The scores know only "now" and "ever". The surest items are searched as any column is, for lags and interactions.
        surest_items = scores.certain[:_MOST_SEARCHED_ITEMS] if scores else ()
        items = items.with_columns_for(surest_items)
        feature_of = dict(enumerate(items.flags))
        feature_of |= {len(items.flags) + code: first_code + at for at, code in enumerate(items.own_columns)}
        surest = [Column("feature", feature_of[item]) for item in surest_items]
        left_out = (*left_out, *range(table.shape[1], first_code + len(items.own_columns)))
        reader = reader_of(block, features_by_row(block, items.own_columns), items, scores)
    search = Search(block, reader, Regressions(block, responses, reader.table(plain)), features, plain, surest)
    terms = search.run() if keeps_terms else []
    inputs = [*terms, *_underlying(terms), *network_inputs(reader, search.leads(), search.regressions.unexplained)]
    panels = [Panel.of(reader, signals) for signals in (terms, _underlying(terms), inputs)]
    return Findings(items, left_out, scores, panels[0], panels[1], panels[2], search.evidence)
