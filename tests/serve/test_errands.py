"""The errands of shop staff in Chromium, on a phone's width, against the raw rows of a shop with a full till."""

import io
import os
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from dfa_dask import analyze, load_model
from tests import shops
from tests.serve.servers import serving

NUMBER = np.arange(60)
PRODUCTS = shops.catalogue().rename(columns={"category": "department"})
PRODUCTS = PRODUCTS.assign(
    category=np.where(NUMBER % 20 < 2, "Premium", [f"Kind {n % 20}" for n in NUMBER]),  # in Baby, and in Baking
    name=[f"Thing {n % 30}" for n in NUMBER],
    brand=[f"Brand {n % 7}" for n in NUMBER],
    package_size=[f"{100 + n} g" for n in NUMBER],
)
IDS = {"c50": "00024", "c51": "1E5", "c52": "12345678901234567890", "c53": "=1+1", "c54": "3-4"}
PEOPLE = pd.DataFrame(
    {
        "customer": ["c0", "c1", *IDS.values()],
        "name": ["Zoë O’Brien", "Søren Groß", "Ann Lee", "{=2+2}", "http://shop.example", "=2+2", "Bo"],
        "phone": ["+44 20 7946 0958", "(020) 7946-0011", "07700 900123", None, None, None, None],
        "latitude": [51.50735123, 1, 2, 3, 4, 5, 6],
    }
)


@pytest.fixture(scope="module")
def log():
    """c2, c6 ... c38 stop buying Kind 2 on day 180, and c1 stops coming on day 280. c0 has three returns.

    c60 comes every day, and has p2 in each basket until two weeks before the end.
    """
    log = shops.priced(shops.plain(customers=100, visits=90))
    number, day, kind = log["customer"].str[1:].astype(int), shops.day_of(log), log["product"].str[1:].astype(int) % 20
    log = log[~((number < 40) & (number % 4 == 2) & (kind == 2) & (day >= 180)) & ~((number == 1) & (day >= 280))]
    daily = shops.priced(shops.rows(60, np.tile([1, 2], 364), np.arange(364).repeat(2) + 0.5))
    daily = daily[(daily["product"] == "p1") | (shops.day_of(daily) < 350)]
    log = pd.concat([log[log["customer"] != "c60"], daily], ignore_index=True)
    order = log.groupby(["customer", "time"]).ngroup()
    store = np.where((order % 3 == 0) & (log["customer"].str[1:].astype(int) % 5 < 2), "North", "South")
    log = log.assign(order_id="A" + order.astype(str), store=store, quantity=1 + log.index % 40)
    log = log.assign(amount=((log["amount"] + 0.04) * log["quantity"]).round(2), customer=log["customer"].replace(IDS))
    back = log[log["customer"] == "c0"].sort_values("time").iloc[[0, 30, -40]]
    back = back.assign(time=back["time"] + pd.Timedelta(days=2), quantity=-back["quantity"], amount=-back["amount"])
    return pd.concat([log, back], ignore_index=True).merge(PRODUCTS[["product", "department", "category"]])


@pytest.fixture(scope="module")
def folder(log, tmp_path_factory):
    out, rows = tmp_path_factory.mktemp("errands") / "shop", log.drop(columns=["department", "category"])
    with warnings.catch_warnings(action="ignore"):
        analyze(rows, products=PRODUCTS, customers=PEOPLE, out=out, rank=0, blocks=2, client="serial")
    return out


@pytest.fixture(scope="module")
def till(folder):
    with serving(folder) as running:
        yield running


@pytest.fixture
def page(browser, till):
    page = browser.new_page(base_url=till.address, viewport={"width": 360, "height": 700})
    yield page
    too_wide = "all => all.filter(box => box.scrollWidth > box.clientWidth + 1).length"
    assert page.eval_on_selector_all("html, .card:not(:has(.added))", too_wide) == 0
    page.close()


def figure(text):
    return float(text.replace(",", "").replace("−", "-"))


def cells(page, rows):
    return page.eval_on_selector_all(rows, "all => all.map(row => [...row.cells].map(cell => cell.textContent.trim()))")


