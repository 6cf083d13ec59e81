"""The pages of products, categories, tastes and segments in Chromium, and their tables, against the raw rows."""

import json
import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from benchmarks.receipts import agrees
from dfa_dask import analyze, load_model
from dfa_dask.report.addresses import address
from tests import shops
from tests.serve.servers import serving

DAY, ICE_CREAM = pd.Timedelta(days=1), "Premium in Ice cream"


def catalogue():
    """Two aisles each have a shelf called Premium."""
    number = np.arange(60)
    aisle = np.array(["Ice cream", "Bacon", "Pets", "Wine"])[number % 4]
    shelf = np.where(
        number < 6, np.where(number < 2, "Premium", "Odds " + aisle), aisle + " " + (number // 4 % 3).astype(str)
    )
    table = pd.DataFrame({"product": [f"p{n}" for n in number], "category": aisle, "subcategory": shelf})
    more = [
        ("scoop", "Ice cream", "Premium"),
        ("sauce", "Pets", "Pets 0"),
        ("M", None, None),
        ("rare", "Pets", "Pets 1"),
        ("POST", "Wine", "Wine 0"),
    ]
    table = pd.concat([table, pd.DataFrame(more, columns=table.columns)], ignore_index=True)
    return table.assign(
        name=table["product"].map({"M": "Manual", "POST": "Postage"}).fillna("Item " + table["product"])
    )


@pytest.fixture(scope="module")
def log():
    """With guests, who alone buy scoops and go on buying p5. p6 surges and ends. Wine comes with postage."""
    log = shops.plain(customers=400, visits=25)
    day, order = shops.day_of(log), log.groupby(["customer", "time"]).ngroup()
    log["customer"] = log["customer"].mask(order % 5 == 0)
    log = log[
        ~((log["product"] == "p5") & (day > 200) & log["customer"].notna())
        & ~((log["product"] == "p6") & ~day.between(235, 315) & ~((day < 235) & (order % 9 == 0)))
    ]
    added = {
        "scoop": log[log["customer"].isna() & (log["product"] == "p4")],
        "rare": log.dropna()[:2],
        "sauce": log[log["product"] == "p8"][::2],
        "POST": log[log["product"].isin(["p3", "p7", "p11"])],
    }
    log = shops.priced(log).pipe(
        lambda rows: pd.concat([rows, *(some.assign(product=name, amount=2.0) for name, some in added.items())])
    )
    mistakes = [
        ("p0", 100.5, 38970.0),
        ("M", 100.502, -38970.0),
        ("p0", 120.5, 700.0),
        ("p9", 120.5, 55.5),
        ("M", 121.5, -755.5),
    ]
    product, days, amount = zip(*mistakes, strict=True)
    log = pd.concat([log, shops.rows(7, 0, days).assign(product=product, amount=amount)], ignore_index=True)
    return log.assign(quantity=np.sign(log["amount"]).astype(int))


@pytest.fixture(scope="module")
def rows(log):
    """With the catalogue, and without the mistakes' money."""
    return log.assign(amount=log["amount"].mask(log["amount"].abs() > 50, 0.0)).merge(catalogue(), how="left")


@pytest.fixture(scope="module")
def folder(log, tmp_path_factory):
    """One taste is recorded as unstable, since a planted one seldom is."""
    out = tmp_path_factory.mktemp("products") / "shop"
    with warnings.catch_warnings(action="ignore"):
        analyze(log, products=catalogue(), out=out, rank=3, horizon="28d", blocks=2, client="serial")
        manifest = json.loads((out / "model.json").read_text())
        manifest["stability"][2]["stable"] = False
        (out / "model.json").write_text(json.dumps(manifest))
        load_model(out, client="serial").report(remember=True)
    return out


@pytest.fixture(scope="module")
def site(folder):
    with serving(folder) as running:
        yield running


@pytest.fixture
def page(browser, site):
    page = browser.new_page(base_url=site.address)
    yield page
    page.close()


def answer(folder, name):
    return pd.read_parquet(folder / f"answers/parquet/{name}.parquet")


def cells(page, selector):
    return [
        [cell.strip() for cell in row.split("\t")] for row in page.locator(f"{selector} tr:has(td)").all_inner_texts()
    ]


def assert_takings(page, own):
    """Each period's sum is that of the rows between the times that the page names."""
    latest, before, whole, known, guests = cells(page, "#taken")
    for title, said in (latest, before):
        first, last = map(pd.Timestamp, title.split("\n")[-1].split(" to "))
        assert last - first == 28 * DAY
        assert agrees(said, own["amount"][own["time"].dt.floor("min").between(first, last)].sum())
    assert agrees(whole[1], own["amount"].sum())
    assert f"in {(own['quantity'] > 0).sum():,} purchases" in whole[0]
    assert agrees(known[1], own["amount"][own["customer"].notna()].sum())
    assert agrees(guests[1], own["amount"][own["customer"].isna()].sum())


def test_a_products_money_is_the_tills_and_a_credited_mistake_is_not_in_it(page, rows, folder, site):
    page.goto("/products/p0")
    assert_takings(page, own := rows[rows["product"] == "p0"])
    spent = own.groupby("customer")["amount"].sum()
    buyers = cells(page, "#buyers")
    assert all(agrees(row[-1], spent[row[0]]) for row in buyers)
    assert agrees(buyers[0][-1], spent.max())
    assert site.json("/api/products/p0")["past_spend"] == pytest.approx(spent.sum())
    products = answer(folder, "products").set_index("product")["till_spend"]
    assert products.to_dict() == pytest.approx(rows.groupby("product")["amount"].sum()[products.index].to_dict())


def test_the_chart_has_the_weeks_of_the_till_and_of_its_guests(page, rows):
    page.goto("/products/p1")
    own = rows[rows["product"] == "p1"]
    week = (rows["time"].max().normalize() - own["time"].dt.normalize()).dt.days // 7
    for line, amount in zip(
        page.locator(".chart polyline").all(), (own["amount"], own["amount"] * own["customer"].isna()), strict=True
    ):
        heights = [-int(point.split(",")[1]) for point in line.get_attribute("points").split()]
        assert np.corrcoef(heights, amount.groupby(week).sum().reindex(range(52), fill_value=0)[::-1])[0, 1] > 0.999


def test_a_category_is_known_by_its_parents(page, rows, folder):
    page.goto("/products/p0")
    page.get_by_role("link", name=ICE_CREAM).click()
    expect(page.locator("h1")).to_have_text(ICE_CREAM)
    assert_takings(page, rows[rows["product"].isin(["p0", "scoop"])])
    assert [row[0].split("\n")[0] for row in cells(page, "#members")] == ["Item p0"]
    expect(page.locator("#members .pages a")).to_have_attribute("href", "/products?subcategory=Premium+in+Ice+cream")
    page.locator(".kicker a").click()
    assert_takings(page, rows[rows["category"] == "Ice cream"])
    page.goto("/categories/Premium")
    assert sorted(page.locator("main a").all_inner_texts()) == ["Premium in Bacon", ICE_CREAM]
    table, model = answer(folder, "categories").set_index("category"), load_model(folder, client="serial")
    assert table["parent"][["Premium in Bacon", ICE_CREAM]].tolist() == ["Bacon", "Ice cream"]
    for names in (table.index, answer(folder, "bridge")["part"], model.outlook("28d", by="subcategory")["group"]):
        assert {"Premium", ICE_CREAM} & set(names) == {ICE_CREAM}


@pytest.mark.parametrize("path", ["/", "/tastes/1", "/segments/1", address("categories", "Wine 0", "subcategory")])
def test_every_link_to_a_category_opens_that_one(page, site, path):
    page.goto(path)
    links = dict(
        page.eval_on_selector_all(
            "a[href^='/categories/']", "all => all.map(a => [a.getAttribute('href'), a.textContent])"
        )
    )
    assert links
    for href, name in list(links.items())[:6]:
        text = site.get(href)[1]
        assert "level=" in href
        assert f"<h1><bdi>{name}</bdi></h1>" in text
        assert "Who buys it" in text


def test_a_trend_names_its_dates_and_what_guests_buy_is_not_gone(page, rows):
    page.goto("/products/p6")
    sold = rows["time"][rows["product"] == "p6"]
    said = page.locator("#trend > p").inner_text()
    assert said.startswith("Gone.")
    assert [*map(pd.Timestamp, re.findall(r"\d+ \w{3} \d{4}", said))] == [
        sold.min().normalize(),
        sold.max().normalize(),
    ]
    page.goto("/products/p5")
    said, days = page.locator("#trend > p").inner_text(), rows["time"][rows["product"] == "p5"].dt.normalize()
    assert said.startswith("Falling.")
    spans = re.findall(r"([\d.]+) (?:purchases a day )?from (\d+ \w+ \d+) to (\d+ \w+ \d+)", said)
    assert len(spans) == 2
    for pace, *ends in spans:
        first, last = map(pd.Timestamp, ends)
        assert float(pace) == pytest.approx(days.between(first, last).sum() / ((last - first) / DAY + 1), rel=0.025)


def test_complements_and_substitutes_are_goods(page, rows):
    page.goto("/products/p8")
    held = rows.dropna(subset="customer").groupby(["customer", "time"])["product"].agg(set)
    ((name, share, _),) = cells(page, "#complements")
    assert name.startswith("Item sauce")
    assert agrees(share[:-1], 100 * np.mean(["sauce" in basket for basket in held if "p8" in basket]))
    page.goto("/products/p15")  # on the shelf of postage
    assert cells(page, "#substitutes")
    assert "Postage" not in page.locator("main").inner_text()


def test_a_product_with_few_buyers_says_that_the_evidence_is_too_weak(page):
    page.goto("/products/rare")
    expect(page.locator("#substitutes")).to_contain_text("too weak to say")
    expect(page.locator("#complements")).to_contain_text("Nothing clearly")


def assert_shares(page, selector, members, rows):
    """Of the things that a table lists, by whatever their links lead to."""
    known, found = rows.dropna(subset="customer").query("quantity > 0 and product != 'POST'"), cells(page, selector)
    assert found
    for name, of_members, of_others, _ in found:
        name = name.split("\n")[0]
        bought = (known[["name", "category", "subcategory"]] == name).any(axis="columns")
        bought |= known["subcategory"] + " in " + known["category"] == name
        buys = bought.groupby(known["customer"]).any()
        assert agrees(of_members[:-1], 100 * buys[buys.index.isin(members)].mean()), name
        assert agrees(of_others[:-1], 100 * buys[~buys.index.isin(members)].mean()), name


def test_a_taste_has_a_sentence_both_ends_and_its_members_shares(page, rows, folder):
    scores = answer(folder, "customers").set_index("customer")["factor_1"]
    page.goto("/tastes/1")
    for side, members in (("high", scores.nlargest(40)), ("low", scores.nsmallest(40))):
        assert_shares(page, f"#{side} table:first-of-type", members.index, rows)
    expect(page.locator("#sentence")).to_have_text(sentence := answer(folder, "tastes")["sentence"][0])
    assert re.search("with most of this taste favour .*% .* with least of this taste favour .*%", sentence)
    page.goto("/")
    expect(page.locator("#tastes")).to_contain_text(sentence)


def test_a_segment_is_named_by_what_most_members_buy_and_never_by_a_fee(page, rows, folder):
    customers, favourites = answer(folder, "customers"), answer(folder, "segment_favourites")
    for segment in answer(folder, "segments").itertuples():
        page.goto(f"/segments/{segment.segment}")
        for side in ("#more", "#less"):
            assert_shares(page, side, customers["customer"][customers["segment"] == segment.segment], rows)
        expect(page.locator("#sentence")).to_have_text(segment.sentence)
        own = favourites[favourites["segment"] == segment.segment].set_index(
            "name" if "name" in favourites else "category"
        )
        assert (own["share_of_members"][segment.title.split(" · ")] >= 0.5).all()
    for name in ("tastes", "taste_leaders", "segments", "segment_favourites", "segment_opposites"):
        assert "Postage" not in (folder / f"answers/{name}.csv").read_text()


def test_an_unstable_taste_is_marked_wherever_it_appears(page, folder):
    leaders, seen = answer(folder, "taste_leaders"), 0
    assert leaders["unstable"].tolist() == (leaders["factor"] == 3).tolist()
    assert ["unstable" in each for each in answer(folder, "tastes")["sentence"]] == [False, False, True]
    for path in ["/", "/tastes", "/customers/c1", *(f"/products/p{number}" for number in range(12, 16))]:
        page.goto(path)
        for number in (1, 3):
            around = page.eval_on_selector_all(
                f"a[href='/tastes/{number}']", "all => all.map(a => a.closest('p, h3, h4, tr').textContent)"
            )
            assert all(("Unstable" in text) == (number == 3) for text in around), path
            seen += len(around) * (number == 3)
    assert seen >= 4
    page.goto("/tastes/3")
    expect(page.locator(".alert")).to_contain_text("do not agree")


def test_a_folder_without_the_stored_sales_gets_the_same_figures(page, folder, tmp_path):
    (shutil.copytree(folder, tmp_path / "shop") / "answers/parquet/product_sales.parquet").unlink()
    page.goto("/products/p0")
    stored = cells(page, "#taken")
    with serving(tmp_path / "shop") as other:
        page.goto(f"{other.address}/products/p0")
        assert cells(page, "#taken") == stored
