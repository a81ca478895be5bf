"""`dltmle extract`: from MEDS or OMOP records to a table and a study file."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path

from dltmle.cli.shared import Options, check_json, deliver, tell
from dltmle.errors import OptionError, counted, printable
from dltmle.records.extraction import Extraction, run_extraction
from dltmle.report.terminal import frame_table, paragraph
from dltmle.runtime.files import to_json
from dltmle.runtime.ownership import STUDY_FILE
from dltmle.runtime.progress import Progress


def _as_text(found: Extraction) -> str:
    table = found.table
    tables = [frame_table(found.matches), frame_table(found.flow)]
    summary = (
        f"The table has {counted(table['rows'], 'period')} of {counted(table['patients'], 'patient')}, of whom "
        f"{table['treated_at_entry']:,} are treated at entry, with {counted(table['outcomes'], 'outcome')} and "
        f"{counted(table['competing_events'], 'competing event')}."
    )
    command = f"Next: dltmle estimate --config {shlex.quote(str(found.folder / STUDY_FILE))}"
    source = f"{found.source}, with {counted(found.events, 'event')} and {counted(found.codes, 'code')}."
    return "\n\n".join([source, *tables, paragraph(summary), printable(command)])


def extract(options: Options) -> None:
    if not {"source", "protocol", "out"} <= options.keys():
        raise OptionError(
            "Name the source, the protocol and a folder: dltmle extract SOURCE --protocol FILE --out DIR."
        )
    options["inputs"] += [Path(options["source"]), Path(options["protocol"])]
    check_json(options)
    shown = not options.get("quiet")
    try:
        found = run_extraction(
            options["source"], options["protocol"], options["out"], options.get("threads"), Progress(shown)
        )
    except KeyboardInterrupt:
        print("Interrupted. Nothing was written.", file=sys.stderr)
        sys.exit(130)
    tell("Note", found.notes if shown else ())
    tell("Warning", found.warnings)
    deliver(options, _as_text(found), lambda: to_json(found.to_dict()))
