"""User-space instructions per request, counted by callgrind. Unlike CPU time, this repeats on a busy machine."""

import re
import socket
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from http.client import HTTPResponse
from pathlib import Path
from urllib.parse import urlsplit

import contenders
from contenders import Contender, Job, Start
from features import signed_in
from support import BINARY, TIMEOUT, Lab, fresh_lab
from traffic import upstream

# Both runs have the start, the warm-up and the exit, so these cancel out.
SHORT_RUN, LONG_RUN = 100, 1100
# About one process in seven spends up to 0.5% more on every request, so the lowest count is taken.
LONG_RUNS = 3


@dataclass
class Kind:
    method: str = "GET"
    body: str = ""
    headers: tuple[str, ...] = ()
    is_proxied: bool = True
    has_cookie: bool = False


KINDS = {
    "small GET": Kind(),
    "small GET with a cookie": Kind(has_cookie=True),
    "POST of 1 KiB": Kind("POST", "x" * 1024),
    "verify": Kind(headers=("X-Forwarded-Method: GET", "X-Forwarded-Uri: /x"), is_proxied=False),
}


class CallgrindLab(Lab):
    """Runs its one process under callgrind."""

    def spawn(self, *command, **options):
        # Nobody reads the log until the end. How often the gate flushes it would otherwise depend on timing.
        options |= {"stderr": subprocess.PIPE, "pipesize": 4096}
        flags = ["--tool=callgrind", "--quiet", "--separate-threads=yes", "--callgrind-out-file=counts"]
        return super().spawn("valgrind", *flags, *command, **options)

    def stop_and_count(self) -> int:
        """Of the busiest thread, which is the worker. The others run by the clock."""
        (process,) = self.processes
        process.terminate()
        _, log = process.communicate(timeout=TIMEOUT)
        assert process.returncode == 0, log[-3000:]
        profiles = "".join(file.read_text() for file in self.directory.glob("counts*"))
        return max(map(int, re.findall(r"^totals: (\d+)", profiles, re.M)))


def send(contender: Contender, kind: Kind, requests: int) -> None:
    """One at a time on one connection, so that the proxy never handles two in one wake-up."""
    url = urlsplit(contender.url)
    head = [f"{kind.method} {url.path} HTTP/1.1", f"Host: {url.netloc}", *kind.headers]
    head += [f"Content-Length: {len(kind.body)}"] if kind.body else []
    with socket.create_connection((url.hostname, url.port), TIMEOUT) as connection:

        def status(*credential: str) -> int:
            # In one write. http.client sends the body apart, and the proxy then needs one read or two.
            connection.sendall("\r\n".join([*head, *credential, "", kind.body]).encode())
            response = HTTPResponse(connection)
            response.begin()
            response.read()
            return response.status

        for _ in range(requests):
            assert status(contender.credential) == 200
        assert status() == 401, "it checks nothing"


def count(start: Start, job: Job, kind: Kind, requests: int) -> int:
    with tempfile.TemporaryDirectory() as directory, CallgrindLab(Path(directory)) as lab:
        contender = start(lab, job)
        send(signed_in(contender) if kind.has_cookie else contender, kind, requests)
        return lab.stop_and_count()


def per_request(start: Start, job: Job, kind: Kind) -> float:
    long = min(count(start, job, kind, LONG_RUN) for _ in range(LONG_RUNS))
    return (long - count(start, job, kind, SHORT_RUN)) / (LONG_RUN - SHORT_RUN)


def report(binaries: Sequence[Path], wanted: Sequence[str] | None) -> None:
    builds = [partial(contenders.tokengate, binary=binary.resolve()) for binary in binaries]
    columns = ["tokengate", "the other build", "× the other build"] if builds[1:] else ["tokengate"]
    print(f"\n| Instructions per request | {' | '.join(columns)} | nginx |\n|---|{'--:|' * len(columns)}--:|")
    with fresh_lab() as lab:
        backend = upstream(lab)
        for name, kind in KINDS.items():
            if wanted and not any(part in name for part in wanted):
                continue
            job = Job(backend if kind.is_proxied else None)
            counts = [per_request(build, job, kind) for build in builds]
            cells = [f"{each:,.0f}" for each in counts] + [f"{counts[0] / other:.3f}" for other in counts[1:]]
            cells.append("" if kind.has_cookie else f"{per_request(contenders.nginx, job, kind):,.0f}")
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def compare(options: Namespace) -> None:
    report([options.instructions or BINARY, *filter(None, [options.against])], options.kind)