def downloaded(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    return download.value


def csv_of(till, path):
    status, text = till.get(f"{path}&format=csv")
    assert status == 200, text
    table = pd.read_csv(io.StringIO(text.removeprefix("\ufeff")), dtype={"customer": str})
    return table.replace({"customer": {"'=1+1": "=1+1"}})


def test_every_receipt_is_as_paid_and_returns_stand_on_their_own_day(page, log):
    own, found = log[log["customer"] == "c0"], []
    page.goto("/customers/c0")
    expect(page.locator("#past")).to_contain_text(f"{own['amount'].sum():,.2f} spent, after returns")
    expect(page.locator("#past")).to_contain_text(f"{own['order_id'].nunique()} visits")
    while True:
        found += page.eval_on_selector_all(
            ".receipt",
            """all => all.map(each => [each.querySelector('summary span').firstChild.data.trim(),
                each.querySelector('summary b').textContent, each.classList.contains('return'),
                [...each.querySelectorAll('tbody tr')].map(row => [...row.cells].map(cell => cell.textContent))])""",
        )
        if not (older := page.get_by_role("link", name="Older")).count():
            break
        older.click()
    receipts = [rows for _, rows in own.groupby("time")][::-1]
    assert sum(is_return for _, _, is_return, _ in found) == 3
    for (day, total, is_return, lines), rows in zip(found, receipts, strict=True):
        assert (pd.Timestamp(day), is_return) == (rows["time"].iloc[0].normalize(), rows["amount"].sum() < 0)
        assert figure(total) == round(rows["amount"].sum(), 2)
        paid = [(row.quantity, round(row.amount / row.quantity, 2), row.amount) for row in rows.itertuples()]
        assert sorted(tuple(map(figure, line[1:])) for line in lines) == sorted(paid)
    file = pd.read_csv(downloaded(page, "As CSV").path())
    assert sorted(file["amount"]) == sorted(own["amount"])


def test_a_customer_who_left_has_the_reasons_and_figures_that_agree(page, log):
    page.goto("/customers/c1")
    own, why = log[log["customer"] == "c1"], page.locator("#why")
    expect(why).to_contain_text(f"have not come since {own['time'].max().day} {own['time'].max():%b %Y}")
    lately = (log["time"].max() - own["time"].max()).floor("D")
    expect(why).to_contain_text(f"Lately is the last {lately.days} days")
    scale = lately / (log["time"].max() - lately - own["time"].min())
    visits, a_visit, spend, largest, *_ = cells(page, "#why tbody tr")
    assert figure(visits[1]) == pytest.approx(own["order_id"].nunique() * scale, abs=0.05)
    assert figure(a_visit[1]) == pytest.approx(own["amount"].sum() / own["order_id"].nunique(), abs=0.005)
    assert figure(spend[1]) == pytest.approx(own["amount"].sum() * scale, abs=0.005)
    assert figure(largest[1]) == pytest.approx(
        own.groupby(["department", "category"])["amount"].sum().max() * scale, abs=0.005
    )


def test_no_expected_spend_lies_outside_an_interval_beside_it(page, folder):
    table = pd.read_parquet(folder / "answers/parquet/customers.parquet")
    for row in table.sort_values("p_visit").iloc[[0, 1, -1]].itertuples():
        page.goto(f"/customers/{row.customer}")
        if row.expected_spend > row.spend_high:
            expect(page.locator("#ahead")).to_contain_text("if they come, and else nothing")
        else:
            expect(page.locator("#ahead")).to_contain_text(f"from {row.spend_low:,.0f} to {row.spend_high:,.0f}")


def test_all_of_a_customers_shifts_are_told_as_their_baskets_have_them(page, log, folder):
    shifts = pd.read_parquet(folder / "answers/parquet/shifts.parquet")
    stopped = shifts.query("kind == 'stopped' and category == 'Kind 2'")
    assert len(stopped) >= 5
    for row in stopped.head(5).itertuples():
        page.goto(f"/customers/{row.customer}")
        expect(page.locator("#shifts li")).to_have_count(shifts["customer"].tolist().count(row.customer))
        own = log[log["customer"] == row.customer]
        held = (own["category"] == "Kind 2").groupby(own["time"]).any()
        before, since = held[held.index < row.time], held[held.index >= row.time]
        told = page.locator("#shifts li", has_text="Stopped buying Kind 2 ")
        expect(told).to_contain_text(f"in {before.sum()} of {len(before)} baskets before")
        expect(told).to_contain_text(f"and {since.sum()} of {len(since)} since")


def test_what_they_stopped_buying_is_to_win_back_and_has_no_chance_beside_it(page, till):
    assert "p2" in [item["product"] for item in till.json("/api/customers/c60/recommendations")]
    page.goto("/customers/c60")
    expect(page.locator("#shifts")).to_contain_text("Stopped buying Kind 2 ")
    expect(page.locator("#next table a[href='/products/p2']")).to_have_count(0)
    expect(page.locator("#next p", has_text="To win back").locator("a[href='/products/p2']")).to_be_visible()


@pytest.mark.parametrize(
    ("typed", "customer"),
    [
        ("obrien zoe", "c0"),
        ("O'Brien, ZOË", "c0"),
        ("gross soren", "c1"),
        ("020 7946 0958", "c0"),
        ("+442079460011", "c1"),
    ],
)
def test_a_search_finds_a_customer_with_their_name_and_spend(page, log, typed, customer):
    page.goto("/customers")
    page.locator(".bar input").fill(typed)
    page.locator(".bar input").press("Enter")
    expect(page.locator("main tbody a")).to_have_text([customer])
    expect(page.get_by_text(PEOPLE.set_index("customer")["name"][customer])).to_be_visible()
    spend = f"{log['amount'][log['customer'] == customer].sum():,.0f}"
    expect(page.get_by_role("cell", name=spend, exact=True)).to_be_visible()


def test_a_download_has_the_rows_that_the_form_shows(page, log):
    spend = log.query("department == 'Pets' and store == 'North'").groupby("customer")["amount"].sum()
    spend = spend[spend >= 900].sort_values(ascending=False)
    page.goto("/customers")
    for label, value in {"Category": "pets", "Store": "North", "Least spend": "900"}.items():
        page.get_by_label(label, exact=True).fill(value)
    file = downloaded(page, "Download these")  # before the form was ever sent
    assert file.suggested_filename == "customers-pets-store-north-least-spend-900-2025-12-31.xlsx"
    table = pd.read_excel(file.path(), engine="calamine", dtype={"customer": str})
    assert table.columns[:4].tolist() == PEOPLE.columns.tolist()
    assert "known_as" not in table
    assert table["customer"].tolist() == spend.index.tolist() != []
    assert table["matching_spend"].tolist() == pytest.approx(spend.tolist())
    page.get_by_role("button", name="Filter").click()
    expect(page.locator("tbody td:first-child a")).to_have_text(spend.index.tolist())
    expect(page.locator("td.of-past-spend").first).to_be_visible()


def test_any_column_is_a_filter(page, till, log):
    page.goto("/customers")
    page.get_by_text("Filter by any column").click()
    page.select_option("[name=_column]", "last_visit")
    page.select_option("[name=_test]", "lte")
    page.fill("[name=_value]", "2025-12-20")
    page.get_by_role("button", name="Filter").click()
    last = log[log["amount"] > 0].groupby("customer")["time"].max()
    expect(page.locator(".kicker")).to_have_text(f"{(last < '2025-12-21').sum()} rows")
    expect(page.get_by_label("last_visit is at most")).to_have_value("2025-12-20")
    assert csv_of(till, "/customers?name=zoe+obrien")["latitude"].tolist() == [51.50735123]
    assert len(csv_of(till, "/customers?phone__not=none")) == 3
    assert len(csv_of(till, "/products?brand__contains=D+3")) == (PRODUCTS["brand"] == "Brand 3").sum()
    refused = {"colour=red": "no column", "least_spend=1,000": "a number", "last_visit=May": "a date"}
    refused |= {"category=Cats": "no category", "store=East": "a store", "format=pdf": "xlsx or csv"}
    for query, words in refused.items():
        status, text = till.get(f"/customers?{query}")
        assert (status // 100, words in text) == (4, True)


@pytest.mark.parametrize("column", ["phone", "latitude", "usual_gap", "last_visit"])
def test_none_stands_for_a_blank_in_any_kind_of_column(till, column):
    everyone = csv_of(till, "/customers?page=1")
    for test, wanted in (("is", everyone[column].isna()), ("not", everyone[column].notna())):
        assert set(csv_of(till, f"/customers?{column}__{test}=none")["customer"]) == set(everyone["customer"][wanted])


@pytest.mark.parametrize(
    "address",
    [
        "/customers?store={North}",
        "/products?department={Baby}&category={Premium}",
        "/audience?category={Premium}&level=category&department={Baking}&size=7",
    ],
)
def test_a_store_or_category_is_found_in_any_case(till, address):
    names = ("North", "Baby", "Baking", "Premium")
    exact, shouted = (csv_of(till, address.format(**{name: case(name) for name in names})) for case in (str, str.upper))
    assert len(exact) > 0
    pd.testing.assert_frame_equal(exact, shouted)


def test_every_shift_is_found_by_its_category_and_by_its_parent(till, folder, log):
    shifts = pd.read_parquet(folder / "answers/parquet/shifts.parquet")
    for (name, kind), rows in shifts.groupby(["category", "kind"]):
        found = csv_of(till, f"/shifts?kind={kind}&category={name.replace(' ', '+')}")
        assert set(found["customer"][found["category"] == name]) == set(rows["customer"])
    found, north = csv_of(till, "/shifts?department=Pets&store=North"), log["customer"][log["store"] == "North"]
    pets = shifts["category"].isin(["Pets", *PRODUCTS.query("department == 'Pets'")["category"]])
    assert len(found) == (pets & shifts["customer"].isin(north)).sum() > 0


def test_all_of_a_categorys_products_are_listed_and_told_apart(page, till, log):
    page.goto("/products?department=Baby&category=Premium")
    own = PRODUCTS.query("department == 'Baby' and category == 'Premium'")
    shown = [f"{row.product} · {row.brand} · {row.package_size} · Premium" for row in own.itertuples()]
    assert sorted(page.locator("td.named small").all_inner_texts()) == sorted(shown)
    north = log[log["store"] == "North"]
    found = csv_of(till, "/products?store=North").set_index("product")["matching_spend"]
    assert found.to_dict() == pytest.approx(north.groupby("product")["amount"].sum().to_dict())
    found = csv_of(till, "/categories?store=North&level=department").set_index("category")["matching_spend"]
    assert found.to_dict() == pytest.approx(north.groupby("department")["amount"].sum().to_dict())


def test_an_audience_has_a_size_or_a_cut_off(page, till, folder):
    forecast = load_model(folder).forecast(till.json("/api/health")["horizon"])
    everyone = forecast.audience("p3", 100)
    page.goto("/products/p3")
    page.fill("[name=least_chance]", "50")
    file = downloaded(page, "Download its audience")
    assert file.suggested_filename == "audience-p3-thing-3-from-50-percent-2025-12-31.xlsx"
    table = pd.read_excel(file.path(), engine="calamine", dtype={"customer": str})
    assert 0 < len(table) < 100
    assert table["customer"].tolist() == everyone["customer"][everyone["probability"] >= 0.5].tolist()
    assert table.columns.tolist() == [*PEOPLE.columns, "probability", "expected", "position"]
    assert [till.get(f"/audience?product=p3&{query}")[0] for query in ("size=0", "least_chance=101")] == [422, 422]
    found = csv_of(till, "/audience?category=Premium&level=category&department=Baking&size=7")
    assert found["customer"].tolist() == forecast.audience(category="Premium in Baking", top=7)["customer"].tolist()


def test_ids_and_phone_numbers_survive_libreoffice(page, tmp_path):
    if not (program := shutil.which("soffice")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("LibreOffice is not on PATH. Install its Calc.")
    page.goto("/customers")
    downloaded(page, "Download these").save_as(file := tmp_path / "customers.xlsx")
    as_shown = ["--convert-to", "csv:Text - txt - csv (StarCalc):44,34,76", "--outdir", tmp_path]
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run([program, profile, "--headless", *as_shown, file], check=True, capture_output=True)
    opened, given = pd.read_csv(tmp_path / "customers.csv", dtype=str), PEOPLE[["customer", "name", "phone"]]
    pd.testing.assert_frame_equal(given[["customer"]].merge(opened[given.columns]), given)
