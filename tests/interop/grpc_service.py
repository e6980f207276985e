"""A grpcio server with each kind of call, and OpenTelemetry's trace service."""

import queue
from concurrent.futures import ThreadPoolExecutor

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

from support import token

OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
MIB = 1 << 20


def bearer_metadata(name):
    return [("authorization", f"Bearer {token(name)}")]


class Server(trace_service_pb2_grpc.TraceServiceServicer):
    def __init__(self, tls=None, options=()):
        self.spans, self.ended, self.received, self.sent = [], queue.Queue(), {}, 0
        self.server = grpc.server(ThreadPoolExecutor(32), options=[*OPTIONS, *options])
        calls = {
            "One": grpc.unary_unary_rpc_method_handler(self.one),
            "Down": grpc.unary_stream_rpc_method_handler(self.down),
            "Up": grpc.stream_unary_rpc_method_handler(lambda parts, _: b"%d" % sum(map(len, parts))),
            "Both": grpc.stream_stream_rpc_method_handler(self.both),
        }
        self.server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Test", calls)])
        trace_service_pb2_grpc.add_TraceServiceServicer_to_server(self, self.server)
        if tls:
            port = self.server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([tls]))
        else:
            port = self.server.add_insecure_port("127.0.0.1:0")
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
        self.server.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.stop(None).wait()

    def one(self, request, context):
        self.received = dict(context.invocation_metadata())
        context.set_trailing_metadata([("note-bin", b"\0\xff")])
        if request == b"fail":
            context.abort(grpc.StatusCode.ALREADY_EXISTS, "déjà vu")
        return request

    def down(self, request, _):
        for self.sent in range(int(request)):
            yield bytes(MIB)

    def both(self, requests, context):
        context.add_callback(lambda: self.ended.put(True))
        yield from requests

    def Export(self, request, _):
        for resource in request.resource_spans:
            self.spans += [span.name for scope in resource.scope_spans for span in scope.spans]
        return trace_service_pb2.ExportTraceServiceResponse()


def outcome(call):
    try:
        return call()
    except grpc.RpcError as error:
        return error.code()
