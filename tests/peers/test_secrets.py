"""Uses every feature, well and badly, then searches all logs, replies and files for the secrets."""

import json
from urllib.parse import parse_qs, urlsplit

import requests

from stand_in import Logto
from support import ROOT, bearer, hash_of, token, tokens
from test_mcp import CALLBACK, REQUEST, VERIFIER

PATHS = [
    line.split()[0] for line in (ROOT / "tests/routes.txt").read_text().splitlines() if line.startswith("/")
]


def test_no_secret_shows_anywhere_but_where_it_is_handed_out(lab, echo):
    logto, port, replies = Logto(), lab.port(), []
    oauth = {"enabled": True, "clients": [{"client_id": "app", "redirect_uris": [CALLBACK]}]}
    server = {"public_url": f"http://127.0.0.1:{port}", "access_log": True}
    gate = logto.gate(
        lab,
        "--upstream",
        echo.url,
        auth=tokens("a", oauth=oauth, password={"enabled": True}),
        server=server,
        port=port,
    )

    def browser():
        session = requests.Session()
        session.hooks["response"].append(lambda reply, **_: replies.append(f"{reply.headers}{reply.text}"))
        return session

    by_token, by_password, by_provider = browser(), browser(), browser()
    by_token.post(f"{gate.url}/login", {"token": token("a")})
    by_password.post(f"{gate.url}/api/auth/setup", json={"username": "ada", "password": "first-password"})
    by_password.put(
        f"{gate.url}/api/auth/password",
        json={"currentPassword": "first-password", "newPassword": "second-password"},
    )
    by_provider.get(f"{gate.url}/login?with=oidc")
    by_provider.post(
        f"{gate.url}/api/account/password",
        json={"currentPassword": "old password", "newPassword": "logto-password"},
    )
    key = by_token.post(f"{gate.url}/api/auth/keys", json={"name": "k"}).json()["key"]
    allowed = by_token.post(
        f"{gate.url}/oauth/authorize",
        {"decision": "allow"},
        params={**REQUEST, "client_id": "app"},
        allow_redirects=False,
    )
    (code,) = parse_qs(urlsplit(allowed.headers["Location"]).query)["code"]
    form = {"grant_type": "authorization_code", "client_id": "app", "code": code, "code_verifier": VERIFIER}
    issued = by_token.post(f"{gate.url}/oauth/token", form).json()
    cookies = [each.cookies["tokengate_session"] for each in (by_token, by_password, by_provider)]
    handed_out = [key, code.rstrip("="), issued["access_token"], issued["refresh_token"], *cookies]
    assert all(sum(secret in reply for reply in replies) == 1 for secret in handed_out)

    for path in [*PATHS, "/x"]:
        for session in (by_token, by_password, by_provider):
            session.get(gate.url + path)
        for secret in (token("a"), key, issued["access_token"]):
            browser().get(gate.url + path, headers={"Authorization": f"Bearer {secret}"})
        if path != "/x":
            for body in (
                {"json": {"token": [key], key: "second-password"}},
                {"data": {"name": key, "password": "second-password", "code": key}},
            ):
                browser().post(gate.url + path, headers=bearer("a"), **body)
    leaked_in_urls = requests.get(f"{gate.url}/{key}/{issued['refresh_token']}?token={token('a')}")
    gate.configure(gate.file.read_text().replace(hash_of("a"), key))
    outputs = [
        gate.command(*command, check=False)
        for command in (["check"], ["auth", "list-tokens"], ["auth", "revoke-token", key])
    ]
    by_token.post(f"{gate.url}/api/auth/reload")
    by_token.get(f"{gate.url}/auth/")
    gate.process.terminate()
    gate.process.wait()

    state = (lab.directory / "state/state.json").read_text()
    stored = json.loads(state)
    never_stored = [
        token("a"),
        "first-password",
        "second-password",
        "logto-password",
        "web-app-secret",
        "m2m-app-secret",
        "s" * 32,
        *logto.m2m_tokens,
    ]
    never_shown = [
        hash_of("a")[7:],
        stored["secret"],
        stored["keys"][0]["hash"][7:],
        stored["account"]["password_hash"],
    ]
    printed = gate.log() + leaked_in_urls.text + "".join(each.stdout + each.stderr for each in outputs)
    assert len(replies) > 300 and "reload refused" in printed
    for secret in never_stored + handed_out:
        assert secret not in printed + state
    for secret in never_stored + never_shown:
        assert secret not in printed + "".join(replies)
    # The form for a new key gives back what was typed into it.
    assert [
        secret
        for secret in handed_out
        if sum(secret in reply.replace(f'value="{key}"', "") for reply in replies) != 1
    ] == []
