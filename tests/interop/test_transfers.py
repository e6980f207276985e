"""Transfers that are large or long."""

import hashlib
import os
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from support import Handler, Service, bearer, token, tokens

MIB = 1024 * 1024
BLOCK = os.urandom(MIB - 4)
EVENTS = 120


def gibibyte():
    return (index.to_bytes(4) + BLOCK for index in range(1024))


def digest(blocks):
    total = hashlib.sha256()
    for block in blocks:
        total.update(block)
    return total.hexdigest()


class Bulk(Handler):
    def do_GET(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (1024 * MIB))
        self.wfile.writelines(gibibyte())

    def do_PUT(self):
        self.reply(digest(self.chunks()))


def test_a_gibibyte_passes_each_way_intact_in_under_30_mib(lab):
    gate = lab.gate({"auth": tokens("a")}, "--upstream", Service(Bulk).url)
    expected = digest(gibibyte())
    download = lab.spawn("curl", "-s", "--oauth2-bearer", token("a"), gate.url, stdout=subprocess.PIPE)
    assert digest(iter(lambda: download.stdout.read(MIB), b"")) == expected
    assert requests.put(gate.url, gibibyte(), headers=bearer("a")).json() == expected
    print(f"peak memory: {gate.memory_mib():.1f} MiB")
    assert gate.memory_mib() < 30


@pytest.mark.xdist_group("slow")
def test_the_gate_waits_for_a_silent_upstream_and_never_cuts_a_stream(lab):
    """The pauses are the input here: they outlast all of the gate's timeouts."""
    arrived = threading.Semaphore(0)

    class Slow(Handler):
        def do_POST(self):
            time.sleep(90)
            self.reply("loaded")

        def do_GET(self):
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
            self.close_connection = True
            for count in range(EVENTS):
                self.wfile.write(b"data: %d\n\n" % count)
                # If the gate buffered an event, the stream would end early.
                if not arrived.acquire(timeout=30):
                    return
                time.sleep(1)

    gate = lab.gate({"auth": tokens("a")}, "--upstream", Service(Slow).url)
    # A listener with a full backlog answers no handshake.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as full,
        socket.create_connection(full.getsockname()),
    ):
        stuck = lab.gate(None, "--upstream", f"http://127.0.0.1:{full.getsockname()[1]}")
        with ThreadPoolExecutor() as pool:
            model, unreachable = (
                pool.submit(requests.post, each.url, headers=bearer("a"), timeout=200)
                for each in (gate, stuck)
            )
            events = []
            for chunk in requests.get(gate.url, headers=bearer("a"), stream=True).iter_content(None):
                events.append(chunk)
                arrived.release()
    assert events == [b"data: %d\n\n" % count for count in range(EVENTS)]
    assert (model.result().json(), unreachable.result().status_code) == ("loaded", 504)
