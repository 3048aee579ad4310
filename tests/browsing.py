"""Opens our pages in a real browser."""

import os
import shutil

import pandas as pd
import pytest

MARKUP = '</script><img src=x onerror="document.title=1"><b>%{x}$a$'
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
QUIET += ["--disable-component-update", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    found = os.environ.get("CHROMIUM") or next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if found is None and not os.environ.get("NEEDS_BROWSER"):
        pytest.skip("no Chromium on PATH or in $CHROMIUM")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=found, args=QUIET)


@pytest.fixture
def opened(browser):
    """Fails on any error in a page, or any request from it."""
    pages, faults = [], []

    def open_page(path, **device):
        page = browser.new_page(offline=True, timezone_id="Asia/Tokyo", **device)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda asked: asked.url == path.as_uri() or faults.append(asked.url))
        page.goto(path.as_uri())
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not faults


@pytest.fixture
def study(opened, cli, tmp_path):
    """Solves, and gives the page and the output."""

    def solved(grid, table, *flags, **device):
        table.to_csv(tmp_path / "in.csv")
        files = "--out", tmp_path / "out.parquet", "--report", tmp_path / "study.html"
        cli("solve", grid, tmp_path / "in.csv", *flags, *files)
        return opened(tmp_path / "study.html", **device), pd.read_parquet(tmp_path / "out.parquet")

    return solved


def totals(page):
    cards = page.locator(".card").evaluate_all(
        "all => all.map(card => [card.id.slice(6), card.dataset.value])"
    )
    return {name: float(value) for name, value in cards}


def hovered(page, mark):
    mark.scroll_into_view_if_needed()
    box = mark.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=2)
    page.wait_for_timeout(300)
    return " ".join(page.locator(".hoverlayer").all_text_contents())


def section(page, title):
    return page.locator("section", has=page.get_by_role("heading", name=title, exact=True))
