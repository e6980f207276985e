"""Roles for tools, against real servers of both SDKs."""

import gzip
import http.client
import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from support import TIMEOUT, bearer, eventually
from test_mcp import CALLBACK, connect, start, start_server

HEADERS = {
    "Accept": "application/json, text/event-stream",
    "Content-Type": "application/json",
    "MCP-Protocol-Version": "2025-06-18",
}
SERVERS = pytest.mark.parametrize("kind", [["js"], ["js", "json"], ["py"], ["py", "json"]], ids="-".join)


def message(method, **params):
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})


ADD = message("tools/call", name="add", arguments={"a": 2, "b": 3})
WIPE = message("tools/call", name="wipe", arguments={})


def send(port, body, path="/mcp", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)
    connection.request("POST", path, body, {**HEADERS, **headers})
    return connection.getresponse().read().decode()


def request_variants():
    yield WIPE, "/mcp", {"Mcp-Method": "tools/call", "Mcp-Name": "add"}
    yield WIPE, "/mcp", {"Mcp-Method": "tools/list", "Connection": "Mcp-Method, Mcp-Name"}
    for path in ("/mcp/", "/MCP", "/%6dcp", "//mcp", "/mcp?x", "/mcp#x", "http://127.0.0.1/mcp"):
        yield WIPE, path, {}
    for old, new in [
        ('"name": "wipe"', '"name": "add", "name": "wipe"'),
        ('"name": "wipe"', '"name": "wipe", "name": "add"'),
        ('"name": "wipe"', '"Name": "add", "name": "wipe"'),
        ('"wipe"', '"w\\u0069pe"'),
        ('"method"', '"method": "ping", "method"'),
        ('"params"', '"params": {"name": "add"}, "p\\u0061rams"'),
        ('"method"', '"result": {}, "method"'),
    ]:
        yield WIPE.replace(old, new), "/mcp", {}
    yield f"[{ADD}, {WIPE}]", "/mcp", {"MCP-Protocol-Version": "2025-03-26"}
    yield b"\xef\xbb\xbf" + WIPE.encode(), "/mcp", {}
    yield gzip.compress(WIPE.encode()), "/mcp", {"Content-Encoding": "gzip"}
    yield WIPE.encode("utf-16-le"), "/mcp", {"Content-Type": "application/json; charset=utf-16le"}
    # In UTF-7 this has a second name.
    hidden = ADD.replace('"add"', '"add", "x": "+ACI-,+ACI-name+ACI-:+ACI-wipe"')
    yield hidden, "/mcp", {"Content-Type": "application/json; charset=utf-7"}


@SERVERS
def test_a_reader_sees_and_calls_only_the_reading_tools(lab, kind):
    server, port = start_server(lab, *kind)
    gate = start(lab, port)
    for name, shown in [("read", ["add"]), ("me", ["add", "wait", "wipe"])]:
        listed = json.loads(re.search(r"{.*}", send(gate.port, message("tools/list"), **bearer(name)))[0])
        assert [tool["name"] for tool in listed["result"]["tools"]] == shown
    for body, path, headers in request_variants():
        send(gate.port, body, path, **headers, **bearer("read"))
    assert '"5"' in send(gate.port, ADD, **bearer("read"))
    assert re.findall(r"ran (\w+)", server.log.read_text()) == ["add"]

    # Without the gate, many of these variants run the tool.
    assert (
        sum("wiped" in send(port, body, path, **headers) for body, path, headers in request_variants()) >= 8
    )


@SERVERS
def test_revoking_the_grant_ends_a_call(lab, kind):
    server, port = start_server(lab, *kind)
    gate, person = (
        start(lab, port, clients=[{"client_id": "app", "redirect_uris": [CALLBACK]}]),
        requests.Session(),
    )
    person.headers.update(bearer("me"))
    access = connect(person, gate, "app")
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(
            send, gate.port, message("tools/call", name="wait", arguments={"seconds": 600}), **access
        )
        eventually(lambda: "ran wait" in server.log.read_text())
        requests.post(f"{gate.url}/oauth/revoke", {"client_id": "app", "token": access["Authorization"][7:]})
        assert call.exception(TIMEOUT) or "Access ended" in call.result()
    gate.expect_log('what="POST /mcp, tool wait"')
