"""The dashboard in Chromium, with axe on every page. Set SCREENSHOTS to a directory to keep pictures."""

import shlex

import requests
import yaml
from playwright.sync_api import expect

from pages import inspect
from support import bearer, entry, paste, run, token, tokens

ODD_NAME = "<script>alert(1)</script> \"q\" 'r' $(s)"


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def test_set_up_mint_use_revoke_change_password_sign_out(lab, echo, page):
    listed = [
        entry("laptop"),
        entry("prometheus", role="read", paths=["/api/v1/metrics"], expires_at="2099-01-31"),
        entry("old ci", role="write", expires_at="2001-01-01"),
    ]
    gate = lab.gate(
        {"server": {"state_dir": "state"}, "auth": {"admin_tokens": listed, "password": {"enabled": True}}},
        "--upstream",
        echo.url,
    )
    site = f"http://gate.test:{gate.port}"
    page.goto(f"{site}/auth/")
    inspect(page, "visitor")

    page.get_by_role("link", name="Sign in").click()
    page.get_by_label("User name").fill("ada")
    page.get_by_label("Password", exact=True).fill("first password")
    page.get_by_label("Type it again").fill("first password")
    page.get_by_label("Setup code").fill(gate.log().split('setupCode="')[1][:20])
    inspect(page, "setup")
    button(page, "Create account").click()

    page.get_by_role("link", name="Tokens").click()
    page.get_by_label("Name", exact=True).fill(ODD_NAME)
    button(page, "Create key").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(f"Key created: {ODD_NAME}")
    inspect(page, "key-created")
    key = page.text_content("#key")
    curl = shlex.split(page.text_content("#curl"))
    assert '"role":"read"' in run(*curl, "--resolve", f"gate.test:{gate.port}:127.0.0.1").stdout
    (lab.directory / "scrape.yml").write_text(
        yaml.dump({"scrape_configs": yaml.safe_load(page.text_content("#scrape"))})
    )
    run("promtool", "check", "config", lab.directory / "scrape.yml")
    button(page, "Copy").first.click()
    page.get_by_role("link", name="Done").click()
    page.get_by_role("searchbox").press("Control+v")
    expect(page.get_by_role("searchbox")).to_have_value(key)

    def use():
        return requests.get(f"{gate.url}/x", headers={"X-API-Key": key}).status_code

    assert use() == 200
    page.reload()
    inspect(page, "tokens")
    page.get_by_role("link", name=f"Revoke {ODD_NAME}").click()
    inspect(page, "revoke")
    assert use() == 200
    button(page, "Revoke key").click()
    expect(page.get_by_role("status")).to_contain_text("revoked")
    assert use() == 401

    page.get_by_role("link", name="Overview").click()
    button(page, "Reload config").click()
    expect(page.get_by_role("status")).to_have_text("Reloaded: unchanged.")
    expect(page.get_by_text("1 refused", exact=True)).to_be_visible()
    inspect(page, "overview")

    page.get_by_role("link", name="Account").click()
    page.get_by_label("Current password").fill("first password")
    page.get_by_label("New password").fill("second password")
    page.get_by_label("Type it again").fill("second password")
    button(page, "Change password").click()
    expect(page.get_by_role("status")).to_contain_text("changed")
    inspect(page, "account")

    button(page, "Log out").click()
    for password in ("first password", "second password"):
        inspect(page, "login")
        page.get_by_label("User name").fill("ada")
        page.get_by_label("Password").fill(password)
        button(page, "Sign in").click()
    assert '"ada"' in page.text_content("body")


def test_the_pages_of_a_gate_without_state_and_of_an_open_one(lab, page):
    gate = lab.gate({"auth": tokens("a")})
    page.goto(f"{gate.url}/auth/tokens")
    paste(page, "wrong")
    inspect(page, "wrong-token")
    paste(page, token("a"))
    page.get_by_label("Name", exact=True).fill("ci")
    button(page, "Create key").click()
    expect(page.get_by_role("heading", name="Config line")).to_be_visible()
    inspect(page, "key-not-stored")

    gate.configure("{")
    assert requests.post(f"{gate.url}/api/auth/reload", headers=bearer("a")).status_code == 422
    for name, path in [
        ("refused-reload", "/auth/"),
        ("logout", "/logout"),
        ("no-such-key", "/auth/tokens/revoke"),
    ]:
        page.goto(gate.url + path)
        inspect(page, name)
    gate.configure({"auth": tokens()})
    gate.hang_up()
    for name, path in [
        ("open-overview", "/auth/"),
        ("open-tokens", "/auth/tokens"),
        ("open-login", "/login"),
    ]:
        page.goto(gate.url + path)
        expect(page.get_by_text("The gate is open.")).to_be_visible()
        inspect(page, name)
