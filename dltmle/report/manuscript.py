"""The report as a Word document, with real headings, captions and tables, so that it can be edited."""

from __future__ import annotations

import io
from typing import Any

import docx
import numpy as np
from docx.enum.style import WD_STYLE_TYPE
from docx.oxml import OxmlElement
from docx.shared import Inches, Pt, RGBColor

from dltmle.errors import printable
from dltmle.report.blocks import Block, Heading, Items, Paragraph, Picture, Table, numbered
from dltmle.report.figures import Drawn

_WIDTH, _MOST_ROWS = 6.5, 300  # inches; of one table
_MOST_ROWS_TOGETHER = 20  # a longer table may run over pages
_MARGINS, _LETTER, _LONGEST_WORD = 0.16, 0.069, 20  # a cell's, and a letter's, in inches; in letters
_CELL, _NOTE = "Table Text", "Note"


def _new_document(title: str) -> Any:
    document: Any = docx.Document()
    section, styles, properties = document.sections[0], document.styles, document.core_properties
    section.left_margin = section.right_margin = Inches(1)
    properties.title, properties.author, properties.comments = printable(title)[:255], "", ""
    for name, size in ((_CELL, 8.5), (_NOTE, 8.5)):
        style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = styles["Normal"], Pt(size)
    styles[_CELL].paragraph_format.space_after, styles[_CELL].font.name = Pt(2), "Arial"
    styles["Title"].font.size = Pt(20)
    for name in ("Title", "Heading 1", "Caption"):
        styles[name].font.color.rgb = RGBColor(0, 0, 0)
    document.add_heading(printable(title), 0)
    return document


def _column_widths(table: Table) -> list[Any]:
    """Each column has room for its longest word, if the page allows. What is left goes to those with the most to wrap."""
    texts = ["\n".join(own) for own in zip(table.headings, *table.rows, strict=True)]
    words = np.array([max(map(len, text.split()), default=1) for text in texts])
    lines = np.array([max(map(len, text.split("\n"))) for text in texts])
    for longest in range(_LONGEST_WORD, 0, -1):  # if not, the longest words are broken, and numbers stay whole
        if (widths := _MARGINS + _LETTER * np.minimum(words, longest)).sum() <= _WIDTH:
            break
    shares = np.maximum(lines - words, 1) ** 0.6
    widths += max(_WIDTH - widths.sum(), 0) * shares / shares.sum()
    return [Inches(width) for width in widths * _WIDTH / widths.sum()]


def _add_table(document: Any, table: Table, name: str) -> None:
    caption = document.add_paragraph(printable(f"{name}. {table.title}"), "Caption")
    caption.paragraph_format.keep_with_next, caption.paragraph_format.space_before = True, Pt(10)
    grid, widths = document.add_table(0, len(table.headings), "Table Grid"), _column_widths(table)
    grid.autofit, style = False, document.styles[_CELL].style_id
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for number, texts in enumerate([table.headings, *table.rows[:_MOST_ROWS]]):
        row = grid.add_row()
        for tag in ("w:cantSplit", "w:tblHeader")[: 1 + (number == 0)]:
            row._tr.get_or_add_trPr().append(OxmlElement(tag))
        for cell, text in zip(row.cells, texts, strict=True):
            (paragraph := cell.paragraphs[0])._p.style = style  # by name, each would search all the styles
            paragraph.add_run(printable(text)).bold = number == 0 or None
            if len(table.rows) <= _MOST_ROWS_TOGETHER:
                paragraph.paragraph_format.keep_with_next = True
    more = f" The first {_MOST_ROWS} rows are shown, and the CSV files have all." * (len(table.rows) > _MOST_ROWS)
    document.add_paragraph(printable(table.note + more), _NOTE)


def _add_picture(document: Any, picture: Picture, name: str, png: bytes) -> None:
    document.add_picture(io.BytesIO(png), width=Inches(_WIDTH))
    document.paragraphs[-1].paragraph_format.keep_with_next = True
    caption = document.add_paragraph(printable(f"{name}. {picture.title}. "), "Caption")
    caption.add_run(printable(picture.caption)).bold = False


def manuscript_docx(title: str, blocks: list[Block], figures: dict[str, Drawn]) -> bytes:
    document, file = _new_document(title), io.BytesIO()
    for block, name in numbered(blocks):
        if isinstance(block, Heading):
            document.add_heading(printable(block.text), 1)
        elif isinstance(block, Paragraph):
            document.add_paragraph(printable(block.text), _NOTE if block.style == "aside" else None)
        elif isinstance(block, Items):
            for text in block.texts:
                document.add_paragraph(printable(text), "List Bullet")
        elif isinstance(block, Picture):
            _add_picture(document, block, name, figures[block.name].files["png"])
        elif not block.is_folded:
            _add_table(document, block, name)
    document.save(file)
    return file.getvalue()
