"""Account management, against a mock of Logto."""

import pytest
import requests
from playwright.sync_api import expect

from mock_logto import Logto, sign_in
from pages import inspect
from support import bearer, tokens


@pytest.fixture
def logto():
    return Logto()


@pytest.fixture
def gate(lab, logto):
    return logto.gate(lab, auth=tokens("a"))


@pytest.fixture
def call(gate):
    browser, _ = sign_in(gate)
    return lambda method, path, **body: browser.request(method, gate.url + path, json=body or None)


def test_the_profile_changes_without_touching_other_custom_data(logto, call):
    assert call(
        "PUT", "/api/auth/profile", displayName="Ada L", bio="Counts.", avatar="https://example.com/a.png?s=1"
    ).ok
    assert call("PUT", "/api/auth/profile", avatar="javascript:alert(1)").status_code == 400
    assert logto.users["ada_1"]["customData"] == {"other": 1, "bio": "Counts."}
    assert call("GET", "/api/auth/me").json()["user"]["name"] == "Ada L"
    assert call("GET", "/api/auth/profile").json() == {
        "displayName": "Ada L",
        "bio": "Counts.",
        "avatar": "https://example.com/a.png?s=1",
        "email": "ada@example.com",
        "createdAt": "2023-11-14T22:13:20Z",
    }


def test_a_token_may_call_none_of_it(gate):
    for method, path, body in [
        ("PUT", "/api/auth/profile", {}),
        ("POST", "/api/account/password", {"currentPassword": "old password", "newPassword": "new password"}),
        ("POST", "/api/account/email", {"email": "a@example.com"}),
        ("DELETE", "/api/account", None),
    ]:
        assert requests.request(method, gate.url + path, json=body, headers=bearer("a")).status_code == 403


def test_the_password_needs_the_current_one_meets_the_policy_and_is_throttled(logto, call):
    def change(current, new="new password"):
        return call("POST", "/api/account/password", currentPassword=current, newPassword=new)

    weak = change("old password", "short")
    assert (change("wrong").status_code, weak.status_code, logto.password) == (401, 422, "old password")
    assert "too short" in weak.json()["message"]
    assert (change("old password").status_code, logto.password) == (200, "new password")
    logto.password = None
    assert change("").status_code == 409
    logto.password = "secret"
    assert 429 in [change("guess").status_code for _ in range(15)]


def test_an_email_is_set_only_once_proved(logto, call):
    def change(email, **code):
        return call("POST", "/api/account/email", email=email, **code).status_code

    assert [change("new@example.com"), change("taken@example.com"), change("nonsense")] == [200, 200, 400]
    assert change("new@example.com", code=logto.codes["taken@example.com"]) == 400
    assert change("taken@example.com", code=logto.codes["taken@example.com"]) == 409
    assert logto.users["ada_1"]["primaryEmail"] == "ada@example.com"
    assert change("new@example.com", code=logto.codes["new@example.com"]) == 200
    assert (
        call("GET", "/api/auth/me").json()["user"]["email"]
        == logto.users["ada_1"]["primaryEmail"]
        == "new@example.com"
    )


def test_deleting_ends_cookies_and_keys_on_every_instance(lab, logto, gate, call):
    other_browser, _ = sign_in(gate)
    key = call("POST", "/api/auth/keys", name="hers").json()["key"]
    requests.post(f"{gate.url}/api/auth/keys", json={"name": "not hers"}, headers=bearer("a"))
    assert call("DELETE", "/api/account").ok and logto.users == {}
    for url in (f"{each.url}/api/auth/keys" for each in (gate, lab.gate(env=logto.environment))):
        assert (
            other_browser.get(url).status_code,
            requests.get(url, headers={"X-API-Key": key}).status_code,
        ) == (401, 401)
        assert [each["name"] for each in requests.get(url, headers=bearer("a")).json()] == ["not hers", "a"]


def test_an_expired_m2m_token_a_time_out_and_a_missing_user(logto, call):
    def status():
        return call("GET", "/api/auth/profile").status_code

    assert (status(), status(), len(logto.m2m_tokens)) == (200, 200, 1)
    logto.m2m_tokens.clear()
    assert status() == 200
    logto.responding.clear()
    assert status() == 504
    logto.responding.set()
    logto.users.clear()
    assert status() == 404


def test_the_profile_page(logto, gate, page):
    def submit(button, **fields):
        for name, value in fields.items():
            page.fill(f"#{name}", value)
        page.get_by_role("button", name=button).click()

    page.goto(f"{gate.url}/login?with=oidc&next=/auth/account")
    expect(page.get_by_text("2023-11-14")).to_be_visible()
    submit("Save profile", bio="</textarea><script>")
    expect(page.get_by_label("Bio")).to_have_value("</textarea><script>")
    submit("Send a code", email="new@example.com")
    inspect(page, "profile")
    submit("Confirm address", code=logto.codes["new@example.com"])
    submit(
        "Change password", currentPassword="old password", newPassword="new password", repeat="new password"
    )
    expect(page.get_by_role("status")).to_have_text("Saved.")
    submit("Delete my account", confirmation="no")
    assert (logto.password, logto.users["ada_1"]["primaryEmail"]) == ("new password", "new@example.com")
    submit("Delete my account", confirmation="delete")
    expect(page.get_by_text("You are not signed in")).to_be_visible()
    assert logto.users == {}


def test_an_account_is_not_deleted_while_its_keys_cannot_be(lab, logto, call):
    (lab.directory / "state/state.json").write_text("damaged")
    assert (call("DELETE", "/api/account").status_code, list(logto.users)) == (503, ["ada_1"])


def test_a_change_that_logto_would_refuse_or_choke_on_is_never_sent(logto, gate, call):
    assert sign_in(gate)[0].put(f"{gate.url}/api/auth/profile", json={}).status_code == 200
    assert call("PUT", "/api/auth/profile", bio="Only this.").status_code == 200
    for change in [{"displayName": "🙂" * 65}, {"avatar": "https://example.com/" + "🙂" * 1020}]:
        assert call("PUT", "/api/auth/profile", **change).status_code == 400
    assert call("PUT", "/api/auth/profile", displayName="🙂" * 64).status_code == 200


def test_mail_that_is_down_is_not_blamed_on_the_address(logto, call):
    logto.mail_is_down = True
    response = call("POST", "/api/account/email", email="new@example.com")
    assert (response.status_code, "email connector" in response.text) == (502, True)


def test_nobody_changes_the_email_that_alone_lets_them_in(lab, logto):
    logto.claims = {"email": "ada@example.com", "email_verified": True}
    users = [{"email": email, "role": "admin"} for email in ("ada@example.com", "listed@example.com")]
    gate = logto.gate(lab, users=users, default_role="read")
    browser, _ = sign_in(gate)
    responses = [
        browser.post(f"{gate.url}/api/account/email", json={"email": f"{name}@example.com"})
        for name in ("new", "listed")
    ]
    assert [response.status_code for response in responses] == [409, 200]
    assert "lock you out" in responses[0].text and list(logto.codes) == ["listed@example.com"]
