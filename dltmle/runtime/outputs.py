"""A folder for results, which may also hold the user's own files.

`.dltmle.json` lists what dltmle wrote there, with a digest of each. Only a file that is listed and unchanged is ever
replaced or deleted, and never one that the run reads. The two files of a result are known by their contents, listed or not.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from dltmle.errors import StorageError, listed
from dltmle.runtime import ownership
from dltmle.runtime.files import PathLike, explained, read_document, remove_partial_files, to_json, write_atomically
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.locks import lock_inside

FORMAT = 1
_LIST = ".dltmle.json"
_SUBFOLDERS = ("tables", "figures", "fit")


def _digest(content: bytes | Path) -> str:
    return ownership.file_digest(content) if isinstance(content, Path) else hashlib.sha256(content).hexdigest()


class OutputFolder:
    def __init__(self, path: Path, inputs: Iterable[PathLike]) -> None:
        self.path, self.inputs = path, list(inputs)
        # A file has two digests while it is being replaced, so that a run which dies midway disowns nothing.
        self._digests: dict[str, list[str]]
        if (path / _LIST).exists():
            self._digests = read_document(path / _LIST, "list of outputs", FORMAT)["files"]
        else:
            self._digests = {name: [ownership.file_digest(path / name)] for name in ownership.in_unlisted_folder(path)}

    @staticmethod
    @contextmanager
    def opened(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[OutputFolder]:
        """The folder, locked against other runs."""
        refuse_if_forked()
        folder = Path(path)
        with lock_inside(folder):
            for name in ("", *_SUBFOLDERS):
                remove_partial_files(folder / name)
            with explained(folder):
                output = OutputFolder(folder, inputs)
            yield output

    def _is_ours(self, name: str) -> bool:
        file = self.path / name
        if file.is_symlink() or not file.is_file() or ownership.is_input(file, self.inputs):
            return False
        if name == ownership.RESULT_FILE:
            return bool(ownership.our_arrays(file, "result"))
        with explained(file):
            return ownership.file_digest(file) in self._digests.get(name, ()) or (
                name == ownership.JSON_FILE and ownership.is_our_json(file)
            )

    def may_write(self, name: str) -> bool:
        file = self.path / name
        if file.parent.exists() and not file.parent.is_dir():
            return False
        return not (file.exists() or file.is_symlink()) or self._is_ours(name)

    def check(self, names: Iterable[str]) -> None:
        if foreign := [name for name in names if not self.may_write(name)]:
            raise StorageError(
                f"Cannot write {listed(foreign)} in {self.path}: what is there is an input, or dltmle did not write it, or it has been edited since. Nothing was replaced. Choose another folder, or move it yourself."
            )

    def write(self, files: Mapping[str, bytes | str | Path], outdated: Iterable[str] = ()) -> None:
        """Writes all of the files or refuses before the first. Then deletes those `outdated` names that are dltmle's.

        A path is a finished file in this folder, which is moved into place.
        """
        contents = {name: content.encode() if isinstance(content, str) else content for name, content in files.items()}
        self.check(contents)
        stale = [name for name in outdated if name not in contents and self._is_ours(name)]
        listing = {name: [_digest(content)] for name, content in contents.items() if name != ownership.RESULT_FILE}
        if listing:
            self._record(
                self._digests | {name: self._digests.get(name, [])[-4:] + new for name, new in listing.items()}
            )
        for name, content in contents.items():
            if isinstance(content, Path):
                with explained(self.path / name):
                    content.replace(self.path / name)
            else:
                write_atomically(self.path / name, content)
        with explained(self.path):
            for name in stale:
                (self.path / name).unlink()
        if listing:
            self._record({name: old for name, old in self._digests.items() if name not in stale} | listing)

    def _record(self, digests: dict[str, list[str]]) -> None:
        self._digests = digests
        write_atomically(self.path / _LIST, to_json({"kind": "list of outputs", "format": FORMAT, "files": digests}))
