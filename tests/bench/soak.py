"""Every feature at once, for a while. Fails unless memory and descriptors stay flat, and no slot is left held.

Run it as: tests/bench/run --soak MINUTES
"""

import json
import ssl
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import grpc
import requests

from database import Postgres
from grpc_service import OPTIONS, Server, bearer_metadata, outcome
from mock_logto import Logto
from pebble import Pebble
from platforms import Platform
from support import Handler, Lab, Service, bearer, entry, eventually, fresh_lab, run, token
from test_mcp import CALLBACK, REQUEST, VERIFIER

NAME = "localhost"
CERTIFICATE_SECONDS = 90


class Events(Handler):
    def do_GET(self) -> None:
        if self.path != "/events":
            return self.reply("x" * (300_000 if self.path == "/large" else 200))
        self.close_connection = True
        with suppress(OSError):
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            while True:
                self.wfile.write(b"data: x\n\n")
                time.sleep(0.1)

    def do_POST(self) -> None:
        self.body()
        self.reply({"jsonrpc": "2.0", "id": 1, "result": {"tools": [{"name": "search"}, {"name": "wipe"}]}})


class Users:
    """One gate with TLS from Pebble and its state in PostgreSQL. Each job is something that its users do."""

    def __init__(self, lab: Lab, end: float) -> None:
        port, self.end, self.passing = lab.port(), end, "0"
        self.url, self.platform, self.logto = f"https://{NAME}:{port}", Platform(), Logto()
        self.pebble, self.upstream = Pebble(lab, port, CERTIFICATE_SECONDS), Service(Events).url
        self.grpc_url, self.dead_url = (
            lab.exit_stack.enter_context(Server()).url,
            f"http://127.0.0.1:{lab.port()}",
        )
        Postgres(lab)
        self.gate = lab.gate(self.config("0"), port=port, scheme="https", env=self.logto.environment)
        eventually(lambda: self.pebble.serial(port, NAME))

    def config(self, passing: str) -> dict:
        listed = [
            entry("a"),
            entry(passing),
            entry("limited", limits={"rate": "20/s", "concurrent": 2}),
            entry("link", role="read", paths=["/x"], in_url=True),
        ]
        return {
            "server": {
                "public_url": self.url,
                "state_url_file": "database-url",
                "tls": {"acme": self.pebble.settings},
            },
            "upstream": {"url": self.upstream, "mcp": {"tools": {"search": "read", "wipe": "admin"}}},
            "services": {
                "rpc": {"url": self.grpc_url, "protocol": "h2", "path": "/Test"},
                "pair": {"url": [self.dead_url, self.upstream], "path": "/pair", "strip_path": True},
            },
            "auth": {
                "admin_tokens": listed,
                "session": {"max_age": "10s"},
                "issuers": [self.platform.config()],
                "oidc": {"users": [{"sub": "ada_1", "role": "admin"}]},
                "oauth": {"enabled": True, "clients": [{"client_id": "app", "redirect_uris": [CALLBACK]}]},
            },
        }

    def session(self, name: str | None = None) -> requests.Session:
        session = requests.Session()
        session.verify, session.trust_env = str(self.pebble.roots), False
        session.headers.update(bearer(name) if name else {})
        return session

    def channel(self) -> grpc.Channel:
        trust = grpc.ssl_channel_credentials(self.pebble.roots.read_bytes())
        return grpc.secure_channel(
            self.gate.address, trust, [*OPTIONS, ("grpc.ssl_target_name_override", NAME)]
        )

    def each_carrier(self, _: int) -> None:
        jwt = {"Authorization": f"Bearer {self.platform.sign()}"}
        with self.session() as user:
            replies = [
                user.get(f"{self.url}/large", headers=bearer("a")),
                user.get(f"{self.url}/pair/x", auth=("x", token("a"))),
                user.get(f"{self.url}/x?access_token={token('link')}"),
                user.get(f"{self.url}/x", headers=jwt),
                user.get(f"{self.url}/api/auth/verify-path/x", headers=bearer("a")),
                user.get(f"{self.url}/x"),
            ]
        assert [reply.status_code for reply in replies] == [200] * 5 + [401]

    def http2_beyond_a_limit(self, _: int) -> None:
        header = f"Authorization: Bearer {token('limited')}"
        report = run("h2load", "-n60", "-c2", "-m8", "-H", header, f"https://{self.gate.address}/x").stdout
        assert "60 done" in report and " 0 5xx" in report and " 0 4xx" not in report, report

    def grpc_calls(self, _: int) -> None:
        with self.channel() as channel:
            one = channel.unary_unary("/Test/One")
            assert one(b"x", 30, bearer_metadata("a")) == b"x"
            assert outcome(lambda: one(b"x", 30)) == grpc.StatusCode.UNAUTHENTICATED
            download = channel.unary_stream("/Test/Down")(b"3", 30, bearer_metadata("a"))
            next(download)
            download.cancel()

    def reload(self, count: int) -> None:
        self.gate.configure(self.config(str(count)))
        with self.session("a") as admin:
            admin.post(f"{self.url}/api/auth/reload").raise_for_status()
            admin.get(f"{self.url}/api/v1/metrics").raise_for_status()
        self.passing = str(count)

    def sign_in_and_mint(self, _: int) -> None:
        with self.session() as browser:
            browser.post(f"{self.url}/api/v1/session", json={"token": token("a")})
            key = browser.post(
                f"{self.url}/api/auth/keys", json={"name": "soak", "limits": {"rate": "5/s"}}
            ).json()
            browser.get(f"{self.url}/x", headers={"X-API-Key": key["key"]}).raise_for_status()
            browser.get(f"{self.url}/auth/").raise_for_status()
            browser.delete(f"{self.url}/api/auth/keys/{key['id']}").raise_for_status()
            browser.delete(f"{self.url}/api/v1/session").raise_for_status()

    def single_sign_on_and_mcp(self, _: int) -> None:
        with self.session() as browser, self.session() as app:
            browser.get(f"{self.url}/login?with=oidc&next=/api/v1/whoami").raise_for_status()
            request = {**REQUEST, "client_id": "app", "scope": "read"}
            allowed = browser.post(
                f"{self.url}/oauth/authorize", {"decision": "allow"}, params=request, allow_redirects=False
            )
            (code,) = parse_qs(urlsplit(allowed.headers["Location"]).query)["code"]
            form = {
                "grant_type": "authorization_code",
                "client_id": "app",
                "code": code,
                "code_verifier": VERIFIER,
            }
            issued = app.post(f"{self.url}/oauth/token", form).json()
            access = {"Authorization": f"Bearer {issued['access_token']}"}
            listed = app.post(
                f"{self.url}/mcp", json={"jsonrpc": "2.0", "id": 1, "method": "tools/list"}, headers=access
            )
            assert listed.json()["result"]["tools"] == [{"name": "search"}]
            app.post(
                f"{self.url}/oauth/revoke", {"client_id": "app", "token": issued["refresh_token"]}
            ).raise_for_status()

    def stream_until_revoked(self, _: int) -> None:
        with self.session(self.passing) as user, suppress(requests.RequestException, ssl.SSLError):
            for _ in user.get(f"{self.url}/events", stream=True, timeout=30).iter_content(9):
                if time.monotonic() > self.end:
                    break

    def repeat(self, work: Callable[[int], None], pause: float) -> Counter:
        count = 0
        while time.monotonic() < self.end:
            work(count := count + 1)
            time.sleep(pause)
        return Counter({work.__name__: count})


