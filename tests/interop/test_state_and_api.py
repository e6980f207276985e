"""The account and keys under load and disk faults, and the API against its OpenAPI document."""

import json
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests

from peers import require_root
from support import AS_ROOT, BINARY, bearer, eventually, run, token, tokens

CONFIG = {"server": {"state_dir": "state"}, "auth": tokens("a", password={"enabled": True})}
ACCOUNT = {"username": "ada", "password": "long enough"}


def test_a_flood_of_wrong_passwords_holds_up_no_bearer_and_takes_bounded_memory(lab, echo):
    gate = lab.gate(CONFIG, "--upstream", echo.url)
    requests.post(f"{gate.url}/api/auth/setup", json=ACCOUNT).raise_for_status()
    queue_is_full, finished = threading.Event(), []

    def guess(index):
        # Each from another address, so that only the hashing queue limits them.
        address = {"X-Forwarded-For": f"2001:db8:{index:x}::1"}
        response = requests.post(
            f"{gate.url}/api/auth/login", json={**ACCOUNT, "password": "no"}, headers=address
        )
        if response.status_code == 429:
            queue_is_full.set()
        finished.append(response.status_code)

    with ThreadPoolExecutor(100) as pool:
        flood = [pool.submit(guess, index) for index in range(2000)]
        assert queue_is_full.wait(60)
        served_meanwhile = 0
        while not all(each.done() for each in flood):
            assert requests.get(f"{gate.url}/x", headers=bearer("a")).status_code == 200
            served_meanwhile += 1
    print(Counter(finished), f"{served_meanwhile} Bearer requests, peak {gate.memory_mib():.0f} MiB")
    assert set(finished) == {401, 429} and served_meanwhile > 1
    # Up to two hashing threads, for each of which the allocator may hold two blocks of 46 MiB.
    assert gate.memory_mib() < 256


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("cat /dev/zero > state/filler", "No space left"), ("mount -o remount,ro state", "Read-only")],
)
def test_a_full_or_read_only_disk_gives_a_clear_error_and_changes_nothing(lab, fault, reason):
    require_root()
    (lab.directory / "state").mkdir()
    (lab.directory / "tokengate.json").write_text(json.dumps(CONFIG))
    port = lab.port()
    script = f"mount -t tmpfs -o size=64k none state; echo $$ > pid; exec {BINARY} --listen 127.0.0.1:{port}"
    lab.spawn(*AS_ROOT, "unshare", "--mount", "sh", "-ec", script, port=port)
    pid = (lab.directory / "pid").read_text().strip()

    def in_mount_namespace(command):
        return run(
            *AS_ROOT, "nsenter", "-m", "-t", pid, "sh", "-c", f"cd {lab.directory} && {command}", check=False
        ).stdout

    try:
        keys = f"http://127.0.0.1:{port}/api/auth/keys"
        key = requests.post(keys, json={"name": "kept"}, headers=bearer("a")).json()
        before = in_mount_namespace("cat state/state.json")
        in_mount_namespace(fault)
        for response in (
            requests.post(keys, json={"name": "lost"}, headers=bearer("a")),
            requests.delete(f"{keys}/{key['id']}", headers=bearer("a")),
            requests.post(keys.replace("keys", "setup"), json=ACCOUNT),
        ):
            assert (
                response.status_code == 503 and f"nothing was changed: {reason}" in response.json()["message"]
            )
        assert in_mount_namespace("cat state/state.json") == before and "kept" in before
        assert [each["name"] for each in requests.get(keys, headers={"X-API-Key": key["key"]}).json()] == [
            "kept",
            "a",
        ]
    finally:
        run(*AS_ROOT, "sh", "-c", f"kill -9 {pid}")


@pytest.mark.parametrize("caller", ["a", "nobody"])
def test_schemathesis_finds_no_5xx_and_no_response_outside_the_document(lab, caller):
    gate = lab.gate({**CONFIG, "server": {"state_dir": "state", "mount": "/_gate"}})
    document = requests.get(f"{gate.url}/_gate/api/auth/openapi.json", headers=bearer("a")).json()
    assert {"/api/auth/keys/{id}", "/api/auth/setup"} < set(document["paths"])
    (lab.directory / "openapi.json").write_text(json.dumps(document))
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    run(
        Path(sys.executable).with_name("schemathesis"),
        "run",
        "openapi.json",
        f"--url={gate.url}/_gate",
        f"--checks={checks}",
        f"--header=Authorization: Bearer {token(caller)}",
        "--seed=1",
        "--max-examples=40",
        cwd=lab.directory,
    )
    eventually(lambda: ('event="mint"' if caller == "a" else 'event="refused"') in gate.log())
