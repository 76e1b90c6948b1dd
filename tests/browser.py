"""Debian's Chromium, driven by Playwright, with nothing of its own on the network."""

from contextlib import contextmanager
from dataclasses import dataclass, field

from playwright.sync_api import Page, sync_playwright

from tests.support import program

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@dataclass
class Visit:
    """An open page, with the errors it has raised and the addresses it has asked for, its own included."""

    page: Page
    errors: list = field(default_factory=list)
    requests: list = field(default_factory=list)


@contextmanager
def chromium():
    """A headless browser. Starting one takes a second, so share it among a module's tests."""
    path = program("chromium", "chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


def visit(browser, url):
    """Load `url` in a new page."""
    seen = Visit(browser.new_page(viewport={"width": 1100, "height": 900}))
    seen.page.on("console", lambda message: message.type == "error" and seen.errors.append(message.text))
    seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
    seen.page.on("request", lambda request: seen.requests.append(request.url))
    seen.page.goto(url)
    return seen
