"""The parts of a report, as plain text. The page and the manuscript each lay out the same ones."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    style: str = ""  # question, answer, caution or aside


@dataclass(frozen=True)
class Items:
    texts: list[str]


@dataclass(frozen=True)
class Table:
    title: str
    headings: list[str]
    rows: list[list[str]]
    note: str = ""
    is_folded: bool = False  # on the page. The manuscript leaves it to the CSV files.


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    title: str
    caption: str


Block = Heading | Paragraph | Items | Table | Picture


def numbered(blocks: list[Block]) -> list[tuple[Block, str]]:
    """Each with its name as the text would cite it, such as Table 2, or with none."""
    figures, tables, named = 0, 0, []
    for block in blocks:
        name = ""
        if isinstance(block, Picture):
            figures += 1
            name = f"Figure {figures}"
        elif isinstance(block, Table) and not block.is_folded:
            tables += 1
            name = f"Table {tables}"
        named.append((block, name))
    return named
