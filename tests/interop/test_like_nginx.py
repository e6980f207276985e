"""Each scenario goes through real nginx and through the gate. What nginx serves, the gate serves alike."""

import re
import socket
import socketserver
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import pytest
from h2.exceptions import H2Error

from certificates import Authority
from h2_client import Client
from scenarios import ALL
from support import PATIENCE, ROOT, Lab

pytestmark = pytest.mark.xdist_group("like nginx")

# Each proxy writes these in its own way.
OWN_FIELDS = (
    r"(?i)host|connection|keep-alive|upgrade|date|server|content-length|transfer-encoding|x-forwarded-.*"
)
TOKEN = r"[\w!#$%&'*+.^`|~-]+"


@dataclass
class Message:
    start: str
    fields: list
    body: bytes = field(repr=False)


class Broken(Exception):
    pass


def read_message(file, has_body=lambda start: True, is_reply=False):
    lines = []
    while (line := file.readline().decode("latin-1")) != "\r\n":
        if not line:
            raise Broken
        lines.append(line.removesuffix("\r\n"))
    pairs = [(name, value.strip(" \t")) for name, _, value in (line.partition(":") for line in lines[1:])]
    known, body = {name.lower(): value for name, value in pairs}, b""
    if not has_body(lines[0]):
        pass
    elif "transfer-encoding" in known:
        while length := int(file.readline() or "-1", 16):
            if length < 0:
                raise Broken
            body += file.read(length + 2)[:-2]
        while file.readline().strip():
            pass
    elif "content-length" in known:
        if len(body := file.read(int(known["content-length"]))) < int(known["content-length"]):
            raise Broken
    elif is_reply:
        body = file.read()
    return Message(lines[0], pairs, body)


def send(connection, parts):
    for part in [parts] if isinstance(parts, str) else parts:
        connection.sendall(part.encode("latin-1"))
        # Only so that the parts tend to arrive apart.
        time.sleep(0.001)


class Upstream(socketserver.ThreadingTCPServer):
    """Plays the scenario that it is given, and notes what it hears."""

    daemon_threads = True

    class Player(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            with suppress(Broken, OSError):
                while self.play(read_message(self.rfile)):
                    pass

        def play(self, request):
            scenario = self.server.scenario
            self.server.heard.append(request)
            send(self.connection, scenario.reply)
            if "".join(scenario.reply).startswith("HTTP/1.1 101"):
                self.wfile.write(self.rfile.read(4))
                return False
            return not scenario.closes

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Player)
        threading.Thread(target=self.serve_forever, daemon=True).start()


def ask_in_http1(port, scenario):
    with socket.create_connection(("127.0.0.1", port), timeout=PATIENCE) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        send(connection, scenario.request)
        file, replies = connection.makefile("rb"), []
        if not file.peek(1).startswith(b"H"):
            return [Message("HTTP/0.9 200", [], body)] if (body := file.read()) else []

        def has_body(start):
            return not re.match(r"\S+ +(1..|204|304)", start) and not "".join(scenario.request).startswith(
                "HEAD"
            )

        while len(replies) < scenario.count:
            reply = read_message(file, has_body, is_reply=True)
            if " 101" in reply.start:
                connection.sendall(b"\x81\x02yo")
                reply.body = file.read()
            replies += [reply] * (" 100" not in reply.start)
        return replies


def ask_in_http2(port, scenario):
    client, request = Client(port), dict(scenario.request)
    body, target = request.pop("body", None), request.pop("target").encode("latin-1")
    with client.socket:
        stream = client.request(target, ends=body is None, **request)
        if body is not None:
            client.upload(stream, body.encode())
        reply = client.wait(stream)
    pairs = [(name.decode(), value.decode("latin-1")) for name, value in reply.headers]
    return [Message(f"HTTP/2 {reply.status}", pairs, bytes(reply.body))] * reply.is_whole


@pytest.fixture(scope="module")
def through(tmp_path_factory):
    upstream = Upstream()
    with Lab(tmp_path_factory.mktemp("like-nginx")) as lab:
        Authority(lab.directory).issue(1)
        address, plain, secure = f"127.0.0.1:{upstream.server_address[1]}", lab.port(), lab.port()
        lab.nginx(
            f"""map $http_upgrade $onward {{ default upgrade; '' close; }}
            server {{
                listen 127.0.0.1:{plain}; listen 127.0.0.1:{secure} ssl http2;
                ssl_certificate {lab.directory}/cert.pem; ssl_certificate_key {lab.directory}/key.pem;
                location / {{
                    proxy_pass http://{address}; proxy_http_version 1.1;
                    proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $onward;
                    proxy_buffer_size 64k; proxy_buffers 8 64k;
                }}
            }}""",
            secure,
        )
        tls = {"TOKENGATE_SERVER__TLS__CERT_FILE": "cert.pem", "TOKENGATE_SERVER__TLS__KEY_FILE": "key.pem"}
        gates = [lab.gate(None, "--upstream", f"http://{address}", env=env).port for env in ({}, tls)]

        def through(proxy, scenario):
            """What the upstream heard and the client got, or None if it was not served."""
            upstream.scenario, upstream.heard = scenario, []
            is_http2 = isinstance(scenario.request, dict)
            port = {"nginx": (plain, secure), "gate": gates}[proxy][is_http2]
            try:
                replies = (ask_in_http2 if is_http2 else ask_in_http1)(port, scenario)
            except (Broken, ConnectionError, H2Error):
                return None
            statuses = [reply.start.split()[1] for reply in replies]
            is_served = len(upstream.heard) == len(replies) == scenario.count and not {"400", "502"} & set(
                statuses
            )
            return (upstream.heard, statuses, replies) if is_served else None

        yield through


def passed_on(message):
    """nginx passes some lines on that are no fields, where the gate drops them."""
    kept = [
        (name, value)
        for name, value in message.fields
        if re.fullmatch(TOKEN, name) and name.lower() != "stray"
    ]
    return [(name, value) for name, value in kept if not re.fullmatch(OWN_FIELDS, name)]


@pytest.mark.parametrize("name", ALL)
def test_what_nginx_serves_the_gate_serves_alike_or_the_manual_says_why_not(through, name):
    scenario = ALL[name]
    theirs, ours = through("nginx", scenario), through("gate", scenario)
    if scenario.refused_as:
        assert theirs, "nginx does not serve it either"
        assert ours is None and scenario.refused_as in " ".join((ROOT / "docs/proxy.md").read_text().split())
    elif theirs is None:
        assert (ours is not None) == (name in ONLY_THE_GATE_SERVES)
    else:
        assert ours and ours[1] == theirs[1]
        for our, their in zip(ours[0] + ours[2], theirs[0] + theirs[2], strict=True):
            assert our.body == their.body
            # HTTP/2 has no spelling, and the gate gives its names the usual one.
            fold = str.lower if name.startswith("h2:") else str
            lacking = Counter((fold(key), value) for key, value in passed_on(their))
            lacking -= Counter((fold(key), value) for key, value in passed_on(our))
            assert not lacking
        assert [each.start.split()[:2] for each in ours[0]] == [each.start.split()[:2] for each in theirs[0]]


# It need not decode a path, and it mends a head.
ONLY_THE_GATE_SERVES = [
    "a broken escape in a path",
    "a blank before a reply's colon",
    "a reply's folded line",
]


def test_there_are_enough_and_nginx_serves_most(through):
    served = [
        name for name, scenario in ALL.items() if not scenario.refused_as and through("nginx", scenario)
    ]
    print(f"{len(ALL)} scenarios; both serve {len(served)}")
    assert len(served) >= 100
