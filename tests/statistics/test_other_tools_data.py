"""Real data, and data simulated by other tools' authors, against those tools' values."""

import re
import shlex

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, STATIC, command

import dltmle

pytestmark = pytest.mark.usefixtures("one_split")
CLASSICAL = "--learner glm --targeting sequential --folds 1 --weight-bound 100"
PYGFORMULA = (
    "--id id --time t0 --treatment A --outcome Y --baseline L3 --covariates L1,L2 --policy never=0 --policy always=1"
)
STREMR = (
    "--id ID --time t --treatment TI --outcome Y.tplus1 --baseline CVD --covariates highA1c,lastNat1 --policy always=1"
)


def estimates(path, options):
    return command("estimate", path, *shlex.split(options), "--threads", 1, "--json", "-").json["estimates"]


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "registry_small.csv",
            " ".join(OPTIONS) + " --policy a=1 --policy b=0 --policy 'c=sbp > 0'",
            [0.0465842, 0.0078170, 0.1024803, 0.0125963, 0.0453830, 0.0067334],
        ),
        ("pygformula_basicdata_nocomp.csv", PYGFORMULA, [0.7826889, 0.0218973, 0.2278367, 0.0240909]),
    ],
)
def test_the_glm_learner_matches_r_ltmle(outside_data, file, options, expected):
    rows = estimates(outside_data / file, f"{options} {CLASSICAL} --horizons last")
    assert [row[key] for row in rows for key in ("estimate", "se")] == pytest.approx(expected, abs=1e-6)


CASES = {
    "wage_panel.csv": (
        "--id nr --time year --treatment union --outcome lwage --baseline black,hisp,educ --covariates married,exper --policy never=0 --policy always=1",
        {("never", 1987): 1.870, ("always", 1987): 2.005},
    ),
    "star_k_cohort.csv.gz": (
        "--times k,1,2,3 --treatment g{t}classtype --outcome g{t}tmathss --covariates g{t}freelunch --baseline gender,race,birthyear,gksurban"
        " --cluster gkschid --policy \"regular='REGULAR CLASS'\" --policy \"small='SMALL CLASS'\"",
        {("regular", "k"): 483.2, ("small", "k"): 490.9},
    ),
    "rossi.csv": (
        "--follow-up week --period 4 --treatment fin --outcome arrest --baseline age,race,wexp,mar,paro,prio,educ --policy no=no --policy yes=yes",
        {("no", 52): 0.306, ("yes", 52): 0.222},
    ),
    "stanford_heart.csv": (
        "--id id --start start --stop stop --period 30 --treatment transplant --outcome event --baseline age,year,surgery"
        " --policy natural=natural --policy never=0 --horizons 360",
        {("natural", 360): 0.679},
    ),
    "pygformula_basicdata_nocomp.csv": (PYGFORMULA, {("never", 6): 0.733, ("always", 6): 0.233}),
    "pygformula_basicdata.csv": (f"{PYGFORMULA} --competing D", {("never", 6): 0.589, ("always", 6): 0.214}),
    "stremr_OdataNoCENS.csv": (STREMR, {("always", 5): 0.0659, ("always", 10): 0.1315, ("always", 15): 0.2049}),
    "stremr_OdataCatCENS.csv": (f"{STREMR} --censoring CatC", {("always", 10): 0.1315, ("always", 15): 0.2049}),
    "lmtp_sim_t4.csv": (
        "--id ID --treatment A_{t} --covariates L_{t} --outcome Y --policy 'less=case when A >= 2 then A - 1 else A end'",
        {("less", 4): 0.305},
    ),
    "lmtp_sim_cens.csv": (
        "--treatment A{t} --covariates L{t} --observed C{t} --outcome Y --policy natural=natural --policy 'more=A + 0.5'",
        {("natural", 2): 0.80, ("more", 2): 0.88},
    ),
}


CONFOUNDED = ["stremr_OdataNoCENS.csv", "stremr_OdataCatCENS.csv"]


def errors(path, options, known):
    """Each estimate's distance from its known value, and its standard error."""
    rows = {(row["policy"], row["horizon"]): row for row in estimates(path, options)}
    return np.transpose([(abs(rows[key]["estimate"] - value), rows[key]["se"]) for key, value in known.items()])


LONG = ("star_k_cohort.csv.gz", "lmtp_sim_t4.csv")


@pytest.mark.parametrize("file", [pytest.param(own, marks=[pytest.mark.slow] * (own in LONG)) for own in CASES])
@pytest.mark.slow_cases("stremr", "basicdata_n")
def test_the_default_agrees_with_the_known_values(outside_data, file):
    options, known = CASES[file]
    error, se = errors(outside_data / file, options, known)
    assert (error < 2 * se).all(), error / se
    if file in CONFOUNDED:
        unadjusted, _ = errors(outside_data / file, re.sub(r"--(baseline|covariates) \S+", "", options), known)
        assert error.sum() < unadjusted.sum() / 2


def test_adjustment_finds_the_published_weight_gain_from_quitting_smoking(outside_data):
    """Hernán and Robins have 3.4 to 3.5 kg."""
    table = pl.read_csv(outside_data / "nhefs.csv.gz", infer_schema_length=None).with_columns(visit=1)
    roles = {"id": "seqn", "time": "visit", "treatment": "qsmk", "outcome": "wt82_71"}
    measured = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]

    def error(baseline):
        result = dltmle.estimate(dltmle.Cohort.from_long(table, **roles, baseline=baseline), STATIC, threads=1)
        return abs((result["always"] - result["never"]).estimate - 3.45)

    assert error(measured) < 0.4 < error([])
