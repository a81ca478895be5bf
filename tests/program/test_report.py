import csv
import shutil

import matplotlib
import polars as pl
import pytest
from cohorts import quick, read, registry

SCRIPT, FORMULA = "<script>document.title='ran'</script>", "=1+1"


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


def test_the_page_in_a_real_browser(written):
    playwright = pytest.importorskip("playwright.sync_api", reason="the browser test needs playwright")
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("the browser test needs Chromium")
    result, folder = written
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page(viewport={"width": 420, "height": 800})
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
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 8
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


def test_figures_notebook_and_pandas(written):
    result, folder = written
    assert (folder / "figures" / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert "&lt;script&gt;" in (folder / "figures" / "curves.svg").read_text()
    assert "<script>" not in result._repr_html_() and "<table>" in result._repr_html_()
    assert result.to_pandas("contrasts").shape == result.contrasts.shape
    matplotlib.use("agg")
    drawn = result.plot().axes[0].lines[0].get_ydata()
    assert list(drawn) == result.estimates["estimate"][:5].to_list()
