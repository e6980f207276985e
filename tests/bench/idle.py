"""What connections and streams cost while nothing happens on them."""

import resource
import socket
import time
from argparse import Namespace
from functools import partial
from urllib.parse import urlsplit

import contenders
from contenders import BEARER, Job, Start
from load import open_stream, pass_events
from support import cpu_seconds, fresh_lab, memory_mib
from traffic import upstream

QUIET_SECONDS = 20


def memory_with_connections(start: Start) -> float:
    with fresh_lab() as lab:
        contender = start(lab, Job(upstream(lab)))
        for _ in range(10_000):
            idle = lab.exit_stack.enter_context(
                socket.create_connection(("127.0.0.1", urlsplit(contender.url).port))
            )
            idle.sendall(f"GET /x HTTP/1.1\r\nHost: gate\r\n{BEARER}\r\n\r\n".encode())
            assert idle.recv(4096).startswith(b"HTTP/1.1 200")
        return memory_mib(contender.process)


def share_of_a_core_with_streams(start: Start) -> float:
    with fresh_lab() as lab, socket.create_server(("127.0.0.1", 0)) as source:
        contender = start(lab, Job(f"127.0.0.1:{source.getsockname()[1]}", unbuffered=True))
        streams = [open_stream(contender, source) for _ in range(1000)]
        for end in (end for stream in streams for end in stream):
            lab.exit_stack.enter_context(end)
        time.sleep(1)
        before = cpu_seconds(contender.process)
        time.sleep(QUIET_SECONDS)
        used = cpu_seconds(contender.process) - before
        pass_events(streams)
        return used / QUIET_SECONDS


def compare(options: Namespace) -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    field: dict[str, Start] = {"tokengate": contenders.tokengate, "nginx": contenders.nginx}
    if options.against:
        field["the other build"] = partial(contenders.tokengate, binary=options.against.resolve())
    print("\n| | 10,000 idle connections | 1,000 quiet streams |\n|---|--:|--:|")
    for name, start in field.items():
        print(
            f"| {name} | {memory_with_connections(start):.0f} MiB | {share_of_a_core_with_streams(start):.2%} of a core |"
        )
