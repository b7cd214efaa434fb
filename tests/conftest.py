import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell ignores Ctrl-C in a job that it starts in the background, and several tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def _folder(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable]).resolve()


@pytest.fixture(scope="session")
def data_dir():
    return _folder("CATOPT_DATA")


@pytest.fixture(scope="session")
def reference_dir():
    return _folder("CATOPT_REFERENCE")


@pytest.fixture
def browse():
    """Opens a file in headless Chromium. The page must fetch nothing, and log no error."""
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, faults = (
            playwright.chromium.launch(executable_path=chromium).new_page(offline=True),
            [],
        )
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda sent: sent.url.startswith("file:") or faults.append(sent.url))

        def visit(path):
            page.goto(path.as_uri())
            return page

        yield visit
    assert faults == []
