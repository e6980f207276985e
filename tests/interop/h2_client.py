"""An HTTP/2 client, on Python's h2, that validates no headers and reads only on request."""

import socket
import ssl
from collections import defaultdict
from dataclasses import dataclass, field

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import SettingCodes

from support import TIMEOUT

MAX_WINDOW = 2**31 - 1


@dataclass
class Response:
    status: int | None = None
    headers: list = field(default_factory=list)
    interim: list = field(default_factory=list)
    body: bytearray = field(default_factory=bytearray)
    is_complete: bool = False
    reset: int | None = None


class Client:
    def __init__(self, port, window=None):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
        tls.set_alpn_protocols(["h2"])
        self.socket = tls.wrap_socket(socket.create_connection(("127.0.0.1", port), timeout=TIMEOUT))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        unchecked = dict.fromkeys(
            ["validate_outbound_headers", "normalize_outbound_headers", "validate_inbound_headers"], False
        )
        self.h2 = H2Connection(H2Configuration(**unchecked))
        # h2 closes the connection on any GOAWAY, even a graceful one that lets open streams finish.
        self.h2._frame_dispatch_table = {
            kind: self.record_goaway if kind.__name__ == "GoAwayFrame" else handler
            for kind, handler in self.h2._frame_dispatch_table.items()
        }
        self.responses, self.goaways = defaultdict(Response), []
        self.h2.initiate_connection()
        if window:
            self.h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: window})
            self.h2.increment_flow_control_window(MAX_WINDOW - 65535)
        self.flush()

    def record_goaway(self, frame):
        self.goaways.append(frame.error_code)
        return [], []

    def flush(self):
        if data := self.h2.data_to_send():
            self.socket.sendall(data)

    def request(self, target, method="GET", headers=(), ends=True, flush=True, authority="app.test"):
        stream = self.h2.get_next_available_stream_id()
        fields = [(":method", method), (":scheme", "https"), (":authority", authority), (":path", target)]
        extra = [
            (name.lower(), value)
            for name, value in (headers.items() if isinstance(headers, dict) else headers)
        ]
        self.h2.send_headers(stream, fields + extra, end_stream=ends)
        if flush:
            self.flush()
        return stream

    def upload(self, stream, data):
        while data:
            if room := min(self.h2.local_flow_control_window(stream), 16384):
                self.h2.send_data(stream, data[:room])
                data = data[room:]
                self.flush()
            else:
                assert self.read()
        self.h2.end_stream(stream)
        self.flush()

    def read(self, acknowledges=True):
        """Reads one TLS record. Returns False at the end of the connection."""
        data = self.socket.recv(65536)
        for event in self.h2.receive_data(data):
            response = self.responses[getattr(event, "stream_id", 0)]
            match event:
                case events.InformationalResponseReceived():
                    response.interim.append(int(event.headers[0][1]))
                case events.ResponseReceived():
                    response.status, response.headers = int(event.headers[0][1]), event.headers[1:]
                case events.TrailersReceived():
                    response.headers += event.headers
                case events.DataReceived():
                    response.body += event.data
                    if acknowledges:
                        self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                case events.StreamEnded():
                    response.is_complete = True
                case events.StreamReset():
                    response.reset = event.error_code
        if data:
            self.flush()
        return bool(data)

    def wait(self, stream, condition=lambda response: False):
        response = self.responses[stream]
        while not (response.is_complete or response.reset is not None or condition(response)) and self.read():
            pass
        return response

    def get(self, target, **options):
        return self.wait(self.request(target, **options))
