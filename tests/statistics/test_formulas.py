"""The working model's formula, held against least squares on the estimates themselves."""

import numpy as np
import pytest
from cohorts import quick, read, registry

from dltmle import InputError

COHORT = read(registry(600, 3))
CUTS = np.array([10, 20, 40])


@pytest.fixture(scope="module")
def result():
    return quick(COHORT, {f"over-{cut}": f"sbp > {cut / 40} or lag(treated) = 1" for cut in CUTS})


cut, horizon = CUTS.repeat(3), np.tile([1, 2, 3], 3)
one = np.ones(9)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("cut + horizon", {"intercept": one, "cut": cut, "horizon": horizon}),
        ("cut + horizon - 1", {"cut": cut, "horizon": horizon}),
        ("0 + cut:t", {"cut:t": cut * horizon}),
        ("cut * horizon - cut", {"intercept": one, "horizon": horizon, "cut:horizon": cut * horizon}),
        ("log(cut) + horizon^2", {"intercept": one, "log(cut)": np.log(cut), "horizon^2": horizon**2}),
        ("I((cut - 20)**2) + horizon", {"intercept": one, "I((cut - 20)**2)": (cut - 20) ** 2, "horizon": horizon}),
        ("factor(horizon)", {"intercept": one, "horizon 2": horizon == 2, "horizon 3": horizon == 3}),
        ("policy + horizon - 1", {f"policy over-{own}": cut == own for own in CUTS} | {"horizon": horizon}),
    ],
)
def test_a_formula_means_what_it_does_in_r(result, formula, columns):
    model = result.msm(f"identity ~ {formula}")
    expected = np.linalg.lstsq(np.column_stack(list(columns.values())).astype(float), result.estimates["estimate"])[0]
    assert model["term"].to_list() == list(columns)
    np.testing.assert_allclose(model["estimate"], expected, atol=1e-10)


@pytest.mark.parametrize(
    "policies", [{"over{-0.5,0.5}": "sbp > {}"}, {"over_-0.5": "sbp > -0.5", "over-0.5": "sbp > 0.5"}]
)
def test_a_negative_number_in_a_policys_name(policies):
    result = quick(COHORT, policies, horizons="last")
    low, high = result.estimates["estimate"]
    assert result.msm("identity ~ cut")["estimate"].to_list() == pytest.approx([(low + high) / 2, high - low])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("probit ~ cut", "the link 'probit'"),
        ("log ~ cut", "the link 'log'"),
        ("cut +", "does not parse"),
        ("cut | horizon", "one sum of terms"),
        ("ln(cut - 20)", "no value"),
        ("cut + I(2 * cut)", "cannot tell apart"),
        ("open('ran', 'w')", "do not support"),
        ("{open('ran', 'w')}", "do not support"),
        ("{cut if 1 else 2}", "do not support"),
        ("(lambda: open)('ran', 'w')", "--msm"),
    ],
)
def test_a_bad_formula_is_refused_and_never_run(result, tmp_path, monkeypatch, formula, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        result.msm(formula)
    assert not list(tmp_path.iterdir())
