"""The shapes that a table can have. Each turns its rows into one row for each patient and period."""

from __future__ import annotations

import re
from dataclasses import replace

from dltmle.data.complaints import Complaints
from dltmle.data.conditions import column_in
from dltmle.data.layouts.base import Layout
from dltmle.data.layouts.intervals import IntervalLayout
from dltmle.data.layouts.long import LongLayout
from dltmle.data.layouts.one_decision import OneDecisionLayout
from dltmle.data.layouts.visits import VisitLayout
from dltmle.data.layouts.wide import WideLayout
from dltmle.data.names import plain
from dltmle.data.readers.table import Table
from dltmle.data.roles import Roles
from dltmle.data.terms import split_terms

# The first that claims the options is used.
_LAYOUTS: tuple[type[Layout], ...] = (WideLayout, VisitLayout, IntervalLayout, OneDecisionLayout, LongLayout)


def _with_columns_of_by(table: Table, roles: Roles) -> Roles:
    """Where --by is several terms or an expression, the column that starts each is read as a baseline one, unless it has a role."""
    if roles.by is None or table.matches(roles.by) or re.fullmatch(r"[\w.]+", roles.by):
        return roles
    leading = [term if table.matches(term) else column_in(term) for term in split_terms(roles.by)]
    others = replace(roles, by=None)
    taken = {plain(name) for name in others.columns}
    added = [name for name in dict.fromkeys(leading) if name and table.matches(name) and plain(name) not in taken]
    return replace(others, baseline=(*roles.baseline, *added))


def choose_layout(table: Table, roles: Roles, complaints: Complaints) -> Layout:
    roles = _with_columns_of_by(table, roles)
    return next(layout for layout in _LAYOUTS if layout.claims(roles))(table, roles, complaints)
