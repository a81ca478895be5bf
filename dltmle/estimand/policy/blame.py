"""Errors that say which rule is at fault."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from dltmle.errors import InputError, PolicyError


@contextmanager
def blaming(rule: str, text: str) -> Iterator[None]:
    """`rule` starts a sentence that names it. An error of ours inside must have the rest of that sentence."""
    try:
        yield
    except InputError as error:
        raise PolicyError(f"{rule} ({text}) {error}.") from error
    except pl.exceptions.ColumnNotFoundError as error:
        advice = "List it in --covariates or --baseline, but only if it is known before treatment"
        raise PolicyError(
            f"{rule} reads a column that is not in the history: {str(error).splitlines()[0]}. {advice}."
        ) from error
    except (pl.exceptions.PolarsError, RecursionError) as error:
        raise PolicyError(f"{rule} ({text}) fails: {str(error).splitlines()[0]}") from error
