"""Resource exhaustion and misbehaving peers, under a memory cap. Each run is bounded, and on loopback."""

import http.client
import os
import random
import re
import resource
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import requests

from support import TIMEOUT, Handler, Service, bearer, eventually, tokens

MEMORY_CAP = 2 * 1024**3
HEALTH = b"GET /api/v1/healthz HTTP/1.1\r\nHost: x\r\n\r\n"


def capped(lab, upstream_url, **options):
    """The cap is on address space, which the allocator reserves a gibibyte at a time. The tests check resident memory."""
    gate = lab.gate({"auth": tokens("a")}, "--upstream", upstream_url, **options)
    resource.prlimit(gate.process.pid, resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    return gate


def connect(gate):
    return socket.create_connection(("127.0.0.1", gate.port), timeout=TIMEOUT)


def serves(gate, path="/x"):
    return requests.get(gate.url + path, headers=bearer("a"), timeout=TIMEOUT).status_code == 200


def descriptors(gate):
    return len(list(Path(f"/proc/{gate.process.pid}/fd").iterdir()))


def test_ten_thousand_idle_connections_and_slow_senders(lab, echo):
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    gate = capped(lab, echo.url)
    before = descriptors(gate)
    with ExitStack() as stack:
        for _ in range(10_000):
            idle = stack.enter_context(connect(gate))
            idle.sendall(HEALTH)
            assert idle.recv(4096).startswith(b"HTTP/1.1 200")
        slow = [stack.enter_context(connect(gate)) for _ in range(200)]
        for sender in slow:
            sender.sendall(b"GET / HTTP/1.1\r\nX-Slow: " + b"x" * 60_000)
        assert serves(gate) and descriptors(gate) > 10_000
        assert all(sender.recv(4096).startswith(b"HTTP/1.1 408") for sender in slow)
    print(f"peak memory: {gate.memory_mib():.0f} MiB")
    assert gate.memory_mib() < 80
    eventually(lambda: descriptors(gate) <= before + 4)


def test_it_recovers_from_running_out_of_descriptors(lab, echo):
    gate = capped(lab, echo.url)
    # Lowered after the start, so that the gate's own connection limit does not prevent the error.
    limits = resource.prlimit(gate.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(gate.process.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    with connect(gate) as waiting:
        waiting.sendall(HEALTH)
        gate.configure({"auth": tokens("b")})
        eventually(lambda: "cannot accept" in gate.log() and "reload refused" in gate.log())
        resource.prlimit(gate.process.pid, resource.RLIMIT_NOFILE, limits)
        assert waiting.recv(4096).startswith(b"HTTP/1.1 200")
    eventually(lambda: requests.get(f"{gate.url}/x", headers=bearer("b")).status_code == 200)
    assert not serves(gate)


def test_an_upstream_that_never_reads_fills_no_memory(lab):
    with socket.create_server(("127.0.0.1", 0)) as stalled:
        gate = capped(lab, f"http://127.0.0.1:{stalled.getsockname()[1]}")
        with connect(gate) as client:
            client.sendall(b"PUT /pub/api/v1 HTTP/1.1\r\nHost: x\r\nContent-Length: 1000000000\r\n\r\n")
            client.settimeout(2)
            with pytest.raises(TimeoutError):
                for _ in range(900):
                    client.sendall(bytes(1_000_000))
            assert serves(gate, "/api/auth/status") and gate.memory_mib() < 30


def test_a_body_of_padded_one_byte_chunks_fills_no_memory(lab, echo):
    gate = capped(lab, echo.url)
    with connect(gate) as client:
        client.sendall(b"POST /api/v1/session HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n")
        client.sendall((b"0" * 4000 + b"1\r\na\r\n") * 15_000 + b"0\r\n\r\n")
        assert b"must be a JSON object" in client.recv(4096)
    assert gate.memory_mib() < 30


def test_no_response_reaches_the_wrong_client_however_the_upstream_and_others_behave(lab):
    class Erratic(Handler):
        def do_GET(self):
            name, behavior = self.path[1:].encode(), int(self.path.split("-")[1]) % 8
            body = name * (20_000 if behavior == 4 else 1)
            complete = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
            # It closes before, during or right after the response, or sends an extra response.
            self.close_connection = behavior < 3
            self.wfile.write(
                {
                    0: b"",
                    1: complete[:-2],
                    3: complete + b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray",
                }.get(behavior, complete)
            )

    gate = capped(lab, Service(Erratic).url)

    def client(number):
        choices, complete = random.Random(number), 0
        connection = http.client.HTTPConnection("127.0.0.1", gate.port, timeout=TIMEOUT)
        for index in range(200):
            name = f"{number}.{index}-{choices.randrange(8)}-"
            connection.request("GET", f"/{name}", headers=bearer("a"))
            if choices.random() < 0.15:
                connection.close()
                continue
            try:
                response = connection.getresponse()
                body = response.read().decode()
            except (http.client.IncompleteRead, ConnectionError):
                assert name.endswith("-1-")
                connection.close()
                continue
            assert response.status == 502 or re.fullmatch(f"({re.escape(name)})+", body), (name, body[:50])
            complete += response.status == 200
        return complete

    with ThreadPoolExecutor(16) as pool:
        assert sum(pool.map(client, range(16))) > 1000


def test_a_blocked_log_pipe_holds_up_nothing(lab, echo):
    unread, pipe = os.pipe()
    gate = capped(lab, echo.url, stderr=pipe, env={"TOKENGATE_SERVER__ACCESS_LOG": "true"})
    with connect(gate) as client:
        for _ in range(30_000):
            client.sendall(HEALTH)
            assert client.recv(4096).startswith(b"HTTP/1.1 200")
    gate.configure({"auth": tokens("b")})
    eventually(lambda: not serves(gate))
    assert gate.memory_mib() < 30
    gate.process.terminate()
    assert gate.process.wait(TIMEOUT) == 0
    os.close(unread)
    os.close(pipe)
