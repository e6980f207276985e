"""Real services behind the gate, and how the gate uses its connections and threads."""

import os
import re
import resource
import signal
import socket
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
import requests

from certificates import Authority
from peers import require
from support import TIMEOUT, Handler, Service, accepts, bearer, entry, eventually, token, tokens


def test_wsgidav_moves_only_within_the_tokens_paths(lab):
    root, port = lab.directory / "dav", lab.port()
    for name in ("mine/a", "other/b"):
        (root / name).parent.mkdir(parents=True)
        (root / name).write_text(name)
    server = ["--host", "127.0.0.1", "--port", port, "--root", root, "--auth", "anonymous", "--no-config"]
    lab.spawn(Path(sys.executable).with_name("wsgidav"), *server, port=port)
    auth = {"admin_tokens": [entry("me", role="write", paths=["/mine"])]}
    gate = lab.gate({"auth": auth}, "--upstream", f"http://127.0.0.1:{port}")
    # As through a proxy that terminates TLS.
    headers = {**bearer("me"), "Host": "dav.test", "X-Forwarded-Proto": "https"}

    def move(destination):
        return requests.request("MOVE", f"{gate.url}/mine/a", headers={**headers, "Destination": destination})

    assert [move(to).status_code for to in ("/other/b", "https://dav.test/other/b")] == [403, 403]
    assert move("https://dav.test/mine/c").status_code == 201
    assert {str(file.relative_to(root)): file.read_text() for file in root.glob("*/*")} == {
        "mine/c": "mine/a",
        "other/b": "other/b",
    }


def test_uvicorns_redirect_behind_tls_leads_through_the_gate(lab):
    require("uvicorn", "starlette")
    (lab.directory / "app.py").write_text(
        "from starlette.applications import Starlette\n"
        "from starlette.responses import PlainTextResponse\n"
        "from starlette.routing import Route\n"
        "app = Starlette(routes=[Route('/mcp/', PlainTextResponse('found'))])\n"
    )
    port, authority = lab.port(), Authority(lab.directory)
    authority.issue(1)
    lab.spawn(sys.executable, "-m", "uvicorn", "app:app", "--port", port, port=port)
    server = {"tls": {"cert_file": "cert.pem", "key_file": "key.pem"}}
    gate = lab.gate({"server": server}, "--upstream", f"http://127.0.0.1:{port}", scheme="https")
    response = requests.get(f"{gate.url}/mcp", verify=authority.file)
    assert (response.history[0].headers["Location"], response.text) == ("/mcp/", "found")


def test_ten_graceful_reloads_of_the_upstream_fail_no_get(lab):
    port = lab.port()
    upstream = lab.nginx(f"server {{ listen 127.0.0.1:{port}; return 200 $pid; }}", port, has_master=True)
    gate = lab.gate({"auth": tokens("a")}, "--upstream", f"http://127.0.0.1:{port}")
    header = f"Authorization: Bearer {token('a')}"
    load = lab.spawn("wrk", "-t1", "-c64", "-d100s", "--timeout", "30s", "-H", header, gate.url)

    def passed():
        metrics = requests.get(f"{gate.url}/api/v1/metrics", headers=bearer("a")).text
        return int(re.search(r'decision="allowed"} (\d+)', metrics)[1])

    def worker():
        return Path(f"/proc/{upstream.pid}/task/{upstream.pid}/children").read_text().split()

    for _ in range(10):
        count, old = passed(), worker()
        eventually(lambda count=count: passed() > count + 3000)
        upstream.send_signal(signal.SIGHUP)
        eventually(lambda old=old: not set(old) & set(worker()))
    load.send_signal(signal.SIGINT)
    load.wait(TIMEOUT)
    report = load.log.read_text()
    assert "requests in" in report and "Non-2xx" not in report and "Socket errors" not in report, report


def test_the_second_address_is_used_if_the_first_is_silent(lab):
    require("libnss-wrapper")

    class Named(Handler):
        def do_GET(self):
            self.reply("second")

    working = Service(Named)
    (lab.directory / "hosts").write_text("127.0.0.2 upstream.test\n127.0.0.1 upstream.test\n")
    resolver = {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(lab.directory / "hosts")}
    # A listener with a full backlog answers no handshake.
    with (
        socket.create_server(("127.0.0.2", working.server_port), backlog=0) as silent,
        socket.create_connection(silent.getsockname()),
    ):
        gate = lab.gate({}, "--upstream", f"http://upstream.test:{working.server_port}", env=resolver)
        assert requests.get(gate.url).json() == "second"


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_long_connections_are_spread_when_short_ones_come_between_them(lab):
    cores = sorted(os.sched_getaffinity(0))[:2]
    gate = lab.gate({}, preexec_fn=lambda: os.sched_setaffinity(0, cores))
    process = Path(f"/proc/{gate.process.pid}")

    def check_health(connection):
        connection.sendall(b"GET /api/v1/healthz HTTP/1.1\r\nHost: x\r\n\r\n")
        assert connection.recv(4096).startswith(b"HTTP/1.1 200")

    with ExitStack() as stack:
        for _ in range(100):
            check_health(stack.enter_context(socket.create_connection(("127.0.0.1", gate.port))))
            assert accepts(gate.port)
        # Each worker watches its own sockets.
        watched = {
            info.read_text().count("tfd:") for info in (process / "fdinfo").iterdir() if is_epoll(info)
        }
    assert 30 < max(watched) < 75


def is_epoll(info):
    try:
        return "eventpoll" in os.readlink(info.parent.parent / "fd" / info.name)
    except FileNotFoundError:
        return False


def test_a_thousand_idle_event_streams_hold_no_buffers(lab):
    event, over = b"data: %s\n\n" % (b"x" * 200_000), threading.Event()

    class Events(Handler):
        def do_GET(self):
            self.wfile.write(
                b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n" % (len(event), event)
            )
            over.wait(TIMEOUT)

    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    gate = lab.gate({}, "--upstream", Service(Events).url)
    with ExitStack() as stack:
        stack.callback(over.set)
        streams = [
            stack.enter_context(socket.create_connection(("127.0.0.1", gate.port))) for _ in range(1000)
        ]
        for stream in streams:
            stream.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        for stream in streams:
            received = b""
            while b"\n\n" not in received:
                received = received[-1:] + stream.recv(1 << 20)
        print(f"memory: {gate.memory_mib('VmRSS'):.1f} MiB")
        assert gate.memory_mib("VmRSS") < 40
