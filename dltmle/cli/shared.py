"""What the commands share: opening the data, and sending results to stdout and everything else to stderr."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import fields
from typing import Any

from dltmle.cli.options import READING
from dltmle.data.cohort import Cohort
from dltmle.data.roles import Roles, flag
from dltmle.data.store import is_store
from dltmle.errors import Notice, OptionError, printable
from dltmle.job.options import Request, Training
from dltmle.job.plan import Plan
from dltmle.runtime.cores import available_threads
from dltmle.runtime.crew import Crew
from dltmle.runtime.files import write_atomically
from dltmle.runtime.ownership import check_replaceable, is_our_json
from dltmle.runtime.progress import Progress, Report
from dltmle.runtime.team import Team, given_rank

Options = dict[str, Any]


def leads() -> bool:
    return given_rank() in (None, 0)


def pick(options: Options, names: Iterable[str]) -> Options:
    return {name: options[name] for name in names if name in options}


def join_crew(options: Options) -> Crew:
    """For reading the data, which must have been named."""
    if "data" not in options:
        raise OptionError(
            "Give the data: a file, a folder of Parquet files or a store. `dltmle estimate --help` lists the options."
        )
    crew = Crew(thread_count(options), Team.join())
    crew.team.agree("options for reading", pick(options, READING))
    return crew


def thread_count(options: Options) -> int:
    return Training(**pick(options, ["threads"])).threads or available_threads()


def reading_stage(options: Options) -> AbstractContextManager[list[Report]]:
    return Progress(leads() and not options.get("quiet")).stage("Reading")


def open_cohort(options: Options) -> Cohort:
    crew, reading = join_crew(options), pick(options, READING)
    if not is_store(options["data"]):
        with reading_stage(options) as (report,):
            return Cohort._read(options["data"], Roles(**reading), crew, report)
    cohort = Cohort._open(options["data"], crew)
    stored = cohort._schema.options
    for name, value in reading.items():
        if name not in ("by", "treatment_probability", "eligible", "trials") and stored.get(name) != (
            [str(item) for item in value] if isinstance(value, list) else value
        ):
            raise OptionError(
                f"{options['data']} is a store, which was not prepared with this {flag(name)}. Leave the option out, or prepare the store again."
            )
    return cohort


def job_options(options: Options) -> tuple[Training, Request]:
    training, request = (pick(options, [field.name for field in fields(kind)]) for kind in (Training, Request))
    return Training(**training), Request(**request)


def make_plan(cohort: Cohort, options: Options) -> Plan:
    return Plan.of(cohort, options.get("policy", {}), *job_options(options))


def tell(word: str, notices: Iterable[Notice]) -> None:
    for notice in notices if leads() else ():
        print(printable(f"{word} ({notice.code}): {notice.message}"), file=sys.stderr)


def check_json(options: Options) -> None:
    if options.get("json", "-") != "-" and leads():
        check_replaceable(options["json"], "--json", is_our_json, options["inputs"])


def deliver(options: Options, text: str, document: Callable[[], str]) -> None:
    """Prints the text, unless the JSON is to go to stdout in its place. That is made only if it is asked for."""
    if not leads():
        return
    if options.get("json", "-") != "-":
        check_json(options)  # the job itself may have written that file since it was checked
        write_atomically(options["json"], document())
    print(document() if options.get("json") == "-" else text)
