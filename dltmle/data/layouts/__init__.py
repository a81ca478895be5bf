"""The shapes that a table can have. Each turns its rows into one row for each patient and period."""

from __future__ import annotations

from dltmle.data.complaints import Complaints
from dltmle.data.layouts.base import Layout
from dltmle.data.layouts.intervals import IntervalLayout
from dltmle.data.layouts.long import LongLayout
from dltmle.data.layouts.one_decision import OneDecisionLayout
from dltmle.data.layouts.visits import VisitLayout
from dltmle.data.layouts.wide import WideLayout
from dltmle.data.readers.table import Table
from dltmle.data.roles import Roles

# The first that claims the options is used.
_LAYOUTS: tuple[type[Layout], ...] = (WideLayout, VisitLayout, IntervalLayout, OneDecisionLayout, LongLayout)


def choose_layout(table: Table, roles: Roles, complaints: Complaints) -> Layout:
    return next(layout for layout in _LAYOUTS if layout.claims(roles))(table, roles, complaints)
