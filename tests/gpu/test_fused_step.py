"""The CUDA kernels against plain PyTorch and the CPU's kernels."""

import gc
from dataclasses import replace

import numpy as np
import pytest
import torch
from kernel_cases import (
    NETWORKS,
    SMALL,
    assert_near,
    assert_step_is_right,
    network_case,
    random_chains,
    reference_module,
    step_references,
)

from dltmle.learners.network.cuda_engine import MOST_HEAD_DIM, MOST_WEIGHTS, CudaEngine, Run
from dltmle.learners.network.engine import CpuEngine, Regularization, Step
from dltmle.native import Architecture, _cpu
from dltmle.native.cuda import cuda_module
from dltmle.runtime.gpu import Gpu
from dltmle.runtime.team import Team

pytestmark = pytest.mark.native
RAGGED = [0, 1, 2, 3, 4, 5, 0, 31, 32, 33, 64, 65, 130]
LARGEST = {
    "the widest heads": replace(SMALL, value_dim=2 * MOST_HEAD_DIM - 8, heads=2, layers=1),
    "heads of four quads": replace(SMALL, value_dim=18, heads=2, layers=1),
    "many layers": replace(SMALL, value_dim=4, hidden=4, heads=1, layers=17),
    "wider than a block": Architecture((3,), 2, 300, value_dim=262, hidden=270, layers=1, heads=15),
}


def step_of(gpu, architecture, parameters, tokens, table, dropout=0.0):
    return gpu.module.Dataset(0, architecture, tokens, table).gradient(parameters, dropout, 7)


def on_cpu(architecture, parameters, tokens, table, dropout=0.0):
    logits, gradient = np.empty((len(tokens.kind), architecture.columns), np.float32), np.empty_like(parameters)
    data = _cpu.Dataset(architecture, tokens, table)
    return logits, data.run(parameters, np.arange(len(tokens.trained)), logits, gradient, dropout, 7, 1), gradient


def assert_agree(got, expected):
    for own, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=0, atol=2e-5 * np.abs(other).max(), equal_nan=False)


@pytest.mark.parametrize("dropout", [0.0, 0.25])
@pytest.mark.parametrize("name", NETWORKS)
def test_outputs_loss_and_every_gradient_match_the_reference_and_the_cpu(gpu, name, dropout):
    case = NETWORKS[name], *network_case(NETWORKS[name], RAGGED), dropout
    assert_step_is_right(got := step_of(gpu, *case), NETWORKS[name], step_references(*case))
    assert_agree(got, on_cpu(*case))


@pytest.mark.parametrize("name", LARGEST)
def test_the_largest_sizes_agree_with_the_cpu(gpu, name):
    case = LARGEST[name], *network_case(LARGEST[name], [9, 2]), 0.1
    assert_agree(step_of(gpu, *case), on_cpu(*case))


