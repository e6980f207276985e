"""How the installers record a missing peer, and what that does to a test."""

import os
import re
import shutil
import sys

import pytest

from support import ROOT, run

CASES = {
    "program": "from support import run\ndef test(): run('absent')",
    "module": "import absent\ndef test(): pass",
}


def run_pytest(directory, source, missing, **env):
    (directory / "missing-peers").write_text(missing)
    (directory / "test_case.py").write_text(source)
    shutil.copy(ROOT / "tests/interop/conftest.py", directory)
    env |= {"CARGO_TARGET_DIR": directory, "PYTHONPATH": ROOT / "tests/interop", "PATH": os.environ["PATH"]}
    # The peers' own plugins are slow to load.
    command = [sys.executable, "-B", "-m", "pytest", "--disable-plugin-autoload"]
    return run(*command, cwd=directory, env=env, check=False)


@pytest.mark.parametrize("source", CASES.values(), ids=CASES)
def test_only_a_recorded_peer_causes_a_skip_and_never_in_ci(tmp_path, source):
    def outcome(missing, **env):
        output = run_pytest(tmp_path, source, missing, **env).stdout
        return re.search(r"=+ 1 (\w+) in ", output)[1], "absent: no wheel" in output

    assert outcome("absent\tno wheel\n") == ("skipped", True)
    assert outcome("absent\tno wheel\n", CI="true") in [("failed", True), ("error", True)]
    assert outcome("another\tno wheel\n") in [("failed", False), ("error", False)]


MOCK_APT = {
    "id": "echo 1000",
    "sudo": 'test "$SUDO_WORKS" || exit 1; test "$1" = --non-interactive || exec "$@"',
    "dpkg-query": 'grep -qx "$4" "$CARGO_TARGET_DIR/installed" && echo installed',
    "apt-cache": 'test "$2" = virtual && echo "Candidate: (none)" || echo "Candidate: 1.0"',
    "apt-get": 'case "$*" in *broken*) exit 100;; esac; printf "%s\\n" "$@" >>"$CARGO_TARGET_DIR/installed"',
}


@pytest.mark.parametrize(
    ("sudo_works", "installed", "missing"),
    [
        ("yes", {"present", "good"}, ["virtual", "broken"]),
        ("", {"present"}, ["root", "virtual", "broken", "good"]),
    ],
)
def test_a_package_that_cannot_be_installed_blocks_no_other(tmp_path, sudo_works, installed, missing):
    for name, script in MOCK_APT.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "installed").write_text("present\n")
    packages = ["present", "virtual", "broken", "good"]
    env = {"PATH": f"{tmp_path}:/usr/bin:/bin", "CARGO_TARGET_DIR": tmp_path, "SUDO_WORKS": sudo_works}
    assert run(ROOT / "tests/install-packages", *packages, env=env, input="", check=False).returncode == 1
    assert set((tmp_path / "installed").read_text().split()) & set(packages) == installed
    assert [line.split("\t")[0] for line in (tmp_path / "missing-peers").read_text().splitlines()] == missing
