"""The server's pages in Chromium."""

import pytest
from playwright.sync_api import expect

from dfa_dask.report.addresses import address
from tests.serve.servers import ODD_IDS

PATHS = ["/", "/customers", "/shifts", "/products", "/categories", "/tastes", "/tastes/1", "/segments/1", "/search?q=c"]
PATHS += ["/customers/c140", "/products/p30", "/categories/Wine", "/lapsing", "/customers?category=Wine"]


@pytest.fixture
def page(browser, server):
    """Nothing may be fetched from elsewhere, shown in a dialog or logged as an error."""
    page, trouble = browser.new_page(base_url=server.address), []
    page.on("request", lambda request: request.url.startswith(server.address) or trouble.append(request.url))
    page.on("console", lambda message: message.type != "error" or trouble.append(message.text))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert trouble == []


def test_a_customer_is_found_by_keyboard_and_leads_on_to_an_audience(page):
    page.goto("/")
    while not page.evaluate("document.activeElement.name == 'q'"):
        page.keyboard.press("Tab")
    page.keyboard.type("ada quill\n")
    page.locator("main a").first.press("Enter")
    expect(page.locator("h1")).to_have_text("c100")
    assert page.locator(".paths polygon").count() == 3
    page.locator(".reasons a").first.press("Enter")
    with page.expect_download() as download:
        page.get_by_role("button", name="As CSV").press("Enter")
    assert download.value.path().read_text("utf-8-sig").startswith('"customer","name","probability"')


def test_a_list_is_filtered_and_sorted(page):
    page.goto("/customers")
    page.select_option("select[name=segment]", "2")
    page.get_by_role("button", name="Filter").click()
    page.get_by_role("link", name="Visits").click()
    expect(page.locator("th[aria-sort=descending]")).to_contain_text("Visits")
    cells = [row.split("\t") for row in page.locator("tbody tr").all_inner_texts()]
    assert {row[2] for row in cells} == {"2"}
    assert (visits := [int(row[4]) for row in cells]) == sorted(visits, reverse=True)


def test_awkward_ids_reach_their_own_pages(page):
    for key in ODD_IDS:
        page.goto(address("customers", key))
        expect(page.locator("h1")).to_have_text(key)


@pytest.mark.parametrize("width", [340, 1280])
def test_nothing_sticks_out(page, width):
    page.set_viewport_size({"width": width, "height": 700})
    too_wide = "all => all.filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.outerHTML.slice(0, 80))"
    for path in PATHS:
        page.goto(path)
        assert page.eval_on_selector_all("html, .card", too_wide) == [], path
