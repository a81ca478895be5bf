"""A digest of every value that a fit can see, but for the ids. A stored fit knows its cohort by it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from dltmle.data.roles import FRACTION, ID
from dltmle.data.schema import Schema
from dltmle.data.shards import Shards


def digest_of_frames(frames: Iterable[pl.DataFrame], schema: Schema) -> str:
    """Of one frame after another. Before format 7 this, over all of the shards, was the fingerprint."""
    roles = schema.roles
    facts = [roles.named(), schema.outcome_type, schema.treatment_type, schema.decided, roles.competing_value]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for frame in frames:
        for series in frame.drop(ID, *[] if schema.loss_follows_events else [FRACTION], strict=False):
            if series.dtype == pl.String:
                digest.update(series.fill_null("").str.join("\0").item().encode())
            else:
                digest.update(np.ascontiguousarray(series.to_numpy()).data)
    return digest.hexdigest()


def joined(digests: Sequence[str]) -> str:
    """One digest for those of several parts, which threads and ranks can work out apart."""
    return digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()


def fingerprint(shards: Shards, schema: Schema) -> str:
    return joined(shards.each(lambda frame: digest_of_frames([frame], schema)))


def has_fingerprint(shards: Shards, schema: Schema, wanted: str) -> bool:
    """The cohort's own may be from before format 7 and the `wanted` one not, or the other way round."""
    if wanted == schema.fingerprint:
        return True
    return wanted == digest_of_frames(shards, schema) or wanted == fingerprint(shards, schema)
