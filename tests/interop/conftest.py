import shutil

import pytest
from playwright.sync_api import sync_playwright

from support import Echo, Lab, Service


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also the tests of apps that are large to install")


def pytest_configure(config):
    config.addinivalue_line("markers", "large: runs only with --all")


def pytest_collection_modifyitems(config, items):
    """The tests in groups take longest, so they start first."""
    items.sort(key=lambda item: item.get_closest_marker("xdist_group") is None)
    for item in items:
        if item.get_closest_marker("large") and not config.getoption("--all"):
            item.add_marker(pytest.mark.skip(reason="needs tests/run --all"))


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab
    for process in lab.processes:
        print(f"--- {process.log.name}\n{process.log.read_text()[-3000:]}")


@pytest.fixture(scope="session")
def echo():
    return Service(Echo)


@pytest.fixture(scope="session")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH; tests/run installs it"
    # Names under .test give pages a plain-HTTP origin that is not localhost. No other name resolves.
    names = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=[names, "--disable-quic"])


@pytest.fixture
def page(browser):
    with browser.new_context(ignore_https_errors=True) as context:
        yield context.new_page()
