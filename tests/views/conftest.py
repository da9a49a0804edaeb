import os
import shutil
from dataclasses import dataclass, field
from functools import partial

import pytest

from tests.commands import in_process

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
PATIENCE = 600_000  # milliseconds; only a failure takes this long


@pytest.fixture(scope="module")
def browser():
    """One for each module, since playwright's event loop would get in the way of other tests."""
    playwright = pytest.importorskip("playwright.sync_api")
    path = os.environ.get("RPSTREAM_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("there is no chromium on PATH, and RPSTREAM_CHROMIUM names none")
    playwright.expect.set_options(timeout=PATIENCE)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=[*QUIET, "--disable-sync", "--no-first-run"])


@dataclass
class Visit:
    page: object
    complaints: list = field(default_factory=list)
    requests: list = field(default_factory=list)

    def chart(self, selector, expression):
        """Evaluate `expression` on the plotly `chart`, which has `.data` and `.layout`."""
        return self.page.locator(selector).first.evaluate(f"chart => {expression}")

    def assert_nothing_went_wrong(self, home):
        assert self.complaints == []
        assert [url for url in self.requests if not url.startswith((home, "data:"))] == []
        assert self.page.locator("img").count() == 0
        assert self.page.evaluate("document.documentElement.scrollWidth <= document.documentElement.clientWidth")


@pytest.fixture
def visit(browser):
    contexts = []

    def open_page(url, width=1200, **options):
        contexts.append(browser.new_context(viewport={"width": width, "height": 1600}, **options))
        opened = Visit(page := contexts[-1].new_page())
        page.set_default_timeout(PATIENCE)
        page.on("console", lambda message: message.type == "error" and opened.complaints.append(message.text))
        page.on("pageerror", lambda error: opened.complaints.append(error.stack))
        page.on("dialog", lambda dialog: opened.complaints.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda request: opened.requests.append(request.url))
        page.goto(url)
        while page.locator("body").get_attribute("aria-busy") == "true" and not opened.complaints:
            page.wait_for_timeout(20)
        return opened

    yield open_page
    for context in contexts:
        context.close()


@pytest.fixture
def command(tmp_path):
    return partial(in_process, cwd=tmp_path)
