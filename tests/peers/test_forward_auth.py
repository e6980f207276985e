"""Real nginx and Caddy, running the shipped recipes."""

import http.client
import json

import pytest
import requests
from playwright.sync_api import expect

from support import ROOT, bearer, entry, eventually, paste, shipped, token

TABLE = json.loads((ROOT / "tests/verdicts.json").read_text())


@pytest.fixture(params=["nginx", "caddy"])
def port(request, lab, echo):
    auth = {
        **TABLE["auth"],
        "admin_tokens": [entry(name, **terms) for name, terms in TABLE["tokens"].items()],
        "session": {"max_age": "30s"},
    }
    gate = lab.gate(shipped("forward-auth.json", {'"admin_tokens": []': json.dumps(auth)[1:-1]}))
    port = lab.port()
    addresses = {"127.0.0.1:8080": gate.address, "127.0.0.1:9090": echo.address, ":8000": f":{port}"}
    if request.param == "nginx":
        lab.nginx(shipped("forward-auth/nginx.conf", addresses), port)
    else:
        lab.caddy(shipped("forward-auth/Caddyfile", addresses), port)
    return port


def test_the_verdicts_are_those_of_the_proxy_and_the_layer(port):
    for name, method, target, expected, *extra in TABLE["requests"]:
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request(method, target, headers={**(bearer(name) if name else {}), **dict(*extra)})
        reply = connection.getresponse()
        body = reply.read().decode()
        row = (name, method, target, extra, body)
        # A bad path is the gate's 403, unless the proxy has refused it first.
        assert reply.status in ([400, 403] if expected == 400 else [expected]), row
        if reply.status == 401:
            assert json.loads(body)["error"] == "unauthorized", row
            assert reply.headers["WWW-Authenticate"].startswith("Bearer"), row
        if reply.status == 200 and method != "HEAD":
            assert json.loads(body)["target"] == target, row
            assert not any(leak in body for leak in ("secret-of", "impostor", "{http.", "{rp.")), row


def test_the_service_gets_the_body_and_identity_but_not_the_cookie_which_slides(port):
    site, client = f"http://127.0.0.1:{port}", requests.Session()
    client.cookies.set("app", "x" * 16384)
    client.post(f"{site}/_gate/api/v1/session", json={"token": token("write")})
    reply = client.post(f"{site}/x", "hello")
    seen = dict(reply.json()["headers"])
    assert (reply.json()["body"], seen["x-auth-request-user"], seen["x-auth-request-role"]) == (
        "hello",
        "write",
        "write",
    )
    assert seen["cookie"].strip("; ") == "app=" + "x" * 16384
    assert client.post(f"{site}/x", headers={"Origin": "http://elsewhere.test"}).status_code == 403
    assert eventually(lambda: client.get(f"{site}/x").headers.get("Set-Cookie")).startswith(
        "tokengate_session="
    )
    assert "Set-Cookie" not in requests.get(f"{site}/x", headers=bearer("read")).headers


def test_a_browser_signs_in_and_out(port, page):
    site = f"http://app.test:{port}"
    link = f"{site}/graph?a=1&b=2&long={'%2F' * 2000}"
    page.goto(link)
    paste(page, token("write"))
    expect(page).to_have_url(link)
    assert page.evaluate("fetch('/x', {method: 'POST'}).then(reply => reply.status)") == 200
    page.goto(f"{site}/_gate/logout")
    page.get_by_role("button", name="Log out").click()
    page.goto(link)
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


def test_repeated_and_hop_headers_gain_nothing(port):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.putrequest("GET", "/x")
    for name, value in [
        *bearer("write").items(),
        ("Connection", "Upgrade, X-Auth-Request-Role"),
        ("Upgrade", "h2c"),
        ("Upgrade", "websocket"),
        ("Cookie", "tokengate_session=A; a=b; tokengate_session=B"),
    ]:
        connection.putheader(name, value)
    connection.endheaders()
    seen = json.load(connection.getresponse())["headers"]
    assert ["x-auth-request-role", "write"] in seen and ["upgrade", "h2c"] not in seen
    assert dict(seen)["cookie"].strip("; ") == "a=b"
