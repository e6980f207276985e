"""gRPC through the gate, with grpcio and OpenTelemetry's exporter."""

import os
import queue
import socket
import socketserver
import threading

import grpc
import pytest
from grpc import StatusCode
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import SettingCodes
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

from certificates import Authority
from grpc_service import MIB, OPTIONS, Server, bearer_metadata, outcome
from support import TIMEOUT, curl, curl_status, entry, eventually, run, token


def config_for(url, names=("a",), **upstream):
    listed = [*map(entry, names), entry("read", role="read")]
    return {"upstream": {"url": url, "protocol": "h2", **upstream}, "auth": {"admin_tokens": listed}}


def channel_to(gate):
    return grpc.insecure_channel(gate.address, OPTIONS)


def open_bidi_stream(channel):
    outgoing = queue.Queue()
    return outgoing, channel.stream_stream("/Test/Both")(
        iter(outgoing.get, None), TIMEOUT, bearer_metadata("a")
    )


def test_all_four_kinds_of_call_pass_with_their_metadata_and_status(lab):
    with Server() as server, channel_to(lab.gate(config_for(server.url))) as channel:
        one, metadata = (
            channel.unary_unary("/Test/One"),
            [*bearer_metadata("a"), ("x-auth-request-user", "impostor")],
        )
        response, call = one.with_call(bytes(3 * MIB), TIMEOUT, metadata)
        assert (response, dict(call.trailing_metadata())["note-bin"]) == (bytes(3 * MIB), b"\0\xff")
        assert server.received["x-auth-request-user"] == "a" and "authorization" not in server.received
        failed = one.future(b"fail", TIMEOUT, bearer_metadata("a"))
        assert (failed.code(), failed.details()) == (StatusCode.ALREADY_EXISTS, "déjà vu")
        assert len(list(channel.unary_stream("/Test/Down")(b"20", TIMEOUT, bearer_metadata("a")))) == 20
        assert channel.stream_unary("/Test/Up")(
            iter([bytes(MIB)] * 20), TIMEOUT, bearer_metadata("a")
        ) == b"%d" % (20 * MIB)
        outgoing, received = open_bidi_stream(channel)
        for word in (b"ping", b"", b"pong"):
            outgoing.put(word)
            assert next(received) == word
        received.cancel()
        assert server.ended.get(timeout=TIMEOUT)
        outgoing.put(None)


def test_a_denied_call_gets_its_status(lab):
    with Server() as server, channel_to(lab.gate(config_for(server.url))) as channel:

        def status(metadata):
            return channel.unary_unary("/Test/One").future(bytes(MIB), TIMEOUT, metadata)

        assert [
            status(metadata).code() for metadata in ([], bearer_metadata("nobody"), bearer_metadata("read"))
        ] == [
            StatusCode.UNAUTHENTICATED,
            StatusCode.UNAUTHENTICATED,
            StatusCode.PERMISSION_DENIED,
        ]
        assert (
            status(bearer_metadata("read")).details().startswith("This needs the write role.")
            and not server.received
        )
        outgoing, received = open_bidi_stream(channel)
        outgoing.put(b"ping")
        next(received)
        server.server.stop(None).wait()
        assert (
            outcome(lambda: next(received)) == status(bearer_metadata("a")).code() == StatusCode.UNAVAILABLE
        )
        outgoing.put(None)


def test_forward_auth_never_denies_with_grpcs_200(lab):
    gate = lab.gate(config_for(None))
    call = ["--http2-prior-knowledge", "-H", "Content-Type: application/grpc", "-d", ""]
    assert curl_status(*call, f"{gate.url}/api/auth/verify-path/Test/One") == 401
    assert "grpc-status: 16" in curl(*call, "--include", f"{gate.url}/Test/One")
    # Nor when the proxy calls a path that is not the route.
    assert curl_status(*call, f"{gate.url}/_gate/api/auth/verify-path/Test/One") == 401
    assert curl_status(*call, "-H", "X-Forwarded-Uri: /Test/One", f"{gate.url}/verify") == 401


def test_a_client_that_does_not_read_holds_up_its_server_and_no_other_call(lab):
    with Server() as server:
        gate = lab.gate(config_for(server.url))
        with channel_to(gate) as channel:
            unread = channel.unary_stream("/Test/Down")(b"300", TIMEOUT, bearer_metadata("a"))
            eventually(lambda: next(unread) is not None)
            for _ in range(200):
                assert channel.unary_unary("/Test/One")(b"x", TIMEOUT, bearer_metadata("a")) == b"x"
            assert server.sent < 100
            assert sum(1 for _ in unread) == 299 and gate.memory_mib() < 60


def test_more_calls_than_the_server_takes_on_one_connection_open_another(lab):
    with (
        Server(options=[("grpc.max_concurrent_streams", 2)]) as server,
        channel_to(lab.gate(config_for(server.url))) as channel,
    ):
        calls = []
        for _ in range(7):
            calls.append(open_bidi_stream(channel))
            calls[-1][0].put(b"ping")
            assert next(calls[-1][1]) == b"ping"
        for outgoing, received in calls:
            outgoing.put(None)
            assert list(received) == [] and received.code() == StatusCode.OK


def test_calls_go_to_the_upstream_that_is_up(lab):
    with (
        Server() as server,
        channel_to(lab.gate(config_for([f"http://127.0.0.1:{lab.port()}", server.url]))) as channel,
    ):
        assert {channel.unary_unary("/Test/One")(b"x", TIMEOUT, bearer_metadata("a")) for _ in range(6)} == {
            b"x"
        }


