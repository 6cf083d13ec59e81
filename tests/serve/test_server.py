"""The server as a real process: its API, its guard, and a model that changes under it."""

import base64
import html
import io
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.cli import main
from dfa_dask.report.addresses import address
from dfa_dask.runtime import files
from dfa_dask.serve import lookups
from dfa_dask.serve.live import LiveModel
from dfa_dask.store import switching, writing
from tests import shops
from tests.report.pages import AWKWARD, Page
from tests.serve.servers import CUT, ODD_IDS, odd_shop, serving
from tests.store.folders import after_first
from tests.store.test_released_folders import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
TOKEN = "correct-horse-battery-staple"


def crawl(server, most_of_a_kind=4):
    """Follows links from the home page, and gives each page's text by its address."""
    pages, waiting, kinds = {}, ["/", "/search?q=1"], []
    while waiting:
        status, text = server.get(here := waiting.pop())
        assert status == 200, (here, text)
        pages[here] = text
        for link in map(html.unescape, re.findall(r'href="([/?][^"]*)"', text)):
            link = here.partition("?")[0] + link if link[0] == "?" else link
            kind = link.split("/")[1].partition("?")[0], link.count("/"), *re.findall(r"[?&](\w+)=", link)
            if link not in pages and link not in waiting and len(kind) < 5 and kinds.count(kind) < most_of_a_kind:
                kinds.append(kind)
                waiting.append(link)
    return pages


def table(text):
    return pd.read_csv(io.StringIO(text.removeprefix("\ufeff")), dtype={"customer": str})


def test_the_api_agrees_with_the_model(server, analysed):
    model = load_model(analysed)
    assert server.json("/api/health")["customers"] == model.info["n_customers"]
    stored = pd.read_parquet(analysed / "answers/parquet/customers.parquet").set_index("customer")
    for customer in ("c100", *ODD_IDS):
        path, _, query = f"/api{address('customers', customer)}".partition("?")
        found, numbers = (
            server.json(f"{path}?{query}"),
            stored.loc[customer].drop(["as_of", "last_visit", "lapse_state"]).to_dict(),
        )
        assert (found["customer"], found["lapse_state"]) == (customer, stored["lapse_state"][customer])
        assert {name: found[name] for name in numbers} == pytest.approx(numbers, rel=1e-4, abs=1e-6)
        listed = server.json(f"{path}/recommendations?top=4&{query}")
        assert [row["product"] for row in listed] == model.recommend(customer, 4)["product"].tolist()
    for product in ODD_IDS:
        assert server.json(f"/api{address('products', product)}")["name"] == f"Name of {product}"
    substitutes = [row["product"] for row in server.json("/api/products/p30")["substitutes"]]
    assert substitutes == model.substitutes("p30", 8)["product"].tolist()
    assert [row["personal"] for row in server.json("/api/customers/nobody/recommendations?top=2")] == [False, False]
    assert server.json("/api/customers/nobody/recommendations?basket=p30&basket=p31")[0]["personal"]
    assert len(server.json("/openapi.json")["paths"]) == 4


def test_every_link_leads_to_a_page_where_users_text_stays_text(server):
    pages = crawl(server)
    assert {"customers", "products", "categories", "tastes", "segments"} <= {
        at.split("/")[1] for at in pages if at.count("/") > 1
    }
    pages |= {at: server.get(at)[1] for key in ODD_IDS for at in (address("customers", key), f"/search?q={quote(key)}")}
    for at, text in pages.items():
        if "format=csv" not in at and "audience=" not in at:
            page = Page(re.sub("<script>// The tables.*?</script>", "", text, flags=re.S))
            assert not page.tags & {"script", "img", "iframe"}, at
            assert not re.search(r"\b(nan|NaT|None)\b", page.text), at
    for key in ODD_IDS:
        assert key in Page(pages[address("customers", key)]).text
        assert address("products", key) in Page(pages[f"/search?q={quote(key)}"]).links
    assert "/customers/c100" in Page(server.get("/search?q=QUILL+ada")[1]).links


