"""What a change costs as the state grows, in a directory and in PostgreSQL."""

import json
from argparse import Namespace

import requests

from database import Postgres
from support import BINARY, bearer, cpu_seconds, fresh_lab, replace, run, tokens
from test_shared_state import many


def cost(in_database: bool, size: int) -> str:
    with fresh_lab() as lab, requests.Session() as session:
        if in_database:
            Postgres(lab)
        home = {"state_url_file": "database-url"} if in_database else {"state_dir": "state"}
        replace(lab.directory / "tokengate.json", json.dumps({"server": home, "auth": tokens("a")}))
        run(BINARY, "state", "import", input=many(size), cwd=lab.directory)
        gate, count = lab.gate(), 200 if in_database else 5
        before = cpu_seconds(gate.process)
        for _ in range(count):
            session.post(
                f"{gate.url}/api/auth/keys", json={"name": "k"}, headers=bearer("a")
            ).raise_for_status()
        return f"{(cpu_seconds(gate.process) - before) / count * 1000:.2f} ms, {gate.memory_mib():.0f} MiB"


def compare(_: Namespace) -> None:
    print("\n| Keys, and as many grants | A mint in a directory | In PostgreSQL |\n|--:|---|---|")
    for size in (100, 1000, 10_000, 100_000):
        print(f"| {size:,} | {cost(False, size)} | {cost(True, size)} |", flush=True)
