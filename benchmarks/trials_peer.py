"""pySEQTarget's per-protocol risks on a table of new users: trials_peer.py TABLE LENGTH ANSWER RESAMPLES.

It has weights for treatment and for loss, and the same trials as dltmle. Its other settings are its defaults.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path

import polars as pl
from pySEQTarget import SEQopts, SEQuential


def main() -> None:
    data, length, answer, resamples = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4])
    table = pl.read_parquet(data).cast({pl.Int8: pl.Int64}).with_columns(pl.col("t") - 1)
    table = table.with_columns(pl.col("eligible") * (pl.col("t") + length - 1 <= pl.max("t")))
    options = SEQopts(km_curves=True, weighted=True, cense_colname="lost", followup_max=length - 1)
    model = SEQuential(table, "id", "t", "eligible", "treated", "event", ["marker"], ["frailty"], "censoring", options)
    model.expand()
    if resamples:
        model.bootstrap(bootstrap_nboot=resamples)
    model.fit()
    model.survival()
    risks = model.km_data.filter(pl.col("estimate") == "risk", pl.col("followup") == pl.max("followup"))
    answer.write_text(json.dumps({"estimates": [{"estimate": own} for own in risks.sort("treated")["pred"]]}))


if __name__ == "__main__":
    main()
