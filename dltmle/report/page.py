"""The self-contained HTML report, and the shorter display for notebooks."""

from __future__ import annotations

import base64
from typing import Any

import jinja2

from dltmle.report import outline
from dltmle.report.blocks import Block, numbered
from dltmle.report.contents import Contents
from dltmle.report.figures import Drawn, draw

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("dltmle", "report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
)


def _context(blocks: list[Block], figures: dict[str, Drawn]) -> dict[str, Any]:
    """As images the figures cannot run anything, whatever their labels hold."""
    sources = {name: base64.b64encode(own.files["svg"]).decode() for name, own in figures.items()}
    return {"blocks": [(type(own).__name__, own, name) for own, name in numbered(blocks)], "sources": sources}


def page_html(title: str, blocks: list[Block], figures: dict[str, Drawn]) -> str:
    return _TEMPLATES.get_template("page.html").render(_context(blocks, figures), title=title)


def notebook_html(contents: Contents) -> str:
    figures = draw(contents, ["curves"], ["svg"])
    blocks = outline.notebook_blocks(contents, {name: own.picture for name, own in figures.items()})
    return _TEMPLATES.get_template("blocks.html").render(_context(blocks, figures))
