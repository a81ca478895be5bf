"""The commands estimate, prepare, tune and report."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from dltmle.cli.options import READING
from dltmle.cli.shared import (
    Options,
    check_json,
    deliver,
    job_options,
    join_crew,
    leads,
    make_plan,
    open_cohort,
    pick,
    reading_stage,
    tell,
)
from dltmle.data.ingest import ingest
from dltmle.data.roles import Roles
from dltmle.data.store import check_destination, is_store, write_store
from dltmle.errors import OptionError, printable
from dltmle.job import result_file
from dltmle.job.result import Result
from dltmle.job.run import plan_job, run
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.network.tuning import search
from dltmle.runtime.files import to_json, write_atomically
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import RESULT_FILE, TOML_COMMENT, TUNING_HEADING, check_replaceable, is_our_tuning, sealed
from dltmle.runtime.progress import Progress
from dltmle.runtime.threads import limited_threads


def estimate(options: Options) -> None:
    check_json(options)
    cohort, shown = open_cohort(options), not options.get("quiet")
    told = [] if "suppress" in options else cohort._schema.notes  # or else they come once they have been through it
    tell("Note", told if shown else ())
    out, overwrite = Path(options["out"]) if "out" in options else None, options.get("overwrite", False)
    try:
        plan = plan_job(cohort, options.get("policy", {}), *job_options(options), out, overwrite)
        result = run(plan, out, overwrite, progress=shown, inputs=options["inputs"])
    except KeyboardInterrupt:
        print("Interrupted." + (" Run the same command again to resume." if out else ""), file=sys.stderr)
        sys.exit(130)
    later_notes = [note for note in result.notes[len(told) :] if note.code != "interval_caveat"]
    tell("Note", later_notes if shown else ())  # the caveats stand with the results
    tell("Warning", result.warnings)
    if leads():  # the others need not work out the tables
        where = printable(f"\nThe report is in {out / 'report.html'}") if out else ""
        deliver(options, repr(result) + where, lambda: result._contents.json)


def prepare(options: Options) -> None:
    store = options.get("store") or options.get("out")
    if not store:
        raise OptionError("Name the folder for the store: dltmle prepare DATA STORE.")
    crew = join_crew(options)
    crew.team.from_leader(lambda: check_destination(store, options["data"]))
    if is_store(options["data"]):
        cohort = open_cohort(options)
        schema, shards = cohort._schema, cohort._shards
    else:
        with reading_stage(options) as (report,):
            schema, shards = ingest(options["data"], Roles(**pick(options, READING)), crew, report)
    tell("Note", () if options.get("quiet") else schema.notes)
    tell("Warning", schema.warnings)
    if leads() or shards.crew.team.size > 1:  # one rank copies a store alone
        write_store(store, schema, shards)
    if leads():
        print(printable(f"{store} holds {schema.in_words}. Give it to `dltmle estimate` as DATA."))


def _check_tuning_file(options: Options) -> None:
    if "out" in options and leads():
        check_replaceable(options["out"], "--out", is_our_tuning, options["inputs"])


def tune(options: Options) -> None:
    check_json(options)
    _check_tuning_file(options)
    plan = make_plan(open_cohort(options), {"policy": {"natural": "natural"}} | options)
    tell("Warning", plan.task.estimand.schema.warnings)
    learner = TransformerLearner(plan.training.preset, plan.training.hyperparameters)
    with (
        Progress(leads() and not options.get("quiet")).stage("Tuning") as (report,),
        limited_threads(plan.context.backend, plan.context.threads),
    ):
        patients = np.arange(plan.task.cohort.patients)
        best, loss = search(
            learner, plan.task, patients, replace(plan.context, report=report), options.get("settings", 20)
        )
    text = f"{TUNING_HEADING}{loss:.5g}\n" + tomli_w.dumps({"format": 1, "hyperparameters": best})
    if leads():
        if "out" in options:
            _check_tuning_file(options)
            write_atomically(options["out"], sealed(text, TOML_COMMENT))
        deliver(options, text, lambda: to_json({"format": 1, "hyperparameters": best, "validation_loss": loss}))


def report(options: Options) -> None:
    if "result" not in options:
        raise OptionError("Name the --out folder of an earlier run: dltmle report DIR.")
    check_json(options)
    result = Result.load(options["result"])
    if "reference" in options:
        result = result.against(options["reference"])
    if "contrasts" in options:
        result = result.with_contrasts(options["contrasts"])
    if "labels" in options:
        result = result.with_labels(options["labels"])
    if "level" in options:
        result = result.at_level(options["level"])
    result = result._reporting(**pick(options, ("rmst", "msm")))
    text = repr(result)
    tell("Warning", result.warnings)
    if "out" in options:
        from dltmle.report.folder import write_report

        with OutputFolder.opened(options["out"]) as folder:
            write_report(result._contents, folder, {RESULT_FILE: result_file.to_bytes(result._stored)})
    deliver(options, text, lambda: result._contents.json)
