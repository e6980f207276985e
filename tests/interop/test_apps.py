"""Real apps in Chromium, by address and by name, after plain `serve --init` and behind the nginx recipe."""

import json

import pytest
import requests
from playwright.sync_api import expect

import apps
import proxies
from support import TIMEOUT, Echo, Service, entry, eventually, paste, shipped, token, tokens

# More than nginx takes by default.
UPLOAD = {"name": "data.txt", "mimeType": "text/plain", "buffer": b"x" * 2_000_000}


def shows(page, text):
    expect(page.get_by_text(text).first).to_be_visible(timeout=TIMEOUT * 1000)


def jupyter(lab, page):
    page.goto(page.url.split("/lab")[0].rstrip("/") + "/lab?reset")
    page.locator('.jp-LauncherCard[data-category="Notebook"]').first.click()
    shows(page, "| Idle")
    page.locator(".jp-Notebook .cm-content").first.fill("f'{6 * 7} it is'")
    page.keyboard.press("Shift+Enter")
    shows(page, "42 it is")


def marimo(lab, page):
    def runs_a_cell():
        """Retried, because the editor accepts input before the kernel has started."""
        page.locator(".cm-content").first.click()
        page.keyboard.press("Control+a")
        page.keyboard.type(f"6 * 7 * 1000 + {len(page.url)}")
        page.keyboard.press("Control+Enter")
        return page.get_by_text(str(42_000 + len(page.url))).count()

    assert eventually(runs_a_cell)


def streamlit(lab, page):
    page.locator("input[type=file]").set_input_files(UPLOAD)
    shows(page, "2000000 bytes")


def gradio(lab, page):
    page.locator("input[type=file]").first.set_input_files(UPLOAD)
    shows(page, "1.9 MB")
    page.get_by_role("button", name="Submit").click()
    shows(page, "2000000 bytes")
    link = page.locator("a[download]").last.get_attribute("href")
    assert link.startswith(page.url.rstrip("/"))
    assert (
        page.evaluate("link => fetch(link).then(response => response.text()).then(text => text.length)", link)
        == 2_000_000
    )


def mlflow(lab, page):
    name = page.evaluate("location.hostname")
    create = "name => fetch('ajax-api/2.0/mlflow/experiments/create', {method: 'POST', headers: {'Content-Type': 'application/json'}, body: JSON.stringify({name})}).then(response => response.status)"
    assert page.evaluate(create, f"made at {name}") == 200
    page.goto(page.url.split("#")[0] + "#/experiments")
    page.reload()
    shows(page, f"made at {name}")


def vite(lab, page):
    source = lab.directory / "site/main.js"
    shows(page, "first")
    page.evaluate("window.isSamePage = true")
    source.write_text(f"{source.read_text()} document.body.append(' at {page.url}');")
    shows(page, f"at {page.url}")
    assert page.evaluate("window.isSamePage")


def nextjs(lab, page):
    page.get_by_role("button", name="Act").click()
    shows(page, "Acted")


def cases(*uses):
    return [pytest.param(use, marks=[] if use in (jupyter, vite) else pytest.mark.large) for use in uses]


def browse(lab, browser, port, secret, use):
    for host in ("127.0.0.1", "app.test"):
        with browser.new_context() as context:
            page = context.new_page()
            page.set_default_timeout(TIMEOUT * 1000)
            page.goto(f"http://{host}:{port}/")
            paste(page, secret)
            page.wait_for_url(lambda url: "/login" not in url)
            use(lab, page)


@pytest.mark.parametrize("use", cases(jupyter, marimo, streamlit, gradio, mlflow, vite, nextjs))
def test_an_app_works_after_init(lab, browser, use):
    gate = lab.gate(None, "--init", "--upstream", getattr(apps, use.__name__)(lab))
    browse(lab, browser, gate.port, gate.first_token(), use)


@pytest.mark.parametrize("use", cases(jupyter, streamlit, gradio))
def test_an_app_works_behind_the_nginx_recipe(lab, browser, use):
    service, port = getattr(apps, use.__name__)(lab).removeprefix("http://"), lab.port()
    gate = lab.gate(shipped("forward-auth.json", {"[]": json.dumps([entry("a")])}))
    proxies.nginx(lab, port, gate.address, service)
    browse(lab, browser, port, token("a"), use)


def test_another_sites_page_gets_no_further_with_jupyter_than_it_did_without_the_gate(lab, page):
    """Browsers send the cookie with requests from another port of the same host."""
    gate, stranger = lab.gate(None, "--init", "--upstream", apps.jupyter(lab)), Service(Echo)
    page.goto(gate.url)
    paste(page, gate.first_token())
    page.wait_for_selector(".jp-Launcher")
    attempt = """site => new Promise(resolve => {
        const socket = new WebSocket(site.replace("http", "ws") + "/api/events/subscribe");
        socket.onopen = () => resolve(true);
        socket.onerror = () => resolve(false);
    })"""
    assert page.evaluate(attempt, gate.url)
    page.goto(stranger.url)
    assert not page.evaluate(attempt, gate.url)
    gate.expect_log("A request from another site")


def test_a_browser_is_never_asked_for_a_password_and_a_link_leaves_no_trace(lab, browser):
    received = []

    class Pages(Echo):
        def do_GET(self):
            received.append(f"{self.requestline} {self.headers}")
            needs_auth = self.path == "/pub/api/v1/own" and "Authorization" not in self.headers
            self.send_response(401 if needs_auth else 200)
            for name, value in [
                ("WWW-Authenticate", "Basic"),
                ("Content-Type", "text/html"),
                ("Content-Length", 25),
            ]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b'<img src="/feed/picture">')

    auth = tokens()
    auth["admin_tokens"].append(entry("link", role="read", paths=["/feed"], in_url=True))
    gate = lab.gate({"server": {"access_log": True}, "auth": auth}, "--upstream", Service(Pages).url)
    for site in (gate.url, f"http://app.test:{gate.port}"):
        # Playwright answers any Basic challenge with these.
        with browser.new_context(http_credentials={"username": "x", "password": "typed"}) as context:
            page, challenges = context.new_page(), []
            assert page.goto(f"{site}/pub/api/v1/own").ok
            page.on(
                "response",
                lambda response, seen=challenges: seen.extend(
                    response.header_values("www-authenticate") if response.status == 401 else []
                ),
            )
            page.goto(f"{site}/pub/api/v1/page")
            page.evaluate("fetch('/x').then(() => fetch('/x', {method: 'PROPFIND'}))")
            page.goto(f"{site}/feed?access_token=tg_{'x' * 43}")
            page.goto(f"{site}/feed/page?access_token={token('link')}#part")
            assert page.url == f"{site}/feed/page#part"
            assert len(challenges) >= 4 and not any("Basic" in each for each in challenges)
    assert requests.get(f"{gate.url}/feed?access_token={token('link')}").ok
    assert any("GET /feed/picture" in each for each in received)
    assert "secret-of" not in "".join(received) + gate.log()
