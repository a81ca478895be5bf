import csv
import json
import shutil
import warnings
import zipfile
from dataclasses import replace
from functools import partial
from xml.etree import ElementTree

import docx
import matplotlib
import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, STATIC, codes, command, quick, read, registry
from matplotlib import pyplot

import dltmle
from dltmle.inference.question import Question
from dltmle.job.held_out import HeldOut
from dltmle.report.between_horizons import through_the_estimates
from dltmle.report.figures import curves, draw

SCRIPT, FORMULA = "<script>document.title='ran'</script>", "=1+1"


def linear(cohort, policies=STATIC, **options):
    return quick(cohort, policies, preset="linear", hyperparameters={}, **options)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    table = (
        registry(400)
        .rename({"sbp": FORMULA, "event": "<b>$x^$"})
        .with_columns(pl.col("sex").replace_strict({0: "@A1", 1: "<img src=x>"}))
    )
    cohort = read(table, covariates=[FORMULA], outcome="<b>$x^$", by="sex")
    return quick(cohort, {SCRIPT: 0, FORMULA: 1}, out=folder, rmst=True), folder


@pytest.fixture(scope="module")
def page():
    playwright = pytest.importorskip("playwright.sync_api", reason="the browser test needs playwright")
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("the browser test needs Chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=browser).new_page(viewport={"width": 420, "height": 800})


def test_the_page_in_a_real_browser(written, page):
    result, folder = written
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto((folder / "report.html").as_uri())
    text = page.inner_text("body")
    assert [url for url in fetched if not url.startswith("data:")] == [(folder / "report.html").as_uri()]
    assert page.locator("script, b").count() == 0 and page.title() != "ran"
    assert all(
        word in text for word in (SCRIPT, FORMULA, "<img src=x>", "Methods", "Shirakawa", "Calibration", "Crude")
    )
    assert f"{result[FORMULA].estimate:.3f}" in text
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 10
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_no_cell_of_a_table_is_a_formula(written):
    result, folder = written
    cells = {
        cell
        for path in (folder / "tables").iterdir()
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    }
    assert {"'=1+1", "'@A1", SCRIPT} < cells and not any(cell.startswith(("=", "@")) for cell in cells)
    assert (
        pl.read_csv(folder / "tables" / "contrasts.csv")["estimate"].to_list() == result.contrasts["estimate"].to_list()
    )


@pytest.mark.renders
def test_figures_notebook_and_pandas(written):
    result, folder = written
    assert (folder / "figures" / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert "&lt;script&gt;" in (folder / "figures" / "curves.svg").read_text()
    assert "<script>" not in result._repr_html_() and "<table>" in result._repr_html_()
    assert result.to_pandas("contrasts").shape == result.contrasts.shape
    matplotlib.use("agg")
    drawn = result.plot().axes[0].lines[0]
    assert list(drawn.get_ydata()) == [0, *100 * result.estimates["estimate"][:5]] and drawn.get_xdata()[0] == 0
    assert (folder / "figures" / "curves.pdf").read_bytes().startswith(b"%PDF")


def test_plot_takes_axes_policies_and_labels(written):
    matplotlib.use("agg")
    figure, axes = pyplot.subplots(figsize=(3, 2))
    assert written[0].plot(axes, FORMULA, {FORMULA: "treated", "time_unit": "months"}) is figure
    assert [own.get_text() for own in axes.get_legend().get_texts()] == ["treated"] and "months" in axes.get_xlabel()
    assert figure.axes == [axes] and list(figure.get_size_inches()) == [3, 2]
    with pytest.raises(dltmle.OptionError, match="no policy"):
        written[0].plot(policies=["sometimes"])


# The pairs of labels that overlap, and the labels that leave the figure.
CLASHES = """() => {
    const whole = document.querySelector("svg").getBoundingClientRect();
    const labels = [...document.querySelectorAll("text")].map(own => [own.textContent, own.getBoundingClientRect()]);
    const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 0.3 * Math.min(a.height, b.height, a.width, b.width);
    const outside = box => Math.max(whole.left - box.left, box.right - whole.right, whole.top - box.top, box.bottom - whole.bottom) > 2;
    return labels.flatMap(([text, box], at) => [
        ...labels.slice(0, at).filter(([, other]) => overlap(box, other)).map(([other]) => [text, other]),
        ...(outside(box) ? [[text]] : []),
    ]);
}"""
LONG = "treat whenever the systolic blood pressure, as last measured, is over threshold number"
CROWDS = {
    "one policy": lambda: linear(
        read(registry(300, 4)), {"never": 0}, labels={"time_unit": "quarters of a year since the first prescription"}
    ),
    "twelve long names": lambda: linear(
        read(registry(500, 6)),
        {f"{LONG} {n}": f"sbp > {n / 6 - 1}" for n in range(12)},
        by="sex, age > 0",
        sensitivity=1.5,
        labels={"event": "a first stroke or heart attack, fatal or not, as the national registry records it"},
    ),
    "365 periods": lambda: linear(
        read(dltmle.simulate.world("registry-long").sample(120, 365, 0).with_columns(pl.col("t") * 1000)),
        eligible="age > -1 and sex >= 0",
    ),
}


@pytest.mark.parametrize("crowd", CROWDS)
@pytest.mark.renders
def test_no_labels_overlap(page, crowd):
    for name, own in draw(CROWDS[crowd]()._contents, kinds=["svg"]).items():
        page.set_content(own.files["svg"].decode())
        assert page.evaluate(CLASHES) == [], name


@pytest.mark.renders
def test_the_check_for_overlaps_can_fail(page):
    page.set_content('<svg width="90" height="40"><text y="20">never</text><text x="20" y="22">1,166</text></svg>')
    assert page.evaluate(CLASHES) == [["1,166", "never"]]


def text_of(manuscript):
    document = docx.Document(manuscript)
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    return "\n".join([*[own.text for own in document.paragraphs], *cells])


def test_the_manuscript_has_the_pages_text_tables_and_figures_and_runs_nothing(written):
    result, folder = written
    document, text = docx.Document(folder / "manuscript.docx"), text_of(folder / "manuscript.docx")
    assert all(word in text for word in (SCRIPT, FORMULA, "<b>$x^$", "Time zero", "Weighting alone", "We estimated"))
    assert f"{100 * result[FORMULA].estimate:.1f}%" in text
    assert len(document.inline_shapes) == 10 and len(document.tables) == (folder / "report.html").read_text().count(
        ">Table "
    )
    with zipfile.ZipFile(folder / "manuscript.docx") as parts:
        assert not any(tag in parts.read("word/document.xml") for tag in (b"fldSimple", b"instrText", b"hyperlink"))


def test_a_study_files_labels_and_units_reach_the_words_and_not_the_keys(tmp_path):
    registry(400, 3).write_csv(tmp_path / "visits.csv")
    labels = 'event = "stroke\\u0000"\nnever = "no statin"\ntime_unit = "years"\nsbq = "?"\n[labels.sex]\n1 = "male"'
    (tmp_path / "own.toml").write_text(f'preset = "linear"\n[policies]\nnever = 0\nalways = 1\n[labels]\n{labels}')
    ran = command(
        "estimate", tmp_path / "visits.csv", *OPTIONS, "--config", tmp_path / "own.toml", "--out", tmp_path / "out"
    )
    text = text_of(tmp_path / "out/manuscript.docx")
    assert "By 3 years, the risk of stroke" in text and "under no statin" in text and "sex: male" in text
    assert "not used: sbq" in ran.err and "3 periods of 1 years" not in text
    assert json.loads((tmp_path / "out/result.json").read_text())["estimates"][0]["policy"] == "never"
    assert "under placebo" in " ".join(command("report", tmp_path / "out", "--labels", "never=placebo").out.split())


def test_an_unsupported_number_is_no_finding_and_does_not_set_the_axes():
    table = registry(1500, 8).with_columns(
        treated=pl.when(pl.col("t") > 4).then(pl.col("treated") * (pl.col("id") % 200 == 0)).otherwise("treated")
    )
    result = linear(read(table), STATIC | {"high": "sbp > 0 and t < 5"})
    answer = " ".join(repr(result).split("\n\n")[1].split())
    assert not result.estimates.filter(policy="always")["supported"][-1]
    assert "By time 8" in answer and "under always" not in answer.lower() and "'always' only up to time 4" in answer
    matplotlib.use("agg")
    assert result.plot().axes[0].get_ylim()[1] < 120 * result.estimates.filter("supported")["upper"].max()


@pytest.mark.parametrize("horizons", [[8], [3, 8], [1, 2, 4, 5, 7, 8]])
def test_a_curve_through_a_few_horizons_is_near_the_one_that_is_estimated_in_every_period(horizons):
    matplotlib.use("agg")
    cohort = read(registry(6000, 8))
    whole, few = (linear(cohort, {"never": 0}, horizons=own) for own in ("all", horizons))
    x, y = max(few.plot().axes[0].lines, key=lambda line: len(line.get_xdata())).get_data()
    assert x.tolist() == list(range(9)) and y[0] == 0 and (np.diff(y) >= 0).all()
    np.testing.assert_allclose(y[horizons], 100 * few.estimates["estimate"].to_numpy())
    off = np.abs(y[1:] / 100 - whole.estimates["estimate"].to_numpy())
    assert (off < whole.estimates["se"].to_numpy()).all()


def test_between_horizons_a_rise_is_shared_as_the_events_are_and_a_measurements_gap_by_the_periods():
    risk = Question(["a"], ["0"], [1, 2, 3, 4, 5], [1, 3])
    between = partial(through_the_estimates, horizons=np.array([1, 3]), estimates=np.array([0.2, 0.4]))
    assert between(risk, np.array([0.025, 0.1, 0.1, 0.1, 0.2])) == pytest.approx([0.05, 0.2, 0.3, 0.4, 0.5], abs=1e-4)
    measured = replace(risk, survival=False)
    assert between(measured, np.array([0.5, 0.4, 0.9, 0.4, 0.1])) == pytest.approx([0.4, 0.2, 0.8, 0.4, 0.1])


def test_the_baseline_table_is_the_first_rows_as_they_are_and_weighted():
    table = registry(600, 3).with_columns(sbp=pl.when(pl.col("id") % 10 > 0).then("sbp"))
    fit = dltmle.train(read(table), STATIC, preset="linear", folds=2)
    result = fit.estimate()
    first = table.filter(t=1).join(fit.weights("never").filter(period=1), on="id").filter(treated=1)
    (row,) = result.diagnostics["baseline"].filter(variable="age", treatment="1").to_dicts()
    expected = (
        first.height,
        first["age"].mean(),
        first["age"].std(),
        np.average(first["age"], weights=1 / first["probability"]),
    )
    assert (row["patients"], row["mean"], row["sd"], row["weighted_mean"]) == pytest.approx(expected, rel=1e-4)
    blanks = result.diagnostics["baseline"].filter(variable="sbp", level="(blank)")
    assert (
        blanks["count"].sum() == 60
        and result.diagnostics["missing"].filter(variable="sbp")["blank"].item() == table["sbp"].null_count()
    )
    assert result.diagnostics["endings"]["patients"].sum() == result.diagnostics["flow"]["patients"].item() == 600


def test_the_table_of_robustness_has_the_other_estimators_bounds_and_the_observed_course(tmp_path):
    fit = dltmle.train(
        read(registry(600, 4)), STATIC | {"as it was": "natural"}, preset="linear", folds=2, weight_bound=8
    )
    table = fit.estimate(out=tmp_path).tables()["robustness"].filter(pl.col("reference").is_null())
    others = {
        "ipw": {"estimator": "ipw"},
        "weights bounded at 2": {"weight_bound": 2},
        "weights not bounded": {"weight_bound": np.inf},
    }
    for analysis, options in others.items():
        columns = ["estimate", "lower"]
        np.testing.assert_allclose(table.filter(analysis=analysis)[columns], fit.estimate(**options).estimates[columns])
    assert "As observed" in text_of(tmp_path / "manuscript.docx")


def test_other_bounds_from_remembered_predictions_are_those_from_new_ones(monkeypatch):
    cohort, options = read(registry(600, 4)), {"preset": "linear", "folds": 2, "repeats": 2, "weight_bound": 8}
    predict, calls = HeldOut.predictions, []
    monkeypatch.setattr(HeldOut, "predictions", lambda held: calls.append(1) or predict(held))
    remembered, once = dltmle.estimate(cohort, STATIC, compare=True, **options).tables()["robustness"], len(calls)
    anew = dltmle.train(cohort, STATIC, **options).estimate(compare=True).tables()["robustness"]
    assert remembered.equals(anew) and len(calls) == once + 3 * once


@pytest.mark.renders
def test_suppression_leaves_no_trace_of_a_rare_level_or_subgroup(tmp_path):
    region = pl.when(pl.col("id") < 3).then(pl.lit("Rarotonga")).when(pl.col("id") % 3 == 0).then(pl.lit("north"))
    table = registry(400, 3).with_columns(
        region=region.otherwise(pl.when(pl.col("id") % 3 == 1).then(pl.lit("south")).otherwise(pl.lit("west"))),
        sbp=pl.when(pl.col("id") == 277).then(1e4).otherwise("sbp"),
    )
    fit = dltmle.train(read(table, baseline=["age", "region"]), STATIC, preset="linear", folds=2, by="region")
    shown = fit.estimate()
    assert "Rarotonga" in shown.to_json() and "patient 277" in shown.to_json() and "clipped_values" in codes(shown)
    result = fit.estimate(suppress=5, out=tmp_path)
    texts = [text_of(tmp_path / "manuscript.docx"), repr(result), repr(dltmle.Result.load(tmp_path).to_dict())]
    texts += [
        file.read_text()
        for pattern in ("*.html", "*.json", "tables/*", "figures/*.svg")
        for file in tmp_path.glob(pattern)
    ]
    assert not [text for text in texts if "Rarotonga" in text or "patient 277" in text or "to 10000" in text]
    assert set(result.estimates["group"]) == {None, "north", "south", "west"}
    levels = result.diagnostics["baseline"].filter(variable="region")
    hidden = levels.group_by("treatment").agg(pl.col("patients").first() - pl.col("count").sum())["patients"]
    assert hidden.sum() > 3 and not hidden.is_between(1, 4).any()
    assert not result.diagnostics["weights"]["events"].is_between(1, 4).any()


def test_a_suppressed_treatment_group_is_not_the_reference_and_a_rare_flag_has_no_balance():
    drug = pl.when(pl.col("id") < 3).then(pl.lit("a")).otherwise(pl.format("b{}", "treated"))
    table = registry(400, 1).with_columns(treated=drug, rare=pl.col("id").is_in([7, 8]).cast(int))
    cohort = read(table, baseline=["age", "rare"])
    result = dltmle.estimate(cohort, {"no": "'b0'", "yes": "'b1'"}, preset="linear", folds=2, suppress=5)
    first, second = (table.filter(treated=level)["age"] for level in ("b0", "b1"))
    expected = (second.mean() - first.mean()) / ((first.var() + second.var()) / 2) ** 0.5
    shown = result.diagnostics["baseline"].filter(variable="age")["difference"]
    assert shown.to_list() == pytest.approx([0, expected])
    balanced = set(result.diagnostics["balance_by_decision"]["covariate"])
    assert "age" in balanced and "rare" not in balanced


def test_the_counts_under_the_curves_are_of_those_who_go_on_and_e_values_stand_beside_the_bounds(tmp_path):
    table = registry(400, 3)
    policies = {"never": 0, "observed": "natural"}
    result = dltmle.estimate(read(table), policies, preset="linear", folds=2, sensitivity=1.2, out=tmp_path)
    seen = table.filter(lost=0)
    expected = [*[seen.filter(t=t).height for t in (1, 2, 3)], seen.filter(t=3, event=0).height]
    assert [own.get_text() for own in result.plot().axes[1].texts[-4:]] == [*map(str, expected)]
    page = (tmp_path / "report.html").read_text()
    assert "The E-value for" in page and "hidden cause" in page


def test_suppression_hides_a_rare_reason_for_loss_and_what_would_count_it(tmp_path):
    table = registry(400, 3)
    few = table.filter(pl.col("lost") == 1)["id"].head(3).to_list()
    reason = pl.when(pl.col("id").is_in(few)).then(pl.lit("jailed")).otherwise(pl.lit("moved"))
    spelling = pl.col("id").replace_strict(
        {0: "Tonga", 1: "Tonga", 2: "tonga"}, default=pl.format("r{}", pl.col("id") % 2)
    )
    table = table.with_columns(
        lost=pl.when(pl.col("lost") == 1).then(reason).otherwise(pl.lit("0")),
        sbp=pl.when((pl.col("id") > 1) | (pl.col("t") > 1)).then("sbp"),
        region=spelling,
    )
    fit = dltmle.train(read(table, baseline=["age", "region"]), STATIC, preset="linear", folds=2)
    secrets = ["jailed", "tonga", "in 2 rows"]
    assert all(secret in fit.estimate().to_json() for secret in secrets)
    result = fit.estimate(suppress=5, out=tmp_path)
    texts = [result.to_json(), (tmp_path / "report.html").read_text()]
    assert not [secret for secret in secrets if any(secret in text for text in texts)]
    shares = result.diagnostics["calibration_by_period"]
    assert not (shares["count"] * shares["observed"]).is_between(0.5, 4.5).any()


@pytest.mark.parametrize(
    ("times", "words"),
    [((1, 2, 3), "By 3 years,"), ((0, 1, 2), "By 3 years (t = 2),"), ((2001, 2002, 2003), "By 3 years (t = 2003),")],
)
def test_a_length_of_follow_up_is_counted_from_entry(times, words, tmp_path):
    table = registry(400, 3)
    table = table.with_columns(pl.col("t").replace_strict(sorted(set(table["t"])), times))
    result = dltmle.estimate(read(table), STATIC, preset="linear", folds=2, labels={"time_unit": "years"})
    assert words in repr(result)
    assert result.plot().axes[0].lines[0].get_xdata().tolist() == [0, 1, 2, 3]


@pytest.mark.renders
def test_figures_are_well_formed_whatever_a_label_holds_and_a_missing_letter_is_told(tmp_path):
    result = dltmle.estimate(read(registry(200, 2)), STATIC, preset="linear", folds=2)
    with pytest.warns(dltmle.DltmleWarning, match="font lacks"):
        result.with_labels({"always": "a\x1b[31m\ufffe\U00013000"}).report(tmp_path)
    assert ElementTree.parse(tmp_path / "figures/curves.svg").getroot().tag.endswith("svg")


def test_markers_stand_at_their_horizons_and_contrasts_show_only_what_is_drawn():
    policies = STATIC | {"flip": "period % 2"}
    table = registry(600, 8).filter((pl.col("treated").diff().abs().sum().over("id")) < 3)
    result = linear(read(table), policies, horizons=[5, 8], reference="never")
    markers = [own for own in result.plot().axes[0].lines if own.get_linestyle() == "None"]
    assert [list(own.get_xdata()) for own in markers] == [[5, 8]] * 3
    assert [own.get_text() for own in curves.contrasts(result._contents).legends[0].get_texts()] == ["always"]
    assert curves.contrasts(result.against("flip")._contents) is None


def test_the_command_tells_once_of_a_font_that_is_not_installed(written, tmp_path, caplog):
    with matplotlib.rc_context({"font.family": "No Such Sans"}), warnings.catch_warnings():
        warnings.simplefilter("default", dltmle.DltmleWarning)
        told = command("report", written[1], "--out", tmp_path).err
    assert told.count("Warning (missing_font): matplotlib's font.family names No Such Sans") == 1
    assert "findfont" not in caplog.text