@pytest.mark.parametrize(
    "change", [{"vocabulary": MOST_WEIGHTS // SMALL.value_dim}, {"value_dim": MOST_HEAD_DIM - 7, "heads": 1}]
)
def test_a_larger_network_is_refused(gpu, change):
    with pytest.raises(ValueError, match="too large"):
        step_of(gpu, architecture := replace(SMALL, **change), *network_case(architecture, [3]))


def test_many_short_patients_share_blocks_and_a_block_takes_several_groups(gpu):
    architecture = replace(SMALL, value_dim=4, hidden=4, layers=1, heads=1, vocabulary=5)
    case = architecture, *network_case(architecture, [30, 1, 2, 30, 0, 9] * 250), 0.1
    assert len(case[2].kind) > 256 * 64
    assert_agree(step_of(gpu, *case), on_cpu(*case))


def test_a_trajectory_of_2000_periods_agrees_with_the_cpu(gpu):
    architecture = replace(SMALL, periods=2001, value_dim=4, layers=1, heads=1)
    case = architecture, *network_case(architecture, [4001, 1])
    assert_agree(step_of(gpu, *case), on_cpu(*case))


def test_tokens_may_see_later_ones(gpu):
    parameters, tokens, table = network_case(SMALL, [30, 21])
    seen = np.random.default_rng(0).integers(np.repeat(tokens.trained, np.diff(tokens.offsets)) + 1)
    case = SMALL, parameters, replace(tokens, visible=seen.astype(np.int32)), table, 0.1
    assert_step_is_right(step_of(gpu, *case), SMALL, step_references(*case))


def test_huge_scores_leave_the_gradient_finite(gpu):
    parameters, tokens, table = network_case(SMALL, [9, 30])
    assert np.isfinite(step_of(gpu, SMALL, 300 * parameters, tokens, table)[2]).all()


def test_prediction_matches_the_reference(gpu):
    architecture = replace(SMALL, layers=3, vocabulary=9)
    parameters, tokens, _ = network_case(architecture, RAGGED)
    answers = [
        module(moved)
        for module, moved in (
            reference_module(architecture, parameters, tokens, d) for d in (torch.float32, torch.float64)
        )
    ]
    assert_near(gpu.module.Dataset(0, architecture, tokens, None).predict(parameters), *answers)


def start_of(parameters):
    return {"parameters": parameters, "mean": 0 * parameters, "square": 0 * parameters, "average": parameters}


def steps_over(patients, count):
    rng = np.random.default_rng(count)
    return [Step(n, rng.permutation(patients)[: 1 + n % patients], 1 / 3, n, 3e-3, 0.5) for n in range(1, count + 1)]


@pytest.mark.parametrize("longest", [30, pytest.param(200, marks=pytest.mark.slow)])  # which takes two blocks
def test_optimizer_steps_follow_the_cpu(gpu, longest):
    parameters, tokens, table = network_case(SMALL, [5, 21, 9, 16, 2, longest])
    regularization, steps, answers = Regularization(0.1, 0.2), steps_over(6, 8), []
    plain = CpuEngine(SMALL, regularization, 1, Team())
    for engine in (CudaEngine(SMALL, regularization, 1, gpu), plain):
        engine.restore(start_of(parameters))
        data = engine.bind(tokens, table)
        losses, state = [engine.train(data, steps[:3]), engine.train(data, steps[3:])], engine.state()
        # Predictions stand for the weights, as Adam turns the rounding noise in a key bias's zero gradient into whole steps.
        moved = [plain.predict(tokens, state[name]) for name in ("parameters", "average")]
        answers.append([losses, state["mean"], state["square"], *moved])
    assert not gpu.notices and np.abs(moved[0] - plain.predict(tokens, parameters)).max() > 0.1
    assert_agree(*answers)


def runs(gpu):
    """Of three networks with different sizes, data and numbers of steps."""
    made = []
    for count, architecture in enumerate([SMALL, NETWORKS["codes"], NETWORKS["odd sizes"]], 2):
        parameters, tokens, table = network_case(architecture, [4, 11, 2, 7][:count])
        state, data = np.stack([*start_of(parameters).values()]), gpu.module.Dataset(0, architecture, tokens, table)
        for array in (*tokens.values, tokens.baseline, table.weight):
            array.fill(np.nan)  # the device has its own
        made.append(Run(data, state, steps_over(count, count), 0.1, 0.1))
    return made


def test_runs_repeat_bit_for_bit_whatever_shares_their_launches(gpu):
    alone, together = runs(gpu), runs(gpu)
    assert [gpu.module.train([run])[0] for run in alone] == gpu.module.train(together)
    for own, other in zip(alone, together, strict=True):
        assert np.isfinite(own.state).all() and own.state.tobytes() == other.state.tobytes()


@pytest.mark.parametrize("head_dim", [3, 8, 10, 16, 20])
def test_a_long_trajectory_in_the_launch_changes_no_bit_of_a_short_one(gpu, head_dim):
    """It takes the short one off the chip, and attention is compiled apart for each of the two ways."""
    architecture = replace(SMALL, value_dim=4 * head_dim - 8, hidden=4, heads=4, layers=1)

    def run_of(length):
        parameters, tokens, table = network_case(architecture, [length])
        data = gpu.module.Dataset(0, architecture, tokens, table)
        return Run(data, np.stack([*start_of(parameters).values()]), steps_over(1, 1), 0.1, 0.1)

    gpu.module.train([alone := run_of(45)])
    gpu.module.train([beside := run_of(45), long := run_of(300)])
    assert np.isfinite(long.state).all() and alone.state.tobytes() == beside.state.tobytes()


@pytest.mark.parametrize("head_dim", [10, 20])
def test_long_trajectories_agree_with_the_cpu_at_the_usual_widths(gpu, head_dim):
    architecture = Architecture((3, 2), 9, 5, hidden=8, layers=1, heads=40 // head_dim, vocabulary=9)
    case = architecture, *network_case(architecture, [700, 3]), 0.1
    assert_agree(step_of(gpu, *case), on_cpu(*case))


def test_a_cards_shared_memory_changes_no_bit(driver, gpu):
    case, answers = (SMALL, *network_case(SMALL, [3, 40]), 0.1), []
    for driver.shared_bytes in (2048, 64 * 1024, 227 * 1024):
        answers.append(step_of(gpu, *case)[2].tobytes())
    assert len(set(answers)) == 1


def test_the_number_of_blocks_that_share_a_long_trajectory_changes_no_bit(driver, gpu):
    case, answers = (SMALL, *network_case(SMALL, [300, 7]), 0.1), []
    for driver.multiprocessors in (3, 4, 132):
        answers.append(b"".join(np.asarray(own).tobytes() for own in step_of(gpu, *case)))
    assert len(set(answers)) == 1 and driver.cooperative_launches == 2


@pytest.mark.parametrize(("heads", "sees_later_tokens"), [(4, False), (2, True), (1, False)])
def test_the_size_of_attentions_window_changes_no_bit(driver, gpu, heads, sees_later_tokens):
    """One, two or three blocks take the long patient, in many windows, a few, one or none."""
    architecture = replace(SMALL, value_dim=8, hidden=4, layers=1, heads=heads, vocabulary=9)
    parameters, tokens, table = network_case(architecture, [0, 301])
    if sees_later_tokens:
        seen = np.random.default_rng(0).integers(np.repeat(tokens.trained, np.diff(tokens.offsets)) + 1)
        tokens = replace(tokens, visible=seen.astype(np.int32))
    case, answers = (architecture, parameters, tokens, table, 0.1), set()
    for driver.multiprocessors, kilobytes in ((1, 4), (2, 19), (4, 16), (6, 30), (4, 227)):
        driver.shared_bytes = 1024 * kilobytes
        got, predicted = step_of(gpu, *case), gpu.module.Dataset(0, architecture, tokens, None).predict(parameters)
        answers.add(b"".join(np.asarray(own).tobytes() for own in (*got, predicted)))
    assert len(answers) == 1
    assert_agree(got, on_cpu(*case))


def test_a_window_may_end_within_any_of_a_groups_patients(driver, gpu):
    architecture = replace(SMALL, value_dim=4, hidden=4, layers=1, heads=1)
    case, answers = (architecture, *network_case(architecture, [30, 1, 22, 0, 39] * 128), 0.1), set()
    for driver.shared_bytes in (12 * 1024, 227 * 1024):
        answers.add(step_of(gpu, *case)[2].tobytes())
    assert len(answers) == 1


def test_folds_take_two_launches_a_step_between_them_with_no_stall(driver, gpu):
    together = runs(gpu)
    driver.reset()
    gpu.module.train(together)
    assert (driver.launches, driver.bursts, driver.kernels) == (2 * 4, 1, 2)
    together.clear()
    assert driver.bytes_in_use == 0


def test_a_run_of_steps_uploads_none_of_the_data(driver, gpu):
    uploaded = []
    for length in (3, 40):
        parameters, tokens, table = network_case(SMALL, [length] * 3)
        run = Run(gpu.module.Dataset(0, SMALL, tokens, table), np.stack([parameters] * 4), steps_over(3, 2), 0, 0)
        driver.reset()
        gpu.module.train([run])
        uploaded.append(driver.uploaded_bytes)
    assert uploaded[0] == uploaded[1] < 2 * run.state.nbytes  # the state, and two padded copies of the weights


def test_a_device_without_memory_pools_serves_as_well(driver):
    gc.collect()  # of any GPU whose pool would be used again
    driver.has_pools, case = False, (SMALL, *network_case(SMALL, [3, 9]))
    assert_agree(step_of(Gpu(0), *case), on_cpu(*case))
    assert driver.bytes_in_use == 0


@pytest.mark.parametrize(("patients", "horizons"), [(0, 2), (1, 1), (33, 7), (9000, 2), (40, 300)])
def test_targeting_agrees_with_the_cpu_and_repeats(gpu, patients, horizons):
    chains, rng = random_chains(patients, horizons), np.random.default_rng(0)
    factor, mass = np.exp(rng.normal(size=(5, horizons))), rng.random(patients) * (rng.random(patients) < 0.9)
    fused, plain = gpu.module.Chains(0, chains), _cpu.Chains(chains)
    for stage in (-1, 2):
        np.testing.assert_allclose(
            sums := fused.score(factor, stage, mass), plain.score(factor, stage, mass, 1), 1e-11, 1e-11
        )
    np.testing.assert_array_equal(sums, fused.score(factor, 2, mass))
    np.testing.assert_allclose(fused.influence(factor), plain.influence(factor, 1), 1e-11, 1e-11)


def test_the_kernels_behind_the_torch_ops_agree_with_the_cpu(driver):
    """They take addresses, and the emulator's device is the host."""
    module, chains, factor, mass = cuda_module(), random_chains(70, 3), np.full((5, 3), 0.8), np.ones(70)
    first = 70, *chains.odds.shape, [array.ctypes.data for array in vars(chains).values()], factor.ctypes.data
    parts, sums, values = np.empty((3, 3, 3)), np.empty((3, 3)), np.empty((2, 70, 3))
    module.chain_score(*first, -1, mass.ctypes.data, parts.ctypes.data, sums.ctypes.data, 0, 0)
    module.chain_influence(*first, values.ctypes.data, 0, 0)
    ratios, weights = chains.constant * 3, np.empty_like(chains.constant)
    module.cumulative_weights(ratios.ctypes.data, chains.offsets.ctypes.data, 70, 2.0, weights.ctypes.data, 0, 0)
    np.testing.assert_allclose(sums, _cpu.Chains(chains).score(factor, -1, mass, 1), 1e-11)
    np.testing.assert_allclose(values, _cpu.Chains(chains).influence(factor, 1), 1e-11, 1e-13)
    np.testing.assert_array_equal(weights, _cpu.cumulative_weights(ratios, chains.offsets, 2.0, 1))


def test_bad_arguments_are_refused_before_any_launch(driver, gpu):
    parameters, tokens, table = network_case(SMALL, [4, 2])
    with pytest.raises(ValueError, match="period must lie"):
        gpu.module.Dataset(0, SMALL, replace(tokens, period=tokens.period + 9), table)
    data, state = gpu.module.Dataset(0, SMALL, tokens, table), np.stack([parameters] * 4)
    with pytest.raises(ValueError, match="patients must lie"):
        gpu.module.train([Run(data, state, [Step(1, np.array([2]), 1, 1, 1, 1)], 0, 0)])
    with pytest.raises(ValueError, match="state must have shape"):
        gpu.module.train([Run(data, state[:3], [], 0, 0)])
    assert driver.launches == 0
