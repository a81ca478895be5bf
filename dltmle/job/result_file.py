"""What a result holds, and its one file in every format."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dltmle.data.migration import ends_of_format_1
from dltmle.errors import Notice
from dltmle.inference.curves import BY_HORIZON, Curves
from dltmle.inference.imputations import Imputations
from dltmle.inference.modifiers import Projection
from dltmle.inference.question import Question
from dltmle.inference.sensitivity import Bounds
from dltmle.inference.variance import Between, plain_freedom
from dltmle.runtime.files import PathLike, arrays_file, read_arrays

FORMAT = 10
Arrays = dict[str, NDArray[Any]]
_OF_CURVES = (*BY_HORIZON, "covariance")
_OF_PROJECTION, _OF_BOUNDS = ("estimate", "covariance", "freedom"), ("served", "shift", "covariance")


@dataclass(frozen=True)
class Reported:
    """Which derived tables a result shows."""

    reference: str
    horizons: list[int]  # periods
    rmst: bool = False
    msm: str | None = None
    compare: bool = False
    contrasts: list[str] = field(default_factory=list)  # further kinds
    gammas: list[float] = field(default_factory=list)
    modifiers: bool = False
    interactions: bool = False
    labels: dict[str, Any] = field(default_factory=dict)

    @property
    def tables(self) -> list[str]:
        """Their keys in the JSON."""
        names = ["estimates", "contrasts"]
        if self.compare:
            names.append("comparison")
        if self.rmst:
            names += ["rmst", "rmst_contrasts", "rmst_whole_periods", "rmst_whole_periods_contrasts"]
        if self.msm:
            names.append("msm")
        names += ["interactions"] * self.interactions + ["modifiers"] * self.modifiers
        names += ["sensitivity", "tipping"] * bool(self.gammas)
        return names


@dataclass(frozen=True)
class Answer:
    """One estimator's."""

    curves: list[tuple[Any, Curves]]  # everyone's, under None, and then each subgroup's
    between: Between  # the covariances of different groups' estimates


@dataclass(frozen=True)
class Stored:
    question: Question
    estimator: str
    answers: dict[str, Answer]  # by estimator: that one's, and those of any that it is compared with
    reported: Reported
    diagnostics: dict[str, pl.DataFrame]
    warnings: list[Notice]
    notes: list[Notice]
    run: dict[str, Any]
    projection: Projection | None = None  # on the modifiers
    bounds: dict[str, Bounds] = field(default_factory=dict)  # as `find_bounds` gives them
    other_answers: dict[str, Curves] = field(default_factory=dict)  # for the table of robustness


def _arrays_of(curves: Curves, prefix: str) -> Arrays:
    arrays = {f"{prefix}.{part}": getattr(curves, part) for part in _OF_CURVES}
    if curves.imputations:
        arrays[f"{prefix}.imputations"] = np.stack([curves.imputations.estimate, curves.imputations.freedom])
    return arrays


def _curves(arrays: Arrays, prefix: str, units: int) -> Curves:
    imputations = Imputations(*arrays[name]) if (name := f"{prefix}.imputations") in arrays else None
    return Curves(**{part: arrays[f"{prefix}.{part}"] for part in _OF_CURVES}, units=units, imputations=imputations)


def to_bytes(stored: Stored) -> bytes:
    arrays: Arrays = {}
    for name, answer in stored.answers.items():
        for index, (_, curves) in enumerate(answer.curves):
            arrays |= _arrays_of(curves, f"{name}.{index}")
        arrays |= {f"{name}.between.{a}.{b}": own for (a, b), own in answer.between.items()}
    for index, curves in enumerate(stored.other_answers.values()):
        arrays |= _arrays_of(curves, f"other.{index}")
    if stored.projection:
        arrays |= {f"projection.{name}": getattr(stored.projection, name) for name in _OF_PROJECTION}
    arrays |= {f"bounds.{key}.{name}": getattr(own, name) for key, own in stored.bounds.items() for name in _OF_BOUNDS}
    # A safetensors header has a size limit, so the tables go in the body.
    columns = {name: table.to_dict(as_series=False) for name, table in stored.diagnostics.items()}
    arrays["diagnostics"] = np.frombuffer(json.dumps(columns).encode(), np.uint8)
    document = {
        "kind": "result",
        "format": FORMAT,
        "question": asdict(stored.question),
        "estimator": stored.estimator,
        "estimators": list(stored.answers),
        "groups": [[group, curves.units] for group, curves in stored.answers[stored.estimator].curves],
        "reported": asdict(stored.reported),
        "warnings": [asdict(notice) for notice in stored.warnings],
        "notes": [asdict(notice) for notice in stored.notes],
        "run": stored.run,
        "other_answers": list(stored.other_answers),
        "modifiers": stored.projection and stored.projection.terms,
        "bounds": {key: {"gammas": own.gammas, "horizons": own.horizons} for key, own in stored.bounds.items()},
    }
    return arrays_file(arrays, document)


