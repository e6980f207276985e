"""Signing in and out in Chromium."""

import pytest
from playwright.sync_api import expect

from support import paste, token, tokens


@pytest.mark.parametrize("host", ["127.0.0.1", "nas.test"])
def test_deep_link_wrong_token_right_token_log_out(lab, echo, page, host):
    gate = lab.gate({"auth": tokens("laptop")}, "--upstream", echo.url)
    site = f"http://{host}:{gate.port}"
    link = f"{site}/graph?a=1&b=x%20y#panel"
    page.goto(link)

    paste(page, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("That token is not valid")
    paste(page, f"  {token('laptop')}\t ")
    expect(page).to_have_url(link)
    assert '"x-auth-request-user", "laptop"' in page.text_content("body")
    assert page.evaluate("document.cookie") == ""

    page.goto(f"{site}/auth/")
    for fact in ("Mode", "token", "Source", "file", "Last reload"):
        expect(page.get_by_text(fact, exact=True).first).to_be_visible()
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("status")).to_contain_text("logged out")
    page.goto(link)
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


def test_a_page_on_another_port_cannot_write_with_the_cookie(lab, echo, page):
    gate = lab.gate({"auth": tokens("a")}, "--upstream", echo.url)
    page.goto(f"{gate.url}/x")
    paste(page, token("a"))
    assert page.evaluate("fetch('/x', {method: 'POST'}).then(response => response.status)") == 200

    page.goto(echo.url)
    with page.expect_response(f"{gate.url}/x") as posted:
        page.evaluate(
            "action => document.body.appendChild(Object.assign(document.createElement('form'),"
            " {method: 'post', action})).submit()",
            f"{gate.url}/x",
        )
    assert posted.value.status == 403


@pytest.mark.parametrize("strip", ["/", ""])
def test_everything_works_under_a_sub_path(lab, echo, page, strip):
    port = lab.port()
    site = f"http://site.test:{port}/prom"
    gate = lab.gate({"server": {"public_url": site}, "auth": tokens("a")}, "--upstream", echo.url)
    lab.nginx(
        f"server {{ listen 127.0.0.1:{port}; root /none; location /prom/ {{ proxy_pass {gate.url}{strip}; }} }}",
        port,
    )
    responses = []
    page.on("response", lambda response: responses.append((response.url, response.status)))

    page.goto(f"{site}/graph?a=1")
    paste(page, token("a"))
    expect(page).to_have_url(f"{site}/graph?a=1")
    page.goto(f"{site}/auth/")
    page.get_by_role("button", name="Log out").click()
    expect(page).to_have_url(f"{site}/login?signed_out=1")
    assert (f"{site}/auth/style.css", 200) in responses
    assert all(status < 400 for url, status in responses if "favicon" not in url)
