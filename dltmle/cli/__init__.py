"""The `dltmle` program. A command's module is imported only when it runs, so help comes at once."""

from __future__ import annotations

import errno
import gc
import importlib
import inspect
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn

import typer

from dltmle._version import __version__
from dltmle.cli.options import GROUPS, OPTIONS, Option, merged, parameter
from dltmle.errors import DltmleWarning, InputError, LostRankError, Notice, printable
from dltmle.runtime.cores import available_threads, threads_asked_for

app = typer.Typer(
    help="Risk curves under treatment policies, with intervals, by Deep LTMLE.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dltmle {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


def _argument(name: str, help: str) -> inspect.Parameter:
    annotation = Annotated[str | None, typer.Argument(help=help, show_default=False, metavar=name.upper())]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


@contextmanager
def _telling_warnings() -> Iterator[None]:
    """What the library raises as a Python warning is told as a result's own warnings are."""
    with warnings.catch_warnings():
        as_usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
            if issubclass(category, DltmleWarning):
                from dltmle.cli.shared import tell

                tell("Warning", [Notice(*str(message).split(": ", 1))])
            else:
                as_usual(message, category, *rest, **named)

        warnings.showwarning = show
        yield


def _command(name: str, module: str, help: str, groups: list[str], *own: inspect.Parameter) -> None:
    """Registers `dltmle.cli.<module>.<name>(options)`."""

    def run(**given: Any) -> None:
        # polars knows of a container's quota, but not of OMP_NUM_THREADS.
        if threads_asked_for() and not given.get("threads") and "polars" not in sys.modules:
            os.environ.setdefault("POLARS_MAX_THREADS", str(available_threads()))
        with _telling_warnings():
            getattr(importlib.import_module(f"dltmle.cli.{module}"), name)(merged(given))

    parameters = [*own, *[parameter(key, option, group) for group in groups for key, option in GROUPS[group].items()]]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {item.name: item.annotation for item in parameters}
    app.command(name, help=help)(run)


def _own(name: str, kind: type, metavar: str, help: str, *aliases: str) -> inspect.Parameter:
    return parameter(name, Option(kind, metavar, help), None, *aliases)


_DATA = _argument("data", "A table, a folder of Parquet files, a store from `dltmle prepare`, or - for standard input.")
_READING = ["Columns", "Layout and reading"]
_command("estimate", "analysis", "Estimate the outcome under each policy.", list(GROUPS), _DATA)
_command(
    "check",
    "check",
    "Show how the data are read and who follows each policy. Takes the options of estimate, and fits nothing.",
    list(GROUPS),
    _DATA,
)
_command(
    "prepare", "analysis", "Read and check the data once, into a store that estimate opens at once.", [*_READING, "Eligibility", "General"],
    _DATA, _argument("store", "The folder for the store."), _own("out", str, "DIR", "The same as STORE."),
    parameter("threads", OPTIONS["threads"], None),
)  # fmt: skip
_command(
    "tune", "analysis", "Search for the network's hyperparameters, by the paper's rule.", [*_READING, "Question", "Network", "General"],
    _DATA, parameter("eligible", OPTIONS["eligible"], None),
    # Here --trials counts settings, and only a study file can ask for sequential trials.
    _own("trials", int, "N", "How many settings to try. By default 20.", "--tune").replace(name="settings"),
    _own("out", str, "FILE", "Write the best as TOML, for --hyperparameters."), parameter("json", OPTIONS["json"], None),
)  # fmt: skip
_command(
    "report", "analysis", "New contrasts and reports from a saved result, with no refit.", ["Reporting"],
    _argument("result", "The --out folder of an earlier run."), parameter("json", OPTIONS["json"], None),
    _own("out", str, "DIR", "Write the report here."),
)  # fmt: skip
_command(
    "simulate", "simulate", "Write a simulated cohort, and print its truth.", [],
    _argument("world", "Leave it out to list them."), _argument("file", "A .csv or .parquet file to write."),
    _own("out", str, "FILE", "The same as FILE."), _own("patients", int, "N", "How many patients.", "-n", "--n"),
    _own("periods", int, "T", "How many periods.", "--tau"), _own("seed", int, "N", "By default 0."),
    _own("json", str, "FILE", "Write the true curves as JSON."),
)  # fmt: skip
_command(
    "extract", "extract", "Turn MEDS or OMOP records into a table and a study file.", [],
    _argument("source", "A folder or a zip, of Parquet or CSV files."),
    _own("protocol", str, "FILE", "A TOML file that names the codes of entry, treatment and outcome."),
    _own("out", str, "DIR", "Write table.parquet, study.toml and extract.json here."),
    _own("json", str, "FILE", "Write the flow of patients and the matches as JSON. - is standard output."),
    parameter("threads", OPTIONS["threads"], None), parameter("quiet", OPTIONS["quiet"], None),
)  # fmt: skip
_command("doctor", "doctor", "Show the build, the instruction set, the devices and the kernels' self-check.", [])


def _fail(message: str, code: int) -> NoReturn:
    sys.stderr.write(f"Error: {printable(message)}\n")  # in one piece, as several ranks may fail at once
    sys.exit(code)


def main() -> None:
    # A job keeps BLAS to one thread, and the others would only spin once started.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # importing makes many objects, and next to no garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack the letters of a name
    try:
        try:
            app(prog_name="dltmle")
        finally:
            if "triton" not in sys.modules:  # which would list what was never collected
                gc.freeze()  # or Python would search everything for garbage once more as it exits
            if sys.stdout:
                sys.stdout.flush()
    except InputError as error:
        _fail(str(error), 2)
    except LostRankError as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("Memory ran out. Use fewer --threads, horizons or policies.", 1)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EPIPE) and not error.filename:
            # What is left unwritten would fail again when Python exits, with a traceback.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            _fail(f"Cannot write to standard output: {error.strerror}.", 2)
        _fail(f"{error.filename or 'The system'}: {error.strerror or error}.", 2)
