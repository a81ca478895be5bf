"""R's .rds and .rda files.

The file is parsed whole, and only the named columns are converted, so a list or a Surv object beside them does no harm.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from dltmle.data.cells import as_label
from dltmle.data.readers.sources import Source
from dltmle.data.readers.table import Request, Table, in_batches
from dltmle.errors import DataError, listed, optional


class _Objects:
    def __init__(self, source: Source, encoding: str | None) -> None:
        self.name, self.rdata = source.name, optional("rdata", "files", "Reading R's files")
        with source.open() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a suffix that it did not expect
            parsed = self.rdata.parser.parse_data(file.read())
        self.root, self.encoding = parsed.object, encoding or parsed.extra.encoding or "utf-8"

    def _entries(self, pairs: Any) -> Iterator[tuple[str, Any]]:
        """The names and values of one of R's pair lists."""
        while pairs is not None and pairs.info.type.name == "LIST":
            symbol = pairs.tag.referenced_object or pairs.tag
            yield self._text(symbol.value), pairs.value[0]
            pairs = pairs.value[1]

    def _text(self, characters: Any) -> Any:
        text = self.rdata.conversion.convert_char(characters, default_encoding=self.encoding)
        return text.decode("latin-1") if isinstance(text, bytes) else text

    def attributes(self, value: Any) -> dict[str, Any]:
        return dict(self._entries(value.attributes))

    def words(self, value: Any, attribute: str) -> list[Any]:
        found = self.attributes(value).get(attribute)
        return [self._text(item) for item in found.value] if found and found.info.type.name == "STR" else []

    def data_frames(self) -> dict[str, Any]:
        """An .rds file holds one object, and an .rda file several, by name."""
        objects = dict(self._entries(self.root)) or {"": self.root}
        return {name: value for name, value in objects.items() if "data.frame" in self.words(value, "class")}

    def value_labels(self, column: Any) -> Mapping[float, str]:
        """Those that haven keeps from a Stata, SPSS or SAS file."""
        labels = self.attributes(column).get("labels")
        if labels is None or labels.info.type.name not in ("INT", "REAL"):
            return {}
        return {float(code): name for code, name in zip(labels.value, self.words(labels, "names"), strict=False)}

    def _labels(self, name: str, vector: Any) -> list[str | None]:
        values = self.series(name, vector)
        if values.dtype.is_nested():
            raise DataError(f"{self.name}: '{name}' holds a list of lists. dltmle reads numbers, dates and text.")
        return values.to_frame().select(as_label(name, values.dtype)).to_series().to_list()

    def series(self, name: str, column: Any) -> pl.Series:
        kind, classes = column.info.type.name, self.words(column, "class")
        shape = self.attributes(column).get("dim")
        if kind == "STR":
            return pl.Series(name, [self._text(item) for item in column.value], pl.String)
        if kind == "VEC" and not shape and "data.frame" not in classes:  # a list with a vector for each row
            cells = [[] if cell.info.type.name == "NILVALUE" else self._labels(name, cell) for cell in column.value]
            return pl.Series(name, cells, pl.List(pl.String))
        if kind not in ("INT", "REAL", "LGL") or (shape and np.prod(shape.value[1:]) > 1):
            raise DataError(f"{self.name}: '{name}' holds a list or a matrix. dltmle reads numbers, dates and text.")
        if "integer64" in classes:  # bit64 keeps its integers in the bits of doubles, and the least of them is NA
            integers = pl.Series(name, np.ascontiguousarray(column.value, float).view(np.int64))
            return integers.replace(np.iinfo(np.int64).min, None)
        numbers = pl.Series(name, np.ma.filled(np.ma.asarray(column.value).astype(float), np.nan), nan_to_null=True)
        if "factor" in classes:
            return (
                pl.Series(name, self.words(column, "levels"), pl.String)
                .gather((numbers - 1).cast(pl.Int64))
                .cast(pl.Categorical)
            )
        if "Date" in classes or "POSIXct" in classes:
            return (numbers * (86400e6 if "Date" in classes else 1e6)).round().cast(pl.Int64).cast(pl.Datetime("us"))
        return numbers


def read_r(source: Source, request: Request) -> Table:
    objects = _Objects(source, request.roles.encoding)
    frames, chosen = objects.data_frames(), request.roles.sheet
    if not frames:
        raise DataError(f"{source.name} holds no data frame.")
    if chosen not in (None, source.file_name, *frames):
        raise DataError(f"{source.name} has no data frame '{chosen}'. It holds {listed(frames)}.")
    merits = {name: sum(map(request.wanted, objects.words(frame, "names"))) for name, frame in frames.items()}
    best = [chosen] if chosen in frames else [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and merits[best[0]]:
        raise DataError(
            f"{source.name}: the data frames {listed(best)} all hold these columns. Choose one with --sheet {best[0]}"
        )
    columns, names = frames[best[0]].value, objects.words(frames[best[0]], "names")

    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        return in_batches(pl.DataFrame([objects.series(names[at], columns[at]) for at in positions]))

    labels = {position: found for position, column in enumerate(columns) if (found := objects.value_labels(column))}
    return Table(source.name, names, len(columns[0].value) if columns else 0, read, value_labels=labels)
