"""The self-contained HTML report, and the shorter display for notebooks."""

from __future__ import annotations

import base64
from typing import Any

import jinja2

from dltmle.report import words
from dltmle.report.contents import Contents
from dltmle.report.figures import FIGURES, curves_figure, rendered
from dltmle.report.methods import methods_text, readable_components, usual_findings

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("dltmle", "report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
)


def _context(contents: Contents, drawings: dict[str, bytes]) -> dict[str, Any]:
    tables = []
    for name, table in words.shown_answers(contents).items():
        last = words.at_last_horizon(table) if "horizon" in table.columns else table
        if table.height:
            whole = words.readable(contents, table, bands=True) if table.height > last.height else None
            tables.append({"title": words.TITLES[name], "last": words.readable(contents, last), "whole": whole})
    # As images the figures cannot run anything, whatever their labels hold.
    figures = {
        name: {
            "source": "data:image/svg+xml;base64," + base64.b64encode(svg).decode(),
            "title": FIGURES[name][1],
            "caption": FIGURES[name][2].format(level=words.level(contents)),
        }
        for name, svg in drawings.items()
    }
    return {"contents": contents, "words": words, "tables": tables, "figures": figures}


def page_html(contents: Contents, drawings: dict[str, bytes]) -> str:
    return _TEMPLATES.get_template("page.html").render(
        _context(contents, drawings),
        methods=methods_text(contents),
        components=readable_components(contents),
        findings=usual_findings(contents),
    )


def notebook_html(contents: Contents) -> str:
    return _TEMPLATES.get_template("answer.html").render(
        _context(contents, {"curves": rendered(curves_figure(contents), "svg")})
    )
