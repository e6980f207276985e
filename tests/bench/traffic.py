"""Each kind of traffic, through each proxy."""

import socket
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from statistics import median

import contenders
from contenders import KEEP_ALIVE, Job
from load import Load, events, h2load, per_cpu_second, ratio, wrk
from support import Lab, curl_status, fresh_lab, memory_mib

BROWSER = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept: application/json, text/plain, */*",
    "Accept-Language: en-GB,en;q=0.9,de;q=0.8",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Referer: http://gate.test/graph?g0.expr=up&g0.tab=0",
    "Cookie: theme=dark; _ga=GA1.1.1234567890.1700000000; layout=wide",
    "Sec-Fetch-Dest: empty",
    "Sec-Fetch-Mode: cors",
    "Sec-Fetch-Site: same-origin",
    'Sec-Ch-Ua: "Chromium";v="140", "Not=A?Brand";v="24"',
    "Sec-Ch-Ua-Mobile: ?0",
    'Sec-Ch-Ua-Platform: "Linux"',
]
# Fewer, since no aim is set against them.
ROUNDS_OF_OTHERS = 3


def upstream(lab: Lab, size: int = 200, chunked: bool = False) -> str:
    port = lab.port()
    (lab.directory / "x").write_text("x" * size)
    reply = f'return 200 "{"x" * size}";' if size < 4000 else f"root {lab.directory}; sendfile on;"
    # A filter takes the length away.
    framing = "ssi on; ssi_types *;" if chunked else ""
    lab.nginx(f"{KEEP_ALIVE} server {{ listen 127.0.0.1:{port}; {framing} {reply} }}", port)
    return f"127.0.0.1:{port}"


def headers(*lines: str) -> list[str]:
    return [word for line in lines for word in ("-H", line)]


def post(lab: Lab) -> tuple[Job, Load]:
    (lab.directory / "post.lua").write_text('wrk.method = "POST"\nwrk.body = string.rep("x", 1024)\n')
    return Job(upstream(lab)), wrk("--script", lab.directory / "post.lua")


def event_streams(lab: Lab) -> tuple[Job, Load]:
    source = lab.exit_stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    return Job(f"127.0.0.1:{source.getsockname()[1]}", unbuffered=True), events(source)


def grpc(lab: Lab) -> tuple[Job, Load]:
    """nghttpd stands in for a gRPC server: it reads the call, and sends one message and the trailer."""
    port, message = lab.port(), lab.directory / "x"
    message.write_bytes(b"\0" + (200).to_bytes(4) + b"x" * 200)
    lab.spawn(
        "/usr/sbin/nghttpd",
        "--no-tls",
        "--address=127.0.0.1",
        "--htdocs=.",
        "--trailer=grpc-status: 0",
        port,
        port=port,
    )
    return Job(f"127.0.0.1:{port}", grpc=True), h2load(
        "--data", message, *headers("content-type: application/grpc", "te: trailers")
    )


KINDS: dict[str, Callable[[Lab], tuple[Job, Load]]] = {
    "small GET": lambda lab: (Job(upstream(lab)), wrk()),
    "POST of 1 KiB": post,
    "a browser's headers": lambda lab: (
        Job(upstream(lab)),
        wrk(*headers(*BROWSER), query="?query=up&start=1700000000&step=15"),
    ),
    "chunked 2 kB": lambda lab: (Job(upstream(lab, 2000, chunked=True)), wrk()),
    "64 KiB response": lambda lab: (Job(upstream(lab, 64 << 10)), wrk()),
    "1 MiB response": lambda lab: (Job(upstream(lab, 1 << 20)), wrk()),
    "new connections": lambda lab: (Job(upstream(lab)), wrk(*headers("Connection: close"))),
    "TLS, small": lambda lab: (Job(upstream(lab), tls=True), wrk()),
    "TLS, 1 MiB": lambda lab: (Job(upstream(lab, 1 << 20), tls=True), wrk()),
    "HTTP/2": lambda lab: (Job(upstream(lab), tls=True), h2load()),
    "verify": lambda _: (Job(None), wrk(*headers("X-Forwarded-Method: GET", "X-Forwarded-Uri: /x"))),
    "events": event_streams,
    "gRPC": grpc,
}


def compare(options: Namespace) -> None:
    others = {} if options.quick else dict(contenders.OTHERS)
    rivals = dict(contenders.RIVALS)
    if options.against:
        rivals["the other build"] = partial(contenders.tokengate, binary=options.against.resolve())
    peers = rivals | others
    print(f"\n| Traffic | Per CPU-second | {' | '.join(f'× {name}' for name in peers)} | Peak memory |")
    print("|---|--:|" + "---|" * len(peers) + "--:|")
    for kind in (kind for kind in KINDS if not options.kind or any(part in kind for part in options.kind)):
        with fresh_lab() as lab:
            job, load = KINDS[kind](lab)
            field = {
                name: start(lab, job) for name, start in ({"tokengate": contenders.tokengate} | peers).items()
            }
            for name, contender in field.items():
                protocol = "--http2-prior-knowledge" if job.grpc else "--http1.1"
                assert curl_status("--insecure", protocol, contender.url) == 401, f"{name} checks nothing"
                load(contender, 1)
            rates: dict[str, list[float]] = {name: [] for name in field}
            for number in range(options.rounds):
                for name in (name for name in field if name not in others or number < ROUNDS_OF_OTHERS):
                    rates[name].append(per_cpu_second(load, field[name], options.seconds))
            ratios = " | ".join(ratio(rates["tokengate"], rates[name], name in rivals) for name in peers)
            memory = memory_mib(field["tokengate"].process)
            print(f"| {kind} | {median(rates['tokengate']):,.0f} | {ratios} | {memory:.0f} MiB |", flush=True)
