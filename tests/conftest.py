import functools
import gc
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from dltmle.inference.support import Support
from dltmle.native import _cpu

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# Tests run side by side, so idle OpenMP threads must sleep, not spin. Child processes inherit this.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
gc.set_threshold(100_000)  # with torch loaded, each search for garbage is long

OUTSIDE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def outside_data():
    if not OUTSIDE_DATA.is_dir():
        pytest.skip(f"other tools' data sets are not at {OUTSIDE_DATA}")
    return OUTSIDE_DATA


@pytest.fixture
def no_fading(monkeypatch):
    """For tests of the equation that targeting solves where followers are many."""
    monkeypatch.setattr(Support, "trust", lambda own, _, horizons: np.ones((own.carriers.shape[1], len(horizons))))


@pytest.fixture
def one_split(monkeypatch):
    """A third of the time, for tests of small cohorts that are not about repeated cross-fitting."""
    monkeypatch.setattr("dltmle.job.options._REPEATS_IF_SMALL", 1)


@functools.cache
def blank_figure():
    from matplotlib.figure import Figure

    from dltmle.report import figures

    return figures.rendered({"blank": Figure((1, 1))}, figures.KINDS)["blank"]


@pytest.fixture(autouse=True)
def blank_figures(request, monkeypatch):
    """Most of a report's time is matplotlib's. Figures are made in every test, but rendered only in those so marked."""
    if not (request.node.get_closest_marker("renders") or request.node.get_closest_marker("native")):
        blank = blank_figure()
        monkeypatch.setattr("dltmle.report.figures.rendered", lambda figures, kinds: dict.fromkeys(figures, blank))


@pytest.fixture(params=_cpu.instruction_sets())
def instruction_set(request):
    """Runs a test on each build of the kernels, with scratch memory full of NaN."""
    before = _cpu.instruction_set()
    _cpu.select_instruction_set(request.param)
    _cpu.poison_scratch(True)
    yield request.param
    _cpu.poison_scratch(False)
    _cpu.select_instruction_set(before)


@pytest.hookimpl(tryfirst=True)  # before tests are chosen by their marks
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("slow_cases")) and any(own in item.callspec.id for own in mark.args):
            item.add_marker("slow")


def pytest_configure():
    import torch

    # Triton reads this when it is first imported.
    if not torch.cuda.is_available():
        os.environ["TRITON_INTERPRET"] = "1"
