"""A retail model's page in Chromium, opened as a file."""

import re

import pytest
from playwright.sync_api import expect

SHOWN = "#catalogue tbody tr:visible"


@pytest.fixture(scope="module")
def report(shop_model, awkward_names):
    return shop_model.report(products=awkward_names)


@pytest.fixture
def visit(browser, report, tmp_path):
    """Opens the page. Afterwards, nothing may have been fetched, shown in a dialog or logged as an error."""
    pages, trouble, path = [], [], tmp_path / "report.html"

    def opened(html=report.html, **options):
        path.write_text(html, "utf-8")
        pages.append(page := browser.new_page(**options))
        page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))
        page.on("console", lambda message: message.type != "error" or trouble.append(message.text))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: trouble.append(error))
        page.goto(path.as_uri())
        return page

    yield opened
    for page in pages:
        page.close()
    assert trouble == []


def test_products_can_be_searched_and_sorted(visit, report):
    page, table = visit(), report.tables["product_trends"]
    page.click("#catalogue summary")
    for order in (sorted(table["purchases"], reverse=True), sorted(table["purchases"])):
        page.click("#catalogue button:text('Purchases')")
        assert page.locator(f"{SHOWN} td:nth-child(3)").all_inner_texts() == [f"{count:,}" for count in order]
    for words, name in (("BRULEE creme", "Crème brûlée"), ("<img", "</script><img src=x onerror=alert(1)>")):
        page.fill("#catalogue input", words)
        assert page.locator(f"{SHOWN} bdi").all_inner_texts() == [name] * (table["name"] == name).sum()
    page.fill("#catalogue input", "no such thing")
    expect(page.locator("#catalogue output")).to_have_text(f"0 of {len(table)}")


def test_it_reads_without_scripts(visit, report):
    page = visit(java_script_enabled=False)
    assert [" ".join(text.split()) for text in page.locator(".findings li").all_inner_texts()] == report.sentences
    page.click("#catalogue summary")
    assert page.locator(f"{SHOWN} svg").count() == len(report.tables["product_trends"])
    assert page.locator("input, button").count() == 0


@pytest.mark.parametrize(("media", "width"), [("screen", 340), ("screen", 1280), ("print", 718)])
def test_nothing_sticks_out(visit, media, width):
    page = visit(viewport={"width": width, "height": 700})
    page.click("#catalogue summary")
    page.emulate_media(media=media)
    too_wide = "all => all.filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.outerHTML.slice(0, 80))"
    assert page.eval_on_selector_all("html, .card, .tall", too_wide) == []


def test_it_prints_on_a_few_sheets(visit):
    assert 2 <= len(re.findall(rb"/Type /Page\b", visit().pdf(format="A4"))) <= 10


def test_in_a_notebook_it_works_and_keeps_to_itself(visit, report):
    page = visit(f"<meta charset='utf-8'><h1>Notebook</h1>{report._repr_html_()}")
    frame = page.frame_locator("iframe")
    frame.locator("nav a[href='#products']").click()
    expect(frame.locator("#products h2")).to_be_in_viewport()
    assert frame.locator("#catalogue input").count() == 1
    expect(page.locator("h1")).to_have_css("font-size", "32px")
