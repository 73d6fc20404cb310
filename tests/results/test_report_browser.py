"""The report in a real browser, which must be on the PATH: pytest -m browser."""

import base64
import csv
import shutil
from xml.etree import ElementTree

import pytest
from playwright.sync_api import expect, sync_playwright
from small_studies import cohort, run
from whole_trial import whole_trial

from sqlgcomp.results.report.page import write_report

pytestmark = pytest.mark.browser
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
LABELS = ["<script>window.ran = 1</script>", '"><img src=x>', r"_$\x{$ & 治療"]
COLUMN = "</title><b>{{ 1 }}"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    run(
        cohort(400).rename(columns={"Y": COLUMN}),
        outcome={"column": COLUMN, "model": "A + L + I(1 - L)"},
        derive={"note": "'</code><iframe>'"},
        interventions={name: {"A": 1} for name in [*LABELS, "bell\a" + "long" * 40]},
        variables={"A": {"family": "binary", "model": "L + I(X > 0 AND '<iframe>' = '<iframe>')"}},
        estimator={"compare": "tmle"},
        inference={"method": "sandwich"},
    ).save(folder)
    return write_report(folder)


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    whole_trial().save(folder)
    return write_report(folder, suppress=11, with_files=True)


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    assert program, f"None of {BROWSERS} is on the PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    with browser.new_context(offline=True) as context:
        yield context.new_page()


def test_it_loads_nothing_and_every_image_decodes(page, report):
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(report.as_uri())
    widths = page.evaluate(
        "Promise.all([...document.images].map(x => x.decode().then(() => x.naturalWidth)))"
    )
    assert len(widths) >= 3 and all(widths)
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []


def test_labels_are_text(page, report):
    page.goto(report.as_uri())
    page.click("#weights summary")
    assert page.title().endswith(COLUMN) and COLUMN in page.inner_text("#warnings")
    for section in ("#estimates", "#e-values", "#weights"):
        assert set(LABELS) <= set(page.locator(f"{section} td").all_inner_texts())
    assert all(label in page.inner_text("#protocol") for label in LABELS)
    assert page.locator("script, iframe, img:not(figure > img)").count() == 0
    image = page.locator("#estimates img").first.get_attribute("src").partition(",")[2]
    assert set(LABELS) <= set(ElementTree.fromstring(base64.b64decode(image)).itertext())


def test_the_weights_have_their_sections_and_figures(page, report):
    page.goto(report.as_uri())
    for section in ("#comparison", "#weights", "#balance", "#overlap"):
        assert page.locator(f"{section} img").bounding_box()["height"] > 100
    numbers = page.locator("img + figcaption b").all_inner_texts()
    assert numbers == [f"Figure {number + 1}." for number in range(len(numbers))]


def test_the_links_save_the_files_that_the_command_writes(page, paper):
    page.goto(paper.as_uri())
    for section, kind in [("characteristics", "CSV"), ("flow", "SVG"), ("variants", "PDF")]:
        with page.expect_download() as saving:
            page.locator(f"#{section}").get_by_text(kind, exact=True).first.click()
        name = saving.value.suggested_filename
        assert name.endswith(f"-{section}.{kind.lower()}")
        assert (
            saving.value.path().read_bytes() == (paper.parent / "report-files" / name).read_bytes()
        )
    assert page.url == paper.as_uri()


def test_each_saved_table_has_the_cells_on_the_page(page, paper):
    page.goto(paper.as_uri())
    tables = page.evaluate(
        """[...document.querySelectorAll("figure:has(table)")].map(x => [
            x.querySelector("a").download,
            [...x.querySelector("table").rows].map(row => [...row.cells].map(y => y.textContent)),
        ])"""
    )
    assert len(tables) == len(list(paper.parent.glob("report-files/*.csv"))) > 10
    for name, cells in tables:
        with (paper.parent / "report-files" / name).open(encoding="utf-8-sig", newline="") as file:
            assert [[x.removeprefix("'") for x in row] for row in csv.reader(file)] == cells


def test_the_first_screen_points_to_the_warnings_and_opens_the_protocol(page, paper):
    page.goto(paper.as_uri())
    for part in ("#alert", "#suppression", "#protocol h2"):
        expect(page.locator(part)).to_be_in_viewport()
    page.click("#alert a")
    expect(page.locator("#warnings h2")).to_be_in_viewport()


@pytest.mark.parametrize("width", [320, 1280])
@pytest.mark.parametrize("which", ["report", "paper"])
def test_the_page_does_not_scroll_sideways(page, request, which, width):
    page.set_viewport_size({"width": width, "height": 700})
    page.goto(request.getfixturevalue(which).as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(x => x.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