def test_any_client_reaches_an_http2_upstream(lab):
    port = lab.port()
    (lab.directory / "file").write_text("x" * 700_000)
    lab.nginx(
        f'server {{ listen 127.0.0.1:{port} http2; root {lab.directory}; location /say {{ return 200 "$server_protocol $request_uri"; }} }}',
        port,
    )
    gate = lab.gate(config_for(f"http://127.0.0.1:{port}"))
    for version in ("--http1.0", "--http1.1", "--http2-prior-knowledge"):
        flags = [version, "--globoff", "--oauth2-bearer", token("a")]
        assert curl(*flags, f'{gate.url}/say?q={{a="b"}}') == "HTTP/2.0 /say?q={a=%22b%22}"
        assert len(curl(*flags, f"{gate.url}/file")) == 700_000
        assert "content-length: 700000" in curl(*flags, "--head", f"{gate.url}/file").lower()
    assert (
        "200" in run("nghttp", "-nv", "-H", f"authorization: Bearer {token('a')}", f"{gate.url}/say").stdout
    )


@pytest.mark.xdist_group("stalled upstream")
def test_an_upload_that_the_upstream_has_answered_and_never_takes_holds_up_nothing(lab):
    resets = queue.Queue()

    class EarlyResponder(socketserver.BaseRequestHandler):
        """Allows one stream at a time, responds at once, and never sends WINDOW_UPDATE."""

        def handle(self):
            connection = H2Connection(H2Configuration(client_side=False))
            connection.initiate_connection()
            connection.update_settings({SettingCodes.MAX_CONCURRENT_STREAMS: 1})
            while data := self.request.recv(65536):
                for event in connection.receive_data(data):
                    if isinstance(event, events.RequestReceived):
                        connection.send_headers(event.stream_id, [(":status", "202")], end_stream=True)
                    elif isinstance(event, events.StreamReset):
                        resets.put(event.stream_id)
                self.request.sendall(connection.data_to_send())

    server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), EarlyResponder)
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, daemon=True).start()
    gate = lab.gate(config_for(f"http://127.0.0.1:{server.server_address[1]}"))
    (lab.directory / "body").write_bytes(bytes(200_000))
    flags = [
        "--oauth2-bearer",
        token("a"),
        "--max-time",
        30,
        "--data-binary",
        f"@{lab.directory}/body",
        gate.url,
    ]
    assert [curl_status(*flags) for _ in range(6)] == [202] * 6
    assert resets.get(timeout=2 * TIMEOUT) == 1


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_opentelemetry_delivers_until_its_token_is_revoked(lab, scheme):
    ca = Authority(lab.directory)
    ca.issue(1)
    key, certificate, root = ((lab.directory / f"{name}.pem").read_bytes() for name in ("key", "cert", "ca"))
    has_tls = scheme == "https"
    with Server((key, certificate) if has_tls else None) as server:
        config = config_for(server.url, ca_file="ca.pem")
        config["server"] = {"tls": {"cert_file": "cert.pem", "key_file": "key.pem"} if has_tls else None}
        gate = lab.gate(config, scheme=scheme)
        credentials = grpc.ssl_channel_credentials(root) if has_tls else None
        exporter = OTLPSpanExporter(gate.url, not has_tls, credentials, bearer_metadata("a"), TIMEOUT)
        provider = TracerProvider()
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        provider.get_tracer("test").start_span("before").end()
        assert server.spans == ["before"]

        with grpc.secure_channel(gate.address, credentials) if has_tls else channel_to(gate) as channel:
            outgoing, received = open_bidi_stream(channel)
            outgoing.put(b"ping")
            assert next(received) == b"ping"
            gate.command("auth", "revoke-token", "a")
            assert outcome(lambda: next(received)) == StatusCode.PERMISSION_DENIED
            assert server.ended.get(timeout=TIMEOUT)
            outgoing.put(None)
        provider.get_tracer("test").start_span("after").end()
        provider.shutdown()
        assert server.spans == ["before"]


def test_a_request_that_is_revoked_while_it_connects_does_not_move_on_to_the_next_upstream(lab):
    paths = queue.Queue()

    class Recording(socketserver.BaseRequestHandler):
        """Records each request, and never responds."""

        def handle(self):
            connection = H2Connection(H2Configuration(client_side=False))
            connection.initiate_connection()
            while data := self.request.recv(65536):
                for event in connection.receive_data(data):
                    if isinstance(event, events.RequestReceived):
                        paths.put(dict(event.headers)[b":path"])
                self.request.sendall(connection.data_to_send())

    server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Recording)
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, daemon=True).start()
    # A listener with a full backlog answers no handshake.
    silent = lab.exit_stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
    lab.exit_stack.enter_context(socket.create_connection(silent.getsockname()))
    urls = [f"http://127.0.0.1:{each.getsockname()[1]}" for each in (server.socket, silent)]
    # With one thread, all requests share their connections.
    gate = lab.gate(
        config_for(urls, ["a", "b"]),
        preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]),
    )

    def send(name, path):
        flags = ["--silent", "--output", os.devnull, "--write-out", "%{http_code}", "--request", "DELETE"]
        return lab.spawn("curl", *flags, "--oauth2-bearer", token(name), gate.url + path)

    # This opens a connection to the first upstream, and leaves the second with the lower load.
    send("a", "/before")
    assert paths.get(timeout=TIMEOUT) == b"/before"
    denied = send("b", "/danger")
    gate.expect_log("/danger")
    gate.configure(config_for(urls))
    denied.wait(TIMEOUT)
    send("a", "/after")
    assert (denied.log.read_text(), paths.get(timeout=TIMEOUT)) == ("403", b"/after")
