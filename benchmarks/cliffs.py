"""What ten times as much of each thing costs, from Parquet to JSON with default settings. Finished cases are kept."""

from __future__ import annotations

import argparse
import json
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
from scale import seconds_and_gigabytes
from scipy.special import expit, ndtr


@dataclass(frozen=True)
class Size:
    patients: int = 2_000
    periods: int = 5
    covariates: int = 5
    codes: int = 0  # different ones, of which a row has one in a hundred, or at most 400
    words: int = 0  # the levels of each further covariate, which is text
    texts: int = 1  # such covariates
    levels: int = 2
    treatments: int = 1  # of which a policy sets the first five, and leaves the others
    policies: int = 2
    subgroups: int = 0
    clusters: int = 0

    def table(self) -> pl.DataFrame:
        """The first covariate confounds, and the others say nothing."""
        rng, shape = np.random.default_rng(0), (self.patients, self.periods)
        x = rng.standard_normal((self.covariates, *shape), np.float32)
        latent = 0.6 * x[0] + 0.8 * rng.standard_normal((self.treatments, *shape))
        doses = (ndtr(latent) * self.levels).astype(int)
        event = rng.random(shape) < expit(0.6 * x[0] - doses.mean(0) / self.levels - np.log(2 * self.periods))
        patient, period = np.indices(shape)
        columns = {
            "id": patient,
            "t": period + 1,
            "event": event,
            "group": patient % max(1, self.subgroups, self.clusters),
        }
        columns |= {f"x{i}": own for i, own in enumerate(x)} | {f"a{i}": own for i, own in enumerate(doses)}
        at_risk = event.cumsum(1) - event == 0
        table = pl.DataFrame({name: own[at_risk] for name, own in columns.items()})
        for i in range(self.texts):
            levels = pl.lit(pl.Series(rng.integers(self.words or 1, size=table.height)))
            table = table.with_columns(pl.format("w{}", levels).alias(f"word{i}"))
        in_a_row = min(1 + self.codes // 100, 400)
        return table.with_columns(codes=rng.integers(self.codes or 1, size=(table.height, in_a_row)))

    def options(self) -> list[str]:
        words = ["--id", "id", "--time", "t", "--outcome", "event", "--treatment-type", "categorical", "--quiet"]
        words += ["--treatment", ",".join(f"a{i}" for i in range(self.treatments))]
        texts = [f"word{i}" for i in range(self.texts) if self.words]
        words += ["--covariates", ",".join([f"x{i}" for i in range(self.covariates)] + texts)]
        for policy, cut in enumerate(np.linspace(-1, 1, self.policies)):
            rule = f"case when x0 > {cut} then {self.levels - 1} else 0 end"
            words += [
                "--policy",
                f"p{policy}=" + ", ".join(rule if i < 5 else "natural" for i in range(self.treatments)),
            ]
        words += ["--codes", "codes"] * bool(self.codes) + ["--by", "group"] * bool(self.subgroups)
        return words + ["--cluster", "group"] * bool(self.clusters)


# The smaller of each pair. 5,000 patients are past the size up to which the default fits three splits.
SMALLER = {
    "patients": Size(patients=5_000),
    "periods": Size(periods=10),
    "covariates": Size(covariates=200),
    "codes": Size(codes=300),
    "words": Size(words=100),
    "levels": Size(levels=12),
    "policies": Size(policies=4),
    "subgroups": Size(patients=5_000, subgroups=10),
    "clusters": Size(patients=5_000, clusters=100),
}
PAIRS = {name: (size, replace(size, **{name: 10 * getattr(size, name)})) for name, size in SMALLER.items()}
PAIRS["combinations"] = Size(levels=3, treatments=3), Size(levels=3, treatments=5)  # nine times as many
PAIRS["many periods"] = Size(patients=300, periods=100), Size(patients=300, periods=1_000)
PAIRS["treatments"] = Size(levels=3, treatments=5), Size(levels=3, treatments=50)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(PAIRS), choices=PAIRS)
    parser.add_argument("--out", type=Path, default=Path("build/cliffs"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    now = subprocess.check_output(["git", "describe", "--always", "--dirty"], text=True).strip()
    for name in arguments.cases:
        path, data = arguments.out / f"{now}, {name}.json", arguments.out / "data.parquet"
        if not path.exists() or now.endswith("dirty"):
            costs = []
            for size in PAIRS[name]:
                size.table().write_parquet(data)
                costs.append(seconds_and_gigabytes([str(data), *size.options(), "--json", "-"], stderr=subprocess.PIPE))
            path.write_text(json.dumps(costs))
        small, large = json.loads(path.read_text())
        cells = [f"{seconds:6.1f} s {gigabytes:4.2f} GB" for seconds, gigabytes in (small, large)]
        print(
            f"{name:14}",
            *cells,
            f"{large[0] / small[0]:4.1f} times the time, {large[1] / small[1]:3.1f} the memory",
            sep="   ",
            flush=True,
        )


if __name__ == "__main__":
    main()
