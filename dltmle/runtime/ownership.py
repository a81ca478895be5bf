"""Tells from a file's content whether dltmle wrote it. Nothing else may be replaced or deleted."""

from __future__ import annotations

import base64
import csv
import errno
import hashlib
import io
import json
import math
import os
import tomllib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dltmle.errors import InputError, StorageError
from dltmle.runtime.files import PathLike, check_writable, read_arrays

RESULT_FILE, JSON_FILE, STUDY_FILE, PAGE_FILE = "result.safetensors", "result.json", "study.toml", "report.html"
MANUSCRIPT_FILE = "manuscript.docx"
TUNING_HEADING = "# Validation loss per patient: "
# The keys of each JSON document that a command writes.
_DOCUMENTS = (
    {"estimates", "run"},
    {"columns", "periods", "patients"},
    {"validation_loss"},
    {"truth"},
    {"flow", "matches"},
)
TOML_COMMENT, HTML_COMMENT = "# {}", "<!-- {} -->"
_SEAL, _STAMP = "Written by dltmle, which replaces this file only if it is unchanged: ", "user.dltmle"
_ANY_FORMAT = 10**6


def starts_with(path: Path, start: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(start)) == start


def _our_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes()) if starts_with(path, b'{\n "format": ') else {}
    except (OSError, ValueError):
        return {}
    return document if any(keys <= document.keys() for keys in _DOCUMENTS) else {}


def is_our_json(path: Path) -> bool:
    return bool(_our_json(path))


def sealed(text: str, comment: str) -> str:
    """The text with a last line that holds its digest, inside the `comment`'s braces, so that an edit shows."""
    return text + comment.format(_SEAL + hashlib.sha256(text.encode()).hexdigest()[:16]) + "\n"


def _is_sealed(text: str, comment: str) -> bool:
    return text == sealed(text[: text.rfind("\n", 0, -1) + 1], comment)


def is_our_tuning(path: Path) -> bool:
    """Format 1 had no seal at first. Such a file must be laid out just as it was written."""
    import tomli_w

    try:
        text = path.read_text(encoding="utf-8") if starts_with(path, TUNING_HEADING.encode()) else ""
        body = text.partition("\n")[2]
        return bool(body) and (_is_sealed(text, TOML_COMMENT) or body == tomli_w.dumps(tomllib.loads(body)))
    except (OSError, ValueError):
        return False


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stamp(path: Path) -> None:
    """Records a table's digest beside its content, where the file system can, as a table has no room for a seal."""
    if hasattr(os, "setxattr") and path.is_file():
        with suppress(OSError):
            os.setxattr(path, _STAMP, file_digest(path).encode())


def is_stamped(path: Path) -> bool | None:
    """Whether the file is as it was when it was stamped. None if the file system keeps no stamps."""
    try:
        return os.getxattr(path, _STAMP) == file_digest(path).encode() if hasattr(os, "getxattr") else None
    except OSError as error:
        return None if error.errno == errno.ENOTSUP else False


def our_arrays(path: Path, kind: str) -> dict[str, Any]:
    """The header of a result or a checkpoint, or nothing if the file is not one."""
    try:
        return read_arrays(path, kind, _ANY_FORMAT)[1]
    except InputError:
        return {}


def is_input(path: Path, inputs: Iterable[PathLike]) -> bool:
    return path.exists() and any(os.path.exists(other) and path.samefile(other) for other in inputs)


def check_replaceable(path: PathLike, option: str, is_ours: Callable[[Path], bool], inputs: Iterable[PathLike]) -> None:
    """Refuses now, and not after the work, if this one file cannot be written. An empty file holds nothing to lose."""
    file = Path(path)
    if file.is_dir() or (file.is_file() and is_input(file, inputs)):
        raise StorageError(f"{option} {file} is a folder, or the data itself or another input. Name a file to write.")
    try:
        foreign = file.is_file() and file.stat().st_size and not is_ours(file)
    except OSError:
        foreign = True
    if foreign:
        raise StorageError(
            f"{option} {file} exists, and is not such a file from dltmle. It is left as it is. Name another, or remove it yourself."
        )
    if not file.exists():
        check_writable(file.parent)


_FIRST_COLUMNS = ("policy", "group", "mechanism", "fold", "model", "kind", "variable")  # of a result's tables


def _holds_rows(path: Path, rows: list[dict[str, Any]]) -> bool:
    def same(cell: str | None, value: Any) -> bool:
        if isinstance(value, bool):
            return cell == str(value).lower()
        if isinstance(value, int | float):
            return math.isclose(float(cell or "nan"), value, rel_tol=1e-12)
        return (cell or "") in ("" if value is None else str(value), f"'{value}")

    try:
        reader = csv.DictReader(io.StringIO(path.read_bytes().decode(), newline=""))
        found = list(reader)
        if not rows:  # the JSON does not keep an empty table's columns
            return not found and (reader.fieldnames or [""])[0] in _FIRST_COLUMNS
        pairs = zip(found, rows, strict=True)
        return all(same(cell, row.get(name)) for cells, row in pairs for name, cell in cells.items())
    except (OSError, ValueError, TypeError, csv.Error):
        return False


def vouching_for(contents: Iterable[bytes]) -> str:
    """A comment for the page, by which files that have no room for a seal are known."""
    return HTML_COMMENT.format(" ".join(hashlib.sha256(own).hexdigest() for own in contents))


def in_unlisted_folder(folder: Path) -> set[str]:
    """dltmle's files in a folder with no list of them, as format 1 left it. Each is held against the result beside it."""
    document, names = _our_json(folder / JSON_FILE), set()
    runs = [document.get("run", {}), our_arrays(folder / RESULT_FILE, "result").get("run", {})]

    def content(name: str) -> bytes:
        return (folder / name).read_bytes() if (folder / name).is_file() else b""

    if any(run.get("config") and run["config"].encode() == content(STUDY_FILE) for run in runs):
        names.add(STUDY_FILE)
    if "estimates" not in document:
        return names
    for name, rows in (document | document.get("diagnostics", {})).items():
        if isinstance(rows, list) and _holds_rows(folder / "tables" / f"{name}.csv", rows):
            names.add(f"tables/{name}.csv")
    page = content(PAGE_FILE)
    unsealed = b"under treatment policies</title>" in page and page.endswith(b"ICML 2024.</p>\n</body>\n</html>")
    if unsealed or _is_sealed(page.decode(errors="replace"), HTML_COMMENT):
        names.add(PAGE_FILE)
    for figure in (folder / "figures").glob("*.svg"):
        drawing, picture = f"figures/{figure.name}", f"figures/{figure.stem}.png"
        if content(drawing) and base64.b64encode(content(drawing)) in page:
            names |= {drawing, picture} if b"Software\0Matplotlib" in content(picture)[:200] else {drawing}
    for name in (MANUSCRIPT_FILE, *[f"figures/{figure.name}" for figure in (folder / "figures").glob("*.pdf")]):
        if hashlib.sha256(content(name)).hexdigest().encode() in page:
            names.add(name)
    return names