def soak(minutes: int) -> None:
    with fresh_lab() as lab:
        users = Users(lab, time.monotonic() + 60 * minutes)
        gate, samples = users.gate, []
        jobs = [(users.each_carrier, 0.2)] * 2 + [(users.stream_until_revoked, 0.05)] * 8
        jobs += [(users.http2_beyond_a_limit, 0.5), (users.grpc_calls, 0.5), (users.reload, 1)]
        jobs += [(users.sign_in_and_mint, 0.5), (users.single_sign_on_and_mcp, 1)]
        with ThreadPoolExecutor(len(jobs)) as pool:
            running = [pool.submit(users.repeat, *job) for job in jobs]
            while time.monotonic() < users.end - 5:
                time.sleep(5)
                samples.append(
                    (gate.memory_mib("VmRSS"), len(list(Path(f"/proc/{gate.process.pid}/fd").iterdir())))
                )
        done = sum((each.result() for each in running), Counter(certificates=users.pebble.orders()))
        eventually(lambda: gate.metrics()["tokengate_slots_held"] == "0")
    third = len(samples) // 3
    peaks = [
        [max(figure) for figure in zip(*samples[start : start + third], strict=True)]
        for start in (0, third, 2 * third)
    ]
    print(
        json.dumps(done),
        "\nPeak of each third:",
        ", ".join(f"{memory:.1f} MiB and {files} descriptors" for memory, files in peaks),
    )
    assert peaks[2][0] <= peaks[1][0] + 2 and peaks[2][1] <= peaks[1][1] + 10
