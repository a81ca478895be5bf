"""Patients a second through `dltmle.fit`, which every release has. Run alone, it prints those of the headline's sizes."""

from __future__ import annotations

import time

from eager import Shape

import dltmle

EPOCHS = 20
HEADLINE = {Shape(10, 16, 64, 4, 8): 1024, Shape(30): 512, Shape(365, batch=32): 32}


def fit_rate(shape: Shape, patients: int) -> float:
    arrays, start = shape.arrays(patients), time.perf_counter()
    dltmle.fit(0, shape.hparams(EPOCHS), *arrays, 1 + 0 * arrays[2])
    return EPOCHS * patients / (time.perf_counter() - start)


if __name__ == "__main__":
    print(
        [
            max(fit_rate(shape, patients) for _ in range(3 if shape.tau < 100 else 1))
            for shape, patients in HEADLINE.items()
        ]
    )