def test_lists_sort_filter_and_download(server, analysed):
    stored = pd.read_csv(analysed / "answers/customers.csv")
    found = table(server.get("/customers?segment=2&sort=-past_spend&format=csv")[1])
    assert found["past_spend"].tolist() == sorted(stored["past_spend"][stored["segment"] == 2], reverse=True)
    everyone = table(server.get("/customers?format=csv")[1])["customer"]
    assert "'=1+1" in set(everyone)  # as a spreadsheet must get it
    pages = [Page(server.get(f"/customers?page={number}")[1]).links for number in (1, 2, 3)]
    assert len({link for links in pages for link in links if link.startswith("/customers/")}) == len(stored)
    assert "c140" in set(table(server.get("/shifts?kind=stopped&format=csv")[1])["customer"])
    audience = table(server.get("/audience?category=Wine&size=30")[1])
    expected = load_model(analysed).forecast(server.json("/api/health")["horizon"]).audience(category="Wine", top=30)
    assert audience["probability"].tolist() == pytest.approx(expected["probability"].tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("path", "options", "status", "words"),
    [
        ("/api/customers/nobody", {}, 404, "no customer"),
        ("/api/products/nothing", {}, 404, "no product"),
        (f"/customers/{quote(AWKWARD[0], safe='')}x", {}, 404, "&lt;script&gt;"),
        ("/categories/Wine?level=other", {}, 404, "no category"),
        ("/tastes/99", {}, 404, "no taste"),
        ("/segments/0", {}, 404, "no segment"),
        ("/docs", {}, 404, "nothing at this address"),
        ("/api/customers/%ff", {}, 400, "not UTF-8"),
        ("/api/customers/c100/recommendations?top=0", {}, 422, "`top`"),
        ("/api/customers/c100/recommendations?top=1001", {}, 422, "`top`"),
        ("/api/customers/c100/recommendations?" + "basket=1&" * 201, {}, 422, "`basket`"),
        ("/customers?sort=secret", {}, 400, "no column"),
        ("/customers?page=-1", {}, 400, "whole number"),
        ("/search?q=" + "x" * 300, {}, 422, "`q`"),
        ("/search?q=" + "x" * 9000, {}, 414, "shorter"),
        ("/api/health", {"method": "DELETE"}, 405, "only reads"),
        ("/api/health", {"data": b"x"}, 413, "no body"),
        ("/", {"Host": "shop.example"}, 400, "only to localhost"),
        ("/api/health", {"Host": "localhost.example:80"}, 400, "only to localhost"),
    ],
    ids=lambda value: value[:45] if isinstance(value, str) else "",
)
def test_a_bad_request_gets_a_clear_refusal(server, path, options, status, words):
    found, text = server.get(path, **options)
    assert (found, words in text) == (status, True)


