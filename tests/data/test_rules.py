import numpy as np
import polars as pl
import pytest
from cohorts import assigned, read, registry

from dltmle import Cohort, InputError

TABLE = pl.DataFrame(
    {
        "id": [1] * 5 + [2] * 3,
        "t": [1, 2, 3, 4, 5, 1, 2, 3],
        "x": [0.1, 2, 0, 0, 0, 0, 0, 3],
        "ward": ["ICU"] * 2 + ["general care"] * 6,
        "a": [0, 0, 1, 1, 0, 1, 0, 0],
        "y": [0] * 7 + [1],
        "later": 1,
    }
)
COHORT = Cohort.from_long(TABLE, id="id", time="t", treatment="a", outcome="y", covariates=["x", "ward"])


@pytest.mark.parametrize(
    ("rule", "treated"),
    [
        ("yes", [1] * 8),
        (False, [0] * 8),
        ("x > 0.1", [0, 1, 0, 0, 0, 0, 0, 1]),
        ("X > 1 or lag(a) = 1", [0, 1, 0, 1, 1, 0, 1, 1]),
        ("lag(x, 2, 5) > 1", [1, 1, 0, 1, 0, 1, 1, 0]),
        ("ever(x > 1)", [0, 1, 1, 1, 1, 0, 0, 1]),
        ("since(x > 1) >= 2", [0, 0, 0, 1, 1, 0, 0, 0]),
        ("period between 2 and 3 and not ward in ('icu')", [0, 0, 1, 0, 0, 0, 1, 1]),
        ("case ward when 'ICU' then 1 else a end", [1, 1, 1, 1, 0, 1, 0, 0]),
        ("bernoulli(period / 10)", [0.1, 0.2, 0.3, 0.4, 0.5, 0.1, 0.2, 0.3]),
        ("grace(x > 1, 3)", [0, 1 / 4, 1 / 3, 1, 1, 0, 0, 1 / 4]),
        ("natural", TABLE["a"]),
        ("(period - 4) % 3 = -2", [0, 1, 0, 0, 0, 0, 1, 0]),
        ("period % -2", [1, 0, 1, 0, 1, 1, 0, 1]),
        ("x > 1 and ln(x - 1) > 0.5", [0, 0, 0, 0, 0, 0, 0, 1]),
        ("case when x > 1 then sqrt(x - 2) > 0.5 else 0 end", [0, 0, 0, 0, 0, 0, 0, 1]),
        ("coalesce(sqrt(x - 2), 1)", [1, 0, 1, 1, 1, 1, 1, 1]),
        ("since(" * 30 + "x > 1" + ") >= 0" * 30, [0, 1, 1, 1, 1, 0, 0, 1]),
        (pl.col("x") > 1, [0, 1, 0, 0, 0, 0, 0, 1]),
        (lambda history: history["period"].to_numpy() > 3, [0, 0, 0, 1, 1, 0, 0, 0]),
    ],
)
def test_a_rule_assigns_what_it_says(rule, treated):
    np.testing.assert_allclose(assigned(COHORT, rule).probability[:, 1], treated)


def test_a_modified_rule_replaces_only_the_current_treatment():
    previous = pl.col("a").shift(fill_value=0).over("id")
    sql, *others = (
        assigned(COHORT, rule)
        for rule in (
            "a = 1 or lag(a) = 1",
            "ever(a = 1) and (a = 1 or lag(a) = 1)",
            (pl.col("a") == 1) | (previous == 1),
        )
    )
    # The chance of being given the observed level, had the natural one been 0 or 1.
    np.testing.assert_array_equal(sql.inflow, [[1, 0], [1, 0], [0, 1], [1, 1], [0, 0], [0, 1], [0, 0], [1, 0]])
    for other in others:
        np.testing.assert_array_equal(other.inflow, sql.inflow)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("x >", "does not parse"),
        ("'open", "does not parse"),
        ("", "is empty"),
        ("later > 0", "'later', which is not in the history.*only if it is known before treatment"),
        (pl.col("later") > 0, "not in the history"),
        (lambda history: history["later"], "not in the history"),
        ("y = 1", "reads the outcome 'y' of the current period"),
        ("ever(y = 1)", "reads the outcome"),
        ("lag(y, 0) = 1", "reads the outcome"),
        ("lag(x, -1) > 0", "whole number"),
        (pl.col("x").shift(-1).fill_null(0) > 1, "own past"),
        ("lag(x) > 1", "yields null for patient 1 at t = 1"),
        ("ln(x - 1) > 0", "yields null for patient 1 at t = 1"),
        ("x / x < 2", "yields null for patient 1 at t = 3"),
        ("1 / x > 1", "yields null for patient 1 at t = 3"),
        ("period % 0 = 1", "yields null"),
        ("case when sqrt(x - 0.05) > 1 then 1 else 0 end", "yields null for patient 1 at t = 3"),
        ("greatest(ln(x - 1), 0) > 0", "yields null"),
        ("ever(ln(x - 1) > 0)", "yields null"),
        ("since(ln(x - 1) > 0) > 1", "yields null"),
        ("lag(ln(x - 1), 1, 0) > 0", "yields null for patient 1 at t = 2"),
        ("grace(ln(x - 1) > 0, 1)", "yields null"),
        ("2", "outside the support"),
        ("a + 1", "yields 2.0 for patient 1 at t = 3"),
        ("bernoulli(x)", "between 0 and 1"),
        ("ward = 'ITU'", "only takes the values"),
        ("ward > 1", "only takes the values"),
        ("odds(x)", "positive number"),
        ("__import__('os').getcwd()", "do not support"),
        ("(select 1)", "do not support"),
        ("avg(x) > 0", "do not support"),
        (None, "must be a treatment value"),
    ],
)
def test_a_bad_rule_is_refused_with_its_policys_name(rule, message):
    with pytest.raises(InputError, match=f"policy 'p'.*{message}"):
        assigned(COHORT, rule)


def test_columns_may_be_named_like_sql_keywords():
    table = TABLE.rename({"a": "union", "x": "order", "ward": "group"})
    cohort = Cohort.from_long(table, id="id", time="t", treatment="union", outcome="y", covariates=["order", "group"])
    rule = "order > 1 or lag(union) = 1 and group = 'general care'"
    share = assigned(cohort, rule).probability
    np.testing.assert_array_equal(share[:, 1], [0, 1, 0, 1, 1, 0, 1, 1])


@pytest.mark.parametrize(
    "rule", ["sbp >= 6.1", "-6.1 >= -sbp", "sbp in (6.1, 7)", "sbp between 6.1 and 6.1", "not sbp < 6.1"]
)
def test_a_value_in_single_precision_equals_the_number_that_it_was(rule):
    table = registry().with_columns(sbp=pl.when(pl.col("id") % 2 == 0).then(6.1).otherwise(6.09999))
    single, double = (assigned(read(own), rule) for own in (table.cast({"sbp": pl.Float32}), table))
    assert single.probability.tolist() == double.probability.tolist() and 0 < double.probability[:, 1].mean() < 1
