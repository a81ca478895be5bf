"""The training step, prediction and the whole job, each beside its rivals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import eager
import pytest
import torch
from workloads import Workload, padded_flops

import dltmle
from dltmle.runtime.backend import choose_backend

RIVALS = ["dltmle", "eager", "torch.compile"]
SHAPE = eager.Shape(30)


@pytest.mark.parametrize("rival", RIVALS)
def test_training_step(measure: Callable[..., None], device: str, rival: str) -> None:
    if rival == "dltmle":
        work = Workload(SHAPE, SHAPE.batch)
        measure("training step", rival, work.step(choose_backend(device)), work.flops(), 60)
    else:
        measure(
            "training step",
            rival,
            eager.training_step(SHAPE, rival != "eager", device),
            SHAPE.batch * padded_flops(SHAPE),
        )


def padded_prediction(rival: str, device: str, patients: int) -> Callable[[], Any]:
    with torch.device(device):
        network = eager.PaddedNetwork(SHAPE).eval()
    logits: Any = torch.compile(network.logits) if rival == "torch.compile" else network.logits
    baseline, covariates, actions, _ = eager.batch_of(SHAPE, device)

    @torch.no_grad()
    def predict() -> Any:
        return [
            logits(baseline, covariates, a)
            for _ in range(patients // SHAPE.batch)
            for a in (actions, torch.ones_like(actions))
        ]

    return predict


@pytest.mark.parametrize("rival", RIVALS)
def test_prediction(measure: Callable[..., None], device: str, rival: str) -> None:
    if rival == "dltmle":
        work = Workload(SHAPE, 512)
        engine = work.engine(choose_backend(device))
        measure("prediction", rival, lambda: engine.predict(work.tokens, work.parameters), work.flops(training=False))
    else:
        measure("prediction", rival, padded_prediction(rival, device, 512), 512 * padded_flops(SHAPE) / 2, 4)


@pytest.mark.parametrize("rival", RIVALS)
def test_whole_job(measure: Callable[..., None], device: str, rival: str) -> None:
    """Five epochs on 256 patients. The rivals only train and predict; dltmle also reads the arrays and targets."""
    arrays = SHAPE.arrays(256)
    if rival == "dltmle":
        measure("whole job", rival, lambda: dltmle.fit(0, SHAPE.hparams(5), *arrays, 1 + 0 * arrays[2]), rounds=5)
    else:
        step, predict = eager.training_step(SHAPE, rival != "eager", device), padded_prediction(rival, device, 256)
        measure("whole job", rival, lambda: ([step() for _ in range(20)], predict()), rounds=2)