def test_unsafe_or_unclear_flags_are_refused(analysed, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("DFA_DASK_TOKEN", raising=False)
    monkeypatch.setattr("dfa_dask.serve.processes.serve", lambda *_: pytest.fail("It must not come to listening."))
    (tmp_path / "empty").write_text("\n")
    (tmp_path / "token").write_text(TOKEN)
    for options, words in [
        ([], "needs a token"),
        (["--no-token"], "needs a token"),
        (["--token-file", str(tmp_path / "empty")], "too short"),
        (["--token-file", str(tmp_path / "token"), "--no-token"], "cannot go with"),
        (["--token-file", str(tmp_path / "token"), "--root-path", 'a"b'], "letters and digits"),
        (["--token-file", str(tmp_path / "token"), "--root-path", "/api/"], "addresses of its own"),
    ]:
        with pytest.raises(SystemExit, match=r"^2$"):
            main(["serve", str(analysed), "--host", "0.0.0.0", *options])
        assert words in capsys.readouterr().err


def test_a_token_guards_an_earlier_releases_pages_and_api_and_nothing_is_written(tmp_path):
    folder = shutil.copytree(FIXTURES / "v2-analyze", tmp_path / "shop")
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    with serving(folder, "--token-file", str(tmp_path / "token"), guarded=True) as server:
        for path in ("/", "/customers", "/openapi.json", "/api/customers/1/recommendations"):
            wrong = [{}, {"Authorization": "Bearer wrong"}, {"Authorization": "Basic ???"}, {"Authorization": TOKEN}]
            assert [server.get(path, **headers)[0] for headers in wrong] == [401] * 4
            assert [server.get(path, Authorization=right)[0] for right in (f"Bearer {TOKEN}", basic)] == [200, 200]
        assert server.json("/api/health") == {"status": "ok"}
        server._opener.addheaders = [("Authorization", basic)]
        assert len(crawl(server, 1)) > 15
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before


def test_a_model_of_the_papers_method_is_served_from_s3(s3):
    load_model(FIXTURES / "v1-kernel").save("s3://logs/served", report=False)
    with serving("s3://logs/served") as server:
        assert {"customers", "products", "tastes"} <= {at.split("/")[1] for at in crawl(server, 1) if at.count("/") > 1}


def test_an_update_is_taken_up_with_no_failed_request_and_the_forgotten_vanish(analysed, tmp_path):
    folder, log, stop, statuses = shutil.copytree(analysed, tmp_path / "shop"), odd_shop()[0], threading.Event(), []
    with serving(folder) as server:

        def ask():
            while not stop.wait(0.02):
                for path in ("/api/customers/c101/recommendations", "/customers/c102", "/"):
                    statuses.append(server.get(path)[0])

        (asking := threading.Thread(target=ask)).start()
        try:
            assert "Ada Quill" in server.get("/customers")[1] + server.get("/search?q=c100")[1]
            model = load_model(folder).update(log[shops.day_of(log) >= CUT], client="serial")
            end = model.info["window"]["end_label"]
            assert server.json("/api/health")["as_of"] == end
            model.update(forget=["c100"], client="serial", report=False)
            assert [server.get(path)[0] for path in ("/api/customers/c100", "/customers/c100")] == [404, 404]
            assert not server.json("/api/customers/c100/recommendations")[0]["personal"]
            for path in ("/", "/search?q=c10", "/customers?format=csv", "/audience?product=p20"):
                assert not re.search("c100|Quill", server.get(path)[1])
        finally:
            stop.set()
            asking.join()
    assert set(statuses) == {200}


def test_last_nights_answers_are_served_until_the_switch_and_the_next_request_has_the_new_day(
    analysed, tmp_path, monkeypatch
):
    folder, log, seen = shutil.copytree(analysed, tmp_path / "shop"), odd_shop()[0], []
    with serving(folder) as server:

        def look():
            day, listed = server.json("/api/health")["as_of"], server.json("/api/customers/c101/recommendations")
            assert pd.Timestamp(listed[0]["as_of"]).round("s") == pd.Timestamp(day)
            seen.append((day, server.get("/")[1], server.get("/customers?format=csv")[1]))

        look()
        with (
            after_first(monkeypatch, writing, "retire", look),
            after_first(monkeypatch, switching, "write_manifest", look),
        ):
            model = load_model(folder).update(log[shops.day_of(log) >= CUT], client="serial")
        look()
    before, just_before, switched, after = seen
    assert (just_before, switched) == (before, after)
    assert after[0] == model.info["window"]["end_label"] != before[0]
    assert all("Tested on the last" in page for _, page, _ in seen)


def test_no_request_on_s3_sees_someone_once_they_are_forgotten(analysed, s3, monkeypatch):
    home, theirs = "s3://logs/forgetting", "/api/customers/c100/recommendations"
    for name in files.list_files(str(analysed)):
        files.write_bytes(f"{home}/{name}", (analysed / name).read_bytes())
    with serving(home) as server, ThreadPoolExecutor(8) as pool:
        assert server.get("/api/customers/c100")[0] == 200
        write = switching.write_manifest

        def look_and_write(*arguments):  # the worst case: a look just before the switch, and no work after it
            assert server.json(theirs)[0]["personal"]
            write(*arguments)

        with monkeypatch.context() as patched:
            patched.setattr(switching, "write_manifest", look_and_write)
            patched.setattr(switching, "settle", lambda *_: None)
            load_model(home).update(forget=["c100"], client="serial", report=False)
        assert not server.json(theirs)[0]["personal"]
        assert {status for status, *_ in pool.map(server.get, ["/api/customers/c100"] * 32)} == {404}


def test_a_model_without_a_forecaster_also_shows_the_new_day_at_once(tmp_path):
    log, out = shops.plain(customers=40), tmp_path / "model"
    estimator = DynamicFactorAnalysis(method="retail", rank=0)
    estimator.fit(log[shops.day_of(log) < 300], client="serial", out=out, report=False)
    live = LiveModel(str(out), "14d")
    model = load_model(out).update(log, client="serial", report=False)
    listed = live.answer(lambda served: lookups.recommendations(served, "c1", 3, []))
    assert listed[0]["as_of"] == model.times[-1] > log["time"].min() + pd.Timedelta(days=301)
