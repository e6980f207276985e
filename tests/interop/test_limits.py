"""Rate, concurrency and network limits, with real clients and proxies."""

import resource
import socket
from contextlib import ExitStack

import pytest
import requests

import proxies
from platforms import Platform
from support import TIMEOUT, Service, bearer, entry, eventually, run, token, tokens
from test_clients import Models, by_anthropic, by_openai
from test_oidc import Setup

FROM_OUTSIDE = {"X-Forwarded-For": "192.0.2.1"}
RESTRICTIONS = {"limits": {"rate": "2/d"}, "networks": ["127.0.0.0/8"]}


@pytest.mark.parametrize("chat", [by_openai, by_anthropic])
def test_an_sdk_waits_out_a_429_and_succeeds(lab, chat):
    upstream = {"url": Service(Models).url, "preset": "openai"}
    gate = lab.gate({"upstream": upstream, "auth": {"admin_tokens": [entry("a", limits={"rate": "12/m"})]}})

    def is_chat_denied_first():
        # The rate allows a request every 5 s, longer than either SDK retries without Retry-After.
        while requests.post(f"{gate.url}/v1/messages", headers=bearer("a")).ok:
            pass
        before = denials()
        assert chat(gate.url, token("a")) == ["one", "two"]
        return denials() > before

    def denials():
        text = requests.get(f"{gate.url}/api/v1/metrics", headers=bearer("a")).text
        return int(text.split('decision="limited"} ')[1].split()[0])

    eventually(is_chat_denied_first)


@pytest.mark.parametrize("proxy", proxies.ALL)
def test_each_recipe_gives_a_real_429_and_keeps_to_networks(lab, echo, proxy):
    listed = [entry("near", **RESTRICTIONS), entry("far", networks=["192.0.2.0/24"])]
    # The proxy is trusted, and its client is not.
    server = {"mount": "/_gate", "trusted_proxies": ["127.0.0.1"]}
    gate, port = lab.gate({"server": server, "auth": {"admin_tokens": listed}}), lab.port()
    snippets = [{"#nginx.ingress": "nginx.ingress"}] if proxy == "ingress_nginx" else []
    proxies.ALL[proxy](lab, port, gate.address, echo.address, *snippets)

    def send(name):
        flags = [
            "--interface",
            "127.0.0.2",
            "--oauth2-bearer",
            token(name),
            "-H",
            "X-Forwarded-For: 192.0.2.1",
        ]
        return run("curl", "-si", *flags, f"http://127.0.0.1:{port}/x").stdout.lower()

    responses = [send(name) for name in ("far", "near", "near", "near")]
    assert [response.split()[1] for response in responses] == ["403", "200", "200", "429"]
    assert "retry-after: 43" in responses[-1] and "retry-after" not in responses[0]
    assert proxy == "ingress_nginx" or '"rate_limited"' in responses[-1]


def test_http2_streams_share_the_slots_and_the_rate(lab, echo):
    listed = [entry("a", limits={"rate": "300/d", "concurrent": 2})]
    gate = lab.gate({"auth": {"admin_tokens": listed}}, "--upstream", echo.url)
    report = run("h2load", "-n", 400, "-c", 2, "-m", 8, "-H", f"X-API-Key: {token('a')}", gate.url + "/x")
    assert "300 2xx, 0 3xx, 100 4xx, 0 5xx" in report.stdout


def test_all_jwts_of_one_entry_count_together(lab, echo):
    platform = Platform()
    gate = lab.gate({"auth": {"issuers": [platform.config(entry=RESTRICTIONS)]}}, "--upstream", echo.url)

    def status(headers):
        return requests.get(
            f"{gate.url}/x", headers={"Authorization": f"Bearer {platform.sign()}", **headers}
        ).status_code

    assert [status(FROM_OUTSIDE), status({}), status({}), status({})] == [403, 200, 200, 429]


def test_a_person_keeps_their_count_over_sign_ins_and_each_entry_its_networks(lab, echo, page):
    users = [{"email": "ada@example.com", "role": "write", **RESTRICTIONS}, {"group": "dev", "role": "read"}]
    setup = Setup(lab, echo, users=users)
    ada = {"email": "ada@example.com", "email_verified": True}
    setup.set_accounts({"ada": {**ada, "groups": ["dev"]}})

    def status(method, cookie, headers=None):
        return requests.request(method, f"{setup.gate.url}/x", cookies=cookie, headers=headers).status_code

    # Signing in ends on the service, and the browser may ask for its icon.
    cookie = setup.sign_in(page, "ada")
    assert 429 in [status("POST", cookie) for _ in range(3)]
    assert status("POST", setup.sign_in(page, "ada")) == 429
    assert [status("POST", cookie, FROM_OUTSIDE), status("GET", cookie, FROM_OUTSIDE)] == [403, 200]


def test_one_address_cannot_take_every_connection(lab, echo):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (512, 512))

    gate = lab.gate({"auth": tokens("a")}, "--upstream", echo.url, preexec_fn=few_descriptors)

    def status_from(source):
        sent = stack.enter_context(socket.create_connection(("127.0.0.1", gate.port), TIMEOUT, (source, 0)))
        sent.sendall(f"GET /x HTTP/1.1\r\nHost: x\r\nX-API-Key: {token('a')}\r\n\r\n".encode())
        try:
            return int(sent.recv(4096).split()[1])
        except ConnectionResetError:
            return 503

    with ExitStack() as stack:
        greedy = [status_from("127.0.0.2") for _ in range(500)]
        assert greedy[0] == 200 and greedy[-1] == 503
        assert [status_from("127.0.0.3") for _ in range(20)] == [200] * 20


def test_anonymous_addresses_take_bounded_memory(lab, echo):
    rules = [{"path": "/", "access": "public"}]
    gate = lab.gate({"upstream": {"limits": {"rate": "1/d"}}, "auth": tokens("a", rules=rules)})
    (lab.directory / "crowd.lua").write_text("""n = 0
        function request()
          n = n + 1
          if n == 400000 then wrk.thread:stop(); print("sent all"); os.exit() end
          local from = string.format("10.%d.%d.%d", n / 65536, n / 256 % 256, n % 256)
          return wrk.format(nil, nil, {["X-Forwarded-For"] = from, ["X-Forwarded-Method"] = "GET", ["X-Forwarded-Uri"] = "/x"})
        end""")
    flood = run(
        "wrk", "-t1", "-c16", "-d150s", "-s", lab.directory / "crowd.lua", f"{gate.url}/api/auth/verify"
    )
    assert "sent all" in flood.stdout and gate.memory_mib() < 40
    assert requests.get(f"{gate.url}/x", headers=bearer("a")).status_code == 404
