"""What each feature costs a small GET, and how the gate bears reloads and a flood meanwhile."""

import json
import time
import urllib.request
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import contenders
from contenders import NAMES, Contender, Job, tokengate, tokengate_config
from load import millis_in, per_cpu_second, ratio, requests_in, wrk, wrk_report
from platforms import Platform
from support import Lab, curl_status, entry, fresh_lab, memory_mib, run, token
from traffic import headers, upstream


def with_many_tokens(job: Job) -> dict:
    config = tokengate_config(job)
    config["auth"]["admin_tokens"] += [entry(f"extra-{index}") for index in range(100_000 - len(NAMES))]
    return config


def with_limits(job: Job) -> dict:
    """They are counted, and never reached."""
    config = tokengate_config(job)
    for each in config["auth"]["admin_tokens"]:
        each |= {"limits": {"rate": "10000000/s", "concurrent": 1000}, "networks": ["127.0.0.0/8"]}
    return config


def with_services(lab: Lab, job: Job, count: int) -> Contender:
    """Half of them are chosen by host and half by path. The request is for one that has both."""
    services = {f"s{n}": {"hosts": [f"s{n}.test"]} if n % 2 else {"path": f"/s{n}"} for n in range(1, count)}
    services["asked"] = {"hosts": ["asked.test"], "path": "/x"}
    config = tokengate_config(job)
    common = config.pop("upstream")
    config["services"] = {name: {**common, **service} for name, service in services.items()}
    return replace(tokengate(lab, job, config), headers=("Host: asked.test",))


def with_jwt(lab: Lab, job: Job) -> list[Contender]:
    """The JWT is as long as a pod's. Also gives one whose signature is no good."""
    platform, config = Platform(), tokengate_config(job)
    config["auth"]["issuers"] = [platform.config()]
    gate, good = tokengate(lab, job, config), platform.sign({"padding": "x" * 300})
    forged = f"{good.rpartition('.')[0]}.{platform.sign().rpartition('.')[2]}"
    return [replace(gate, credential=f"Authorization: Bearer {text}") for text in (good, forged)]


def signed_in(gate: Contender) -> Contender:
    body = json.dumps({"token": token(NAMES[7])}).encode()
    with urllib.request.urlopen(gate.url.replace("/x", "/api/v1/session"), body) as reply:
        return replace(gate, credential=f"Cookie: {reply.headers['Set-Cookie'].split(';')[0]}")


def reload_under_load(lab: Lab, job: Job) -> None:
    config = with_many_tokens(job)
    config["auth"]["watch"] = False
    lab.gate(config).process.kill()
    began = time.monotonic()
    gate = lab.gate(None, "--control-socket", "control.sock")
    start, reloads = time.monotonic() - began, []
    with ThreadPoolExecutor(1) as pool:
        traffic = pool.submit(wrk_report, Contender(gate.process, f"{gate.url}/x"), 6)
        while not traffic.done():
            began = time.monotonic()
            gate.command("reload", "--control-socket", "control.sock")
            reloads.append(time.monotonic() - began)
    slowest = millis_in(traffic.result(), r"Latency\s+\S+\s+\S+")
    print(
        f"\n100,000 tokens: start {start:.2f} s; {len(reloads)} reloads under load, the slowest {max(reloads):.2f} s; "
        f"slowest request meanwhile {slowest:.0f} ms; peak memory {gate.memory_mib():.0f} MiB"
    )


def under_flood(forged: Contender) -> None:
    plain = Contender(forged.process, forged.url)
    alone = wrk_report(plain, 3)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, "wrk", "-t1", "-c64", "-d3s", "-H", forged.credential, forged.url)
        beside = wrk_report(plain, 3)
    print(
        f"\nBeside 64 connections of forged JWTs, a plain token keeps {requests_in(beside) / requests_in(alone):.2f} "
        f"of its rate, with a p99 of {millis_in(beside, '99%'):.1f} ms; alone it is {millis_in(alone, '99%'):.1f} ms"
    )


def compare(options: Namespace) -> None:
    with fresh_lab() as lab:
        job = Job(upstream(lab))
        jwt, forged = with_jwt(lab, job)
        field = {
            "a Bearer": (tokengate(lab, job), "a Bearer"),
            "limits": (tokengate(lab, job, with_limits(job)), "a Bearer"),
            "a cookie": (signed_in(tokengate(lab, job)), "a Bearer"),
            "a JWT of 1 kB": (jwt, "a Bearer"),
            "100,000 tokens": (tokengate(lab, job, with_many_tokens(job)), "a Bearer"),
            "1 service": (with_services(lab, job, 1), "a Bearer"),
            "1,000 services": (with_services(lab, job, 1000), "1 service"),
            "vmauth": (contenders.vmauth(lab, job), "a Bearer"),
        }
        for name, (contender, _) in field.items():
            assert curl_status(*headers(*contender.headers), contender.url) == 401, f"{name} checks nothing"
            wrk()(contender, 1)
        rates: dict[str, list[float]] = {name: [] for name in field}
        for _ in range(options.rounds):
            for name, (contender, _) in field.items():
                rates[name].append(per_cpu_second(wrk(), contender, options.seconds))
        print("\n| With | Ratio | Against | Peak memory |\n|---|---|---|--:|")
        for name, (contender, baseline) in field.items():
            print(
                f"| {name} | {ratio(rates[name], rates[baseline])} | {baseline} | {memory_mib(contender.process):.0f} MiB |"
            )
        under_flood(forged)
        reload_under_load(lab, job)
