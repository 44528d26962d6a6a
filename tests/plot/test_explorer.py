"""The page, in headless Chromium."""

import copy
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import jmcm
from jmcm.plot._page import contents
from tests.helpers import SAVED, data_in

FRUITS = np.array(["apple", "banana", "cherry", "date", "elder", "fig", "grape", "hazel"])
MARKUP = '</script><img src="missing.png" onerror="window.ran=1"><b>{{script}} %{x} &amp; \u2028é'

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if found is None:
        pytest.skip("Chromium is not on the path.")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=found, args=["--disable-quic"])


@pytest.fixture(scope="module")
def named(mapped):
    _, y, est = mapped
    texts = pd.DataFrame({"text": [f"a {fruit} no. {at}" for at, fruit in enumerate(FRUITS[y])]})
    texts["<i>title"] = [MARKUP] + [None] * (len(y) - 1)
    return copy.copy(est).rename({int(est.labels_[0]): "<u>first</u>"}), texts


def opened(browser, path):
    """Yield the page. It must ask for nothing but itself, and nothing must fail or be blocked."""
    page, events = browser.new_page(), []
    page.on("request", lambda request: events.append(request.url))
    page.on("pageerror", events.append)
    page.on("console", lambda message: message.type == "error" and events.append(message.text))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert events == [path.as_uri()]


@pytest.fixture(scope="module")
def page(browser, named, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "page.html"
    assert jmcm.plot.explorer(named[0], hover=named[1], path=path)._repr_html_() is None
    for page in opened(browser, path):
        expect(page.locator("#names span")).to_have_count(8)
        yield page


def dot_of(page, row):
    return page.evaluate("row => toPixels(data.x[row], data.y[row])", row)


def test_hovering_shows_a_rows_text_and_markup_stays_text(page):
    page.mouse.move(*dot_of(page, 0))
    tip = page.locator("#tip")
    expect(tip).to_contain_text("a apple no. 0")
    assert all(text in tip.text_content() for text in (MARKUP, "<i>title", "<u>first</u>"))
    assert "<u>first</u>" in page.text_content("#names")
    assert page.locator("img, u, b").count() == 0 and page.evaluate("window.ran") is None


def test_search_finds_text_and_names_and_dims_the_rest(page):
    for query, count in (("CHERRY", 60), ("no. 479", 1), ("<u>fi", 60), (".*", 0)):
        page.fill("#search", query)
        expect(page.locator("#found h2")).to_have_text(re.compile(f"^{count} rows? found"))
        assert page.evaluate("plot.data[0].x.length") == 480 - count
    page.fill("#search", "")
    expect(page.locator("#found")).to_be_empty()


def test_clicking_a_dot_describes_its_cluster(page, named):
    est, texts = named
    page.mouse.move(*dot_of(page, 70))
    expect(page.locator("#tip")).to_contain_text("banana")
    page.mouse.click(*dot_of(page, 70))
    details, cluster = page.locator("#details"), est.labels_[70]
    expect(details).to_contain_text("60 rows, 12.5%")
    expect(details).to_contain_text(f"the words banana; {est.summary()['set_apart_by'][cluster]}")
    shown = re.findall(r"a banana no\. \d+", details.text_content())
    assert shown == texts["text"][est.exemplars_[cluster]].tolist()
    page.click("text=Show all the clusters")
    expect(details).to_be_empty()


def test_the_control_moves_through_the_levels(page, named):
    page.press("#level", "Home")
    expect(page.locator("#count")).to_have_text("2 clusters")
    sizes = sorted(np.bincount(named[0].cut(2)).tolist(), reverse=True)
    expect(page.locator("#clusters small")).to_have_text([f"{size} rows" for size in sizes])
    assert sorted(page.evaluate("plot.data.map(trace => trace.x.length)"), reverse=True) == sizes


def test_dragging_pans_and_the_wheel_zooms(page):
    before = np.array([dot_of(page, row) for row in (0, 479)])
    page.mouse.move(300, 300)
    page.mouse.down()
    page.mouse.move(350, 320, steps=2)
    page.mouse.up()
    page.wait_for_function(f"toPixels(data.x[0], data.y[0])[0] > {before[0, 0] + 45}")
    np.testing.assert_allclose(
        [dot_of(page, row) for row in (0, 479)] - before, [[50, 20]] * 2, atol=1
    )
    span = "Math.abs(plot.layout.xaxis.range[1] - plot.layout.xaxis.range[0])"
    wide = page.evaluate(span)
    page.mouse.wheel(0, -200)
    page.wait_for_function(f"{span} < {0.95 * wide}")


def test_the_page_works_inside_a_notebooks_output(browser, named, tmp_path):
    shown = jmcm.plot.explorer(named[0], hover=named[1])._repr_html_()
    (path := tmp_path / "notebook.html").write_text(f'<meta charset="utf-8">{shown}', "utf-8")
    for page in opened(browser, path):
        expect(page.frame_locator("iframe").locator("#names span")).to_have_count(8)


def test_a_sample_keeps_the_rare_cluster_and_says_so(blobs, monkeypatch):
    monkeypatch.setattr(contents, "MOST_POINTS", 400)
    X, _, est = blobs
    rows = np.vstack([np.random.default_rng(0).normal(0, 0.5, (20_000, 2)), X[-20:]])
    page = data_in(jmcm.plot.explorer(est, rows).html)
    assert len(page["x"]) == 400 and "A sample of 400 of the 20,020 rows" in page["notice"]
    assert page["texts"][0][-20:] == [str(row) for row in range(20_000, 20_020)]
    assert [c["size"] for c in page["levels"][page["firstLevel"]]["clusters"]] == [20_000, 20]


def test_a_model_without_its_rows_shows_its_summary_and_refuses_text():
    est = jmcm.load(SAVED / "version_1.jmcm")
    assert "points that stand for the rows" in data_in(jmcm.plot.explorer(est).html)["notice"]
    with pytest.raises(ValueError, match="so hover needs X"):
        jmcm.plot.explorer(est, hover=["a"] * 120)


def test_a_mistake_writes_nothing(mapped, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="hover has 2 rows, but the model holds 480"):
        jmcm.plot.explorer(mapped[2], hover=["a", "b"], path=tmp_path / "page.html")
    monkeypatch.setitem(sys.modules, "plotly", None)
    with pytest.raises(ImportError, match="pip install plotly"):
        jmcm.plot.explorer(mapped[2], path=tmp_path / "page.html")
    assert not any(tmp_path.iterdir())
