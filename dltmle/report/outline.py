"""What a report says, and in which order."""

from __future__ import annotations

from collections.abc import Mapping

from dltmle.report import answer, design, patient_tables, phrases, result_tables, words
from dltmle.report.blocks import Block, Heading, Items, Paragraph, Picture, Table
from dltmle.report.contents import Contents
from dltmle.report.full_tables import TITLES, readable, shown_answers
from dltmle.report.methods import methods_paragraphs, readable_components, usual_findings
from dltmle.report.verdicts import CONCERN, Verdict, verdicts

Pictures = Mapping[str, Picture]  # those that were drawn


def title(contents: Contents) -> str:
    return f"The {phrases.quantity(contents)} under treatment policies"


def _drawn(pictures: Pictures, *names: str) -> list[Block]:
    return [pictures[name] for name in names if name in pictures]


def _section(heading: str, *parts: Block) -> list[Block]:
    """With nothing to say it is left out."""
    blocks = [own for own in parts if not (isinstance(own, Paragraph) and not own.text) and own != Items([])]
    return [Heading(heading), *blocks] if blocks else []


def _warnings(contents: Contents) -> Items:
    return Items([f"{notice.code}: {notice.message}" for notice in contents.warnings])


def _opening(contents: Contents) -> list[Block]:
    return [
        Paragraph(answer.question_text(contents), "question"),
        Paragraph(" ".join(answer.answer_text(contents)), "answer"),
        *[Paragraph(caveat, "aside") for caveat in words.caveats(contents)],
    ]


def _caution(contents: Contents, judged: list[Verdict]) -> list[Block]:
    concerns = [own.why for own in judged if own.verdict == CONCERN]
    text = " ".join([*concerns, "Read the warnings under Diagnostics before you use these numbers."])
    return [Paragraph(text, "caution")] if concerns or contents.warnings else []


def _narrowed(title: str, headings: list[str], rows: list[list[str]]) -> Table:
    """A key that is the same in every row goes into the note, which leaves a printed page room for the rest."""
    keys = [at for at, heading in enumerate(headings) if heading in ("reference", "horizon")]
    same = [at for at in keys if len({row[at] for row in rows}) == 1]
    note = " ".join(f"The {headings[at]} is {rows[0][at]}." for at in same)
    headings, *rows = ([cell for at, cell in enumerate(row) if at not in same] for row in (headings, *rows))
    return Table(title, headings, rows, note)


def _every_number(contents: Contents) -> list[Block]:
    tables: list[Block] = []
    for name, table in shown_answers(contents).items():
        last = contents.at_headline(table) if "horizon" in table.columns else table
        is_told_above = name in ("interactions", "modifiers", "sensitivity")
        if not is_told_above:
            tables.append(_narrowed(TITLES[name], *readable(contents, last)))
        if table.height > last.height or is_told_above:
            tables.append(
                Table(f"{TITLES[name]}, at every horizon", *readable(contents, table, bands=True), is_folded=True)
            )
    return tables


def _what_gave_the_answer(contents: Contents) -> list[Block]:
    if not (components := readable_components(contents)):
        return []
    note = "Each gain is in log likelihood for a thousand held-out rows, over the components above it. The first is over a constant."
    findings = usual_findings(contents)
    return [
        Table("What gave the answer", *components, note),
        Paragraph(findings and f"In most folds the search found: {findings}."),
    ]


def report_blocks(contents: Contents, pictures: Pictures) -> list[Block]:
    has_design = "hyperparameters" in contents.run  # which an outside model's result has not
    protocol = [Table("The protocol", ["", "As emulated"], design.protocol_rows(contents))] if has_design else []
    judged = verdicts(contents)
    checks = Table("The assumptions", ["Assumption", "Verdict", "Why"], [list(own) for own in judged])
    return [
        *_opening(contents),
        *_caution(contents, judged),
        *_drawn(pictures, "curves"),
        result_tables.results(contents),
        *_drawn(pictures, "policies", "contrasts"),
        *_section(
            "Who benefits",
            Paragraph(" ".join(answer.interaction_text(contents))),
            *_drawn(pictures, "forest", "subgroups"),
            *result_tables.modifiers(contents),
        ),
        *_section(
            "How far the answer holds",
            Paragraph(" ".join(answer.confounding_text(contents))),
            *_drawn(pictures, "sensitivity"),
            *result_tables.sensitivity(contents),
            *result_tables.robustness(contents),
        ),
        *_section("The target trial", *protocol),
        *_section(
            "The patients",
            *_drawn(pictures, "flow"),
            *patient_tables.baseline(contents),
            *patient_tables.missing(contents),
        ),
        *_section("Methods", *map(Paragraph, methods_paragraphs(contents)), Paragraph(words.CITATION, "aside")),
        *_section(
            "Diagnostics",
            checks,
            _warnings(contents),
            *_drawn(pictures, "crude", "weights", "balance", "calibration", "training"),
            *_what_gave_the_answer(contents),
        ),
        *_section(
            "How the data were read",
            Paragraph(words.accounting_text(contents.diagnostics.get("accounting"))),
            Items([notice.message for notice in contents.notes]),
        ),
        *_section("Every number", *_every_number(contents)),
    ]


def notebook_blocks(contents: Contents, pictures: Pictures) -> list[Block]:
    return [
        *_opening(contents),
        *[_warnings(contents)] * bool(contents.warnings),
        *pictures.values(),
        *_every_number(contents),
    ]
