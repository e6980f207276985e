"""TLS on both sides, and HTTP/2."""

import http.client
import json
import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from playwright.sync_api import expect

from certificates import Authority
from support import (
    TIMEOUT,
    Echo,
    Handler,
    Service,
    bearer,
    curl,
    curl_status,
    eventually,
    paste,
    run,
    token,
    tokens,
)

SERVER = {"tls": {"cert_file": "cert.pem", "key_file": "key.pem"}}


@pytest.fixture
def authority(lab):
    authority = Authority(lab.directory)
    authority.issue(100)
    return authority


@pytest.fixture
def gate(lab, authority, echo):
    return lab.gate({"server": SERVER, "auth": tokens("a")}, "--upstream", echo.url, scheme="https")


def test_a_certificate_is_swapped_under_load_and_a_bad_pair_keeps_the_old(gate, authority):
    context, done = authority.client_context(), threading.Event()

    def connect():
        return http.client.HTTPSConnection("127.0.0.1", gate.port, context=context, timeout=TIMEOUT)

    def serial_after_request(connection):
        connection.request("GET", "/x", headers=bearer("a"))
        response = connection.getresponse()
        assert (response.status, json.load(response)["target"]) == (200, "/x")
        return int(connection.sock.getpeercert()["serialNumber"], 16)

    def load(keeps_alive):
        kept, serials, deadline = connect(), set(), time.monotonic() + TIMEOUT
        while not done.is_set() and time.monotonic() < deadline:
            serials.add(serial_after_request(kept if keeps_alive else connect()))
        return serials

    with ThreadPoolExecutor(8) as pool:
        clients = [pool.submit(load, index % 2) for index in range(8)]
        for serial in range(101, 106):
            authority.issue(serial)
            eventually(lambda serial=serial: serial_after_request(connect()) == serial)
        authority.issue(200, key_file="other.pem")
        gate.hang_up()
        eventually(lambda: "not a usable pair" in gate.log())
        assert serial_after_request(connect()) == 105
        done.set()
    assert len(set().union(*(client.result() for client in clients))) > 1


def test_chromium_signs_in_over_http2_and_the_cookie_is_secure(gate, page):
    page.goto(f"{gate.url}/x")
    paste(page, token("a"))
    expect(page).to_have_url(f"{gate.url}/x")
    assert [cookie["secure"] for cookie in page.context.cookies()] == [True]
    assert page.evaluate("performance.getEntriesByType('navigation')[0].nextHopProtocol") == "h2"


def test_http2_cookie_fields_are_all_read_and_joined(gate, authority):
    signed_in = requests.post(f"{gate.url}/api/v1/session", json={"token": token("a")}, verify=authority.file)
    ours = signed_in.headers["Set-Cookie"].split(";")[0]
    fields = [word for cookie in ("a=1", ours, "b=2") for word in ("-H", f"Cookie: {cookie}")]
    body, version = curl(
        "--http2", "--cacert", authority.file, *fields, "-d", "hi", "-w", "\n%{http_version}", gate.url
    ).split("\n")
    seen = json.loads(body)
    assert (version, seen["body"]) == ("2", "hi")
    assert [value for name, value in seen["headers"] if name == "cookie"] == ["a=1; b=2"]
    assert ["x-forwarded-host", gate.address] in seen["headers"] and ["x-forwarded-proto", "https"] in seen[
        "headers"
    ]
    assert gate.command("health", "--server", gate.url, "--ca-file", authority.file).stdout.startswith("OK")


def test_a_response_to_head_has_no_body_in_http2(gate, authority):
    head = ["--http2", "--head", "--cacert", authority.file, gate.url]
    assert [curl_status(*head), curl_status("--oauth2-bearer", token("a"), *head)] == [401, 200]


def test_a_repeated_content_length_reaches_an_http2_client_once(lab, authority):
    class Repeating(Handler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nhi")

    gate = lab.gate({"server": SERVER}, "--upstream", Service(Repeating).url, scheme="https")
    response = curl("--http2", "--include", "--cacert", authority.file, gate.url)
    assert response.count("content-length") == 1 and response.endswith("hi")


def test_revoking_ends_an_http2_stream(lab, authority):
    class Silent(Handler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\nstarted\n")
            self.rfile.read()

    gate = lab.gate(
        {"server": SERVER, "auth": tokens("a")}, "--upstream", Service(Silent).url, scheme="https"
    )
    arguments = ["--http2", "-sN", "--cacert", authority.file, "--oauth2-bearer", token("a"), gate.url]
    client = lab.spawn("curl", *arguments, stdout=subprocess.PIPE)
    assert client.stdout.readline() == b"started\n"
    gate.configure({"server": SERVER, "auth": tokens("b")})
    assert client.wait(TIMEOUT) != 0


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
@pytest.mark.parametrize("is_chunked", [False, True])
def test_large_bodies_pass_intact_with_tls_on_both_sides(lab, authority, version, is_chunked):
    class Mirror(Handler):
        def do_PUT(self):
            body = b"".join(self.chunks()) if is_chunked else self.body()
            sized = b"Content-Length: %d\r\n\r\n%s" % (len(body), body)
            chunked = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
            self.wfile.write(b"HTTP/1.1 200 OK\r\n" + (chunked if is_chunked else sized))

    upstream = {"url": Service(Mirror, tls=authority.server_context()).url, "ca_file": authority.file.name}
    gate = lab.gate({"server": SERVER, "upstream": upstream}, scheme="https")
    sent = lab.directory / "sent"
    sent.write_text(os.urandom(4_000_000).hex())
    with sent.open() as file:
        # From standard input, curl does not know the length.
        upload = ["--upload-file", "-" if is_chunked else sent, "--max-time", TIMEOUT, f"{gate.url}/x"]
        is_intact = (
            run("curl", version, "--cacert", authority.file, *upload, stdin=file).stdout == sent.read_text()
        )
    assert is_intact


def test_an_https_upstream_must_have_a_trusted_certificate(lab, authority):
    upstream = Service(Echo, tls=authority.server_context())
    stranger = Authority(lab.directory, "stranger")
    gate = lab.gate({})
    for ca_file, status in [(authority.file.name, 200), (stranger.file.name, 502), (None, 502)]:
        gate.configure({"upstream": {"url": upstream.url, "ca_file": ca_file}})
        gate.hang_up()
        assert requests.get(f"{gate.url}/x").status_code == status
    eventually(lambda: "invalid peer certificate" in gate.log())
