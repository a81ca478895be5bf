"""A job's output folder, held from before the fit until the report is written."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dltmle.errors import Notice
from dltmle.job import fit_folder, result_file
from dltmle.job.plan import Plan
from dltmle.job.predicted import KeptBlocks, folder_of_rank, folders_of_all_ranks, remove_predicted
from dltmle.job.result import Result
from dltmle.job.result_file import Reported
from dltmle.learners.protocol import can_store
from dltmle.runtime.checkpoint import files_of_fold
from dltmle.runtime.files import PathLike
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import JSON_FILE, RESULT_FILE, STUDY_FILE, file_digest


@dataclass
class Output:
    checkpoints: Path | None = None
    folder: OutputFolder | None = None  # on the rank that writes
    warnings: list[Notice] = field(default_factory=list)  # about the fit that was found there

    def kept_blocks(self, plan: Plan) -> KeptBlocks | None:
        """Where to keep predictions, once the folds are fitted. A cohort of one block is predicted again in a moment."""
        folder, team, task = self.checkpoints, plan.context.team, plan.task
        if folder is None or not can_store(plan.learner) or task.lengths.sum() <= task.block_rows:
            return None
        files = [file for fold in range(plan.fits) for file in files_of_fold(folder, fold)]
        models = team.from_leader(lambda: [file_digest(file) for file in files if file.exists()])
        depends_on = [fit_folder.settings_of(plan), models, repr(plan.asked.bound), plan.asked.subgroups.column]
        return KeptBlocks(folder_of_rank(folder.parent, team.rank), depends_on)

    def write(self, result: Result) -> Result:
        """Writes the result, its report and, unless the user's own has that name, the study file that repeats it."""
        if self.folder is None:
            return result
        from dltmle.report.folder import write_report

        study, path = result.run["config"], self.folder.path / STUDY_FILE
        files: dict[str, bytes | str] = {}
        if study and self.folder.may_write(STUDY_FILE):
            files[STUDY_FILE] = study
        elif study and not (path.is_file() and path.read_bytes() == study.encode()):
            message = f"{path} is left as it is. The study file that repeats this run is run.config in {JSON_FILE}."
            result = result._saying(notes=[Notice("study_file_kept", message)])
        files = {RESULT_FILE: result_file.to_bytes(result._stored), **files}
        write_report(result._contents, self.folder, files, outdated=[STUDY_FILE])
        return result


@contextmanager
def claimed(
    plan: Plan, out: PathLike | None, overwrite: bool, reported: Reported | None, inputs: Iterable[PathLike] = ()
) -> Iterator[Output]:
    """Locks `out`, and refuses now if this fit, or a report with these tables, cannot go there.

    `inputs` are the files that the job was read from, beside its data.
    """
    if out is None:
        yield Output()
        return
    output, data = Output(Path(out) / fit_folder.FOLDER), plan.task.cohort._origin.get("data")
    with ExitStack() as held:

        def claim() -> None:
            output.folder = held.enter_context(OutputFolder.opened(out, [*inputs, *filter(None, [data])]))
            if reported:
                from dltmle.report.folder import names_always_written

                output.folder.check(names_always_written(reported.tables))
            output.warnings += fit_folder.claim(plan, Path(out) / fit_folder.FOLDER, overwrite)

        plan.context.team.from_leader(claim)
        yield output
        for folder in folders_of_all_ranks(Path(out)):
            remove_predicted(folder)