def _from_format_1(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """It kept no times of events within periods, so they are taken to fall in the middle."""
    question, reported = document["question"], dict(document["reported"])
    added: Arrays = {}
    # A width of 1 also stood for "none in common".
    width = question["period_width"] if question["period_width"] != 1 else None
    for index in range(len(document["groups"])):
        shape = arrays[f"{index}.estimate"].shape
        added |= {f"{index}.event_fraction": np.full(shape, 0.5), f"{index}.event_fraction_variance": np.zeros(shape)}
    if reported["msm"]:  # any word but identity meant the outcome's usual link
        link, _, terms = reported["msm"].rpartition("~")
        reported["msm"] = reported["msm"] if link.strip() in ("", "identity") else terms.strip()
    question = question | {"ends": ends_of_format_1(question["times"], width)}
    return arrays | added, document | {"question": question, "reported": reported}


def _from_format_2(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """It had one estimator and one level, and kept neither the sizes behind binomial limits nor covariances between groups."""
    renamed = {name if name == "diagnostics" else f"tmle.{name}": array for name, array in arrays.items()}
    for index in range(len(document["groups"])):
        renamed[f"tmle.{index}.binomial_size"] = np.zeros(arrays[f"{index}.estimate"].shape)
    return renamed, document | {"estimator": "tmle", "estimators": ["tmle"]}


def _from_format_3(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Any follower at all counted as support, and every cluster as a degree of freedom. Its intervals stay as they were."""
    question = document["question"]
    added: Arrays = {}
    for name in document["estimators"]:
        for index, (_, units) in enumerate(document["groups"]):
            followed = arrays[f"{name}.{index}.followed"]
            added |= {
                f"{name}.{index}.supported": followed,
                f"{name}.{index}.freedom": np.full(followed.shape, plain_freedom(units, question["clustered"])),
                f"{name}.{index}.ceiling": np.full(followed.shape, question["low"] + question["span"]),
            }
    return arrays | added, document | {"question": question | {"cuts_intervals": False}}


def _from_format_4(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """A difference's interval was always symmetric."""
    return arrays, document | {"question": document["question"] | {"leans_differences": False}}


def _from_format_5(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Bands were narrower where degrees of freedom were few."""
    return arrays, document | {"question": document["question"] | {"bands_by_tail": False}}


def _from_format_6(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """A risk's interval was always formed on the logit scale."""
    added = {
        f"{name}.{index}.equivalent_size": np.zeros(arrays[f"{name}.{index}.estimate"].shape)
        for name in document["estimators"]
        for index in range(len(document["groups"]))
    }
    return arrays | added, document


def _from_format_7(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Format 8 only added to the question."""
    return arrays, document


def _from_format_8(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """It had neither modifiers nor bounds. Its subgroups gain their test."""
    reported = document["reported"] | {"interactions": len(document["groups"]) > 1}
    return arrays, document | {"reported": reported, "modifiers": None, "bounds": {}, "other_answers": []}


def _from_format_9(arrays: Arrays, document: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """A pooled result did not keep each imputation's estimates, so its contrasts keep the degrees of freedom that they had."""
    return arrays, document


_MIGRATIONS = (
    _from_format_1,
    _from_format_2,
    _from_format_3,
    _from_format_4,
    _from_format_5,
    _from_format_6,
    _from_format_7,
    _from_format_8,
    _from_format_9,
)


def _answer(arrays: Arrays, name: str, groups: list[list[Any]]) -> Answer:
    curves = [(group, _curves(arrays, f"{name}.{index}", units)) for index, (group, units) in enumerate(groups)]
    between = {}
    for key in arrays:
        if key.startswith(f"{name}.between."):
            a, b = key.split(".")[2:]
            between[int(a), int(b)] = arrays[key]
    return Answer(curves, between)


def read(path: PathLike) -> Stored:
    arrays, document = read_arrays(path, "result", FORMAT)
    for migrate in _MIGRATIONS[document["format"] - 1 :]:
        arrays, document = migrate(arrays, document)
    tables = json.loads(arrays["diagnostics"].tobytes())
    return Stored(
        question=Question(**document["question"]),
        estimator=document["estimator"],
        answers={name: _answer(arrays, name, document["groups"]) for name in document["estimators"]},
        reported=Reported(**document["reported"]),
        diagnostics={name: pl.DataFrame(columns, strict=False) for name, columns in tables.items()},
        warnings=[Notice(**item) for item in document["warnings"]],
        notes=[Notice(**item) for item in document["notes"]],
        run=document["run"],
        other_answers={
            name: _curves(arrays, f"other.{index}", document["groups"][0][1])
            for index, name in enumerate(document["other_answers"])
        },
        projection=document["modifiers"]
        and Projection(document["modifiers"], *(arrays[f"projection.{name}"] for name in _OF_PROJECTION)),
        bounds={
            key: Bounds(own["gammas"], own["horizons"], *(arrays[f"bounds.{key}.{name}"] for name in _OF_BOUNDS))
            for key, own in document["bounds"].items()
        },
    )
