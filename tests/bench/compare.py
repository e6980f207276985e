"""Compares tokengate with other proxies, taking turns on one core. The method is in docs/performance.md."""

import argparse
import os
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import contenders
from soak import soak
from support import Lab, curl_status, memory_mib, run

UNITS = {"us": 1e-3, "ms": 1, "s": 1e3}


def cpu_seconds(process):
    threads = Path(f"/proc/{process.pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def as_flags(headers):
    return [word for header in headers for word in ("-H", header)]


def load(contender, seconds):
    before = cpu_seconds(contender.process)
    flags = as_flags([contender.credential, *contender.headers])
    report = run("wrk", "-t1", "-c64", f"-d{seconds}s", "--latency", *flags, contender.url).stdout
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    requests = int(re.search(r"(\d+) requests in", report)[1])

    def millis(pattern):
        number, unit = re.search(pattern + r"\s+([\d.]+)(\w+)", report).groups()
        return float(number) * UNITS[unit]

    return {
        "per_cpu_second": requests / (cpu_seconds(contender.process) - before),
        "per_second": requests / seconds,
        "p99": millis("99%"),
        "slowest": millis(r"Latency\s+\S+\s+\S+"),
    }


def take_turns(field, rounds, seconds):
    """`field` maps a name to a contender and the name of the one that it is compared with."""
    for name, (contender, _) in field.items():
        assert curl_status(*as_flags(contender.headers), contender.url) == 401, f"{name} checks nothing"
        load(contender, 1)
    turns = [
        {name: load(contender, seconds) for name, (contender, _) in field.items()} for _ in range(rounds)
    ]
    print(
        "\n| | Requests per CPU-second | Ratio | Range of the ratio | Requests a second | p99 | Peak memory |\n|---|--:|---|---|--:|--:|--:|"
    )
    for name, (contender, baseline) in field.items():
        rate, per_second, p99 = (
            median(turn[name][figure] for turn in turns) for figure in ("per_cpu_second", "per_second", "p99")
        )
        ratios = [turn[name]["per_cpu_second"] / turn[baseline]["per_cpu_second"] for turn in turns]
        print(
            f"| {name} | {rate:,.0f} | {median(ratios):.2f} × {baseline} | {min(ratios):.2f}–{max(ratios):.2f} | "
            f"{per_second:,.0f} | {p99:.1f} ms | {memory_mib(contender.process):.0f} MiB |"
        )


def reload_under_load(lab, backend):
    config = contenders.tokengate_config(backend, 100_000)
    config["auth"]["watch"] = False
    first = lab.gate(config)
    first.process.kill()
    began = time.monotonic()
    gate = lab.gate(None, "--control-socket", "control.sock")
    start, reloads = time.monotonic() - began, []
    with ThreadPoolExecutor(1) as pool:
        traffic = pool.submit(load, contenders.Contender(gate.process, f"{gate.url}/x"), 6)
        while not traffic.done():
            began = time.monotonic()
            gate.command("reload", "--control-socket", "control.sock")
            reloads.append(time.monotonic() - began)
    print(
        f"\n100,000 tokens: start {start:.2f} s; {len(reloads)} reloads under load, the slowest {max(reloads):.2f} s; "
        f"slowest request meanwhile {traffic.result()['slowest']:.0f} ms; peak memory {gate.memory_mib():.0f} MiB"
    )


def under_flood(forged, seconds):
    plain = contenders.Contender(forged.process, forged.url)
    alone = load(plain, seconds)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, "wrk", "-t1", "-c64", f"-d{seconds}s", "-H", forged.credential, forged.url)
        beside = load(plain, seconds)
    print(
        f"\nBeside 64 connections of forged JWTs, a plain token keeps {beside['per_second'] / alone['per_second']:.2f} "
        f"of its rate, with a p99 of {beside['p99']:.1f} ms"
    )


def main(lab):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each turn")
    parser.add_argument("--quick", action="store_true", help="only tokengate and nginx")
    parser.add_argument("--soak", type=int, metavar="MINUTES", help="run the soak test instead")
    parser.add_argument("--against", type=Path, metavar="BINARY", help="another build to take turns too")
    options = parser.parse_args()
    if options.soak:
        return soak(lab, options.soak)

    # Children inherit this, and size their thread pools by it.
    cores = sorted(os.sched_getaffinity(0))[-2:]
    os.sched_setaffinity(0, cores[-1:])
    backend = contenders.upstream(lab)
    with_jwt, forged = contenders.tokengate_jwt(lab, backend)
    field = {
        "nginx": (contenders.nginx(lab, backend), "nginx"),
        "tokengate": (contenders.tokengate(lab, backend), "nginx"),
        "tokengate, cookie": (contenders.tokengate_cookie(lab, backend), "tokengate"),
        "tokengate, limits": (contenders.tokengate_limited(lab, backend), "tokengate"),
        "tokengate, JWT": (with_jwt, "tokengate"),
        "tokengate, 1 service": (contenders.tokengate_services(lab, backend, 1), "tokengate"),
        "tokengate, 1,000 services": (
            contenders.tokengate_services(lab, backend, 1000),
            "tokengate, 1 service",
        ),
        "nginx, verify": (contenders.as_forward_auth(contenders.nginx(lab)), "nginx, verify"),
        "tokengate, verify": (
            contenders.as_forward_auth(contenders.tokengate(lab, backend)),
            "nginx, verify",
        ),
    }
    if options.against:
        other = partial(contenders.tokengate, lab, backend, binary=options.against.resolve())
        field["the other build"] = (other(), "nginx")
        field["the other build, verify"] = (contenders.as_forward_auth(other()), "nginx, verify")
    if not options.quick:
        field["tokengate, 100,000 tokens"] = (contenders.tokengate(lab, backend, 100_000), "tokengate")
        for name, start in [
            ("HAProxy", contenders.haproxy),
            ("Caddy", contenders.caddy),
            ("vmauth", contenders.vmauth),
        ]:
            field[name] = (start(lab, backend), "nginx")
    take_turns(field, options.rounds, options.seconds)
    under_flood(forged, options.seconds)
    if options.quick:
        return
    reload_under_load(lab, backend)

    os.sched_setaffinity(0, cores)
    print("\nWith two cores for the gate, the upstream and wrk together:")
    take_turns(
        {"tokengate": (contenders.tokengate(lab, contenders.upstream(lab)), "tokengate")},
        options.rounds,
        options.seconds,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        main(lab)
