"""The part of tests/integration/release.rs that needs the clock set back."""

import json
import shutil
import time
from pathlib import Path

import requests

from support import ROOT

RELEASE = ROOT / "tests/fixtures/release-0.1.0"


def test_a_sign_in_that_the_release_began_is_found_again(lab):
    begun = json.loads((RELEASE / "issued.json").read_text())["sign_in_under_way"]
    (lab.directory / "tokengate-state").mkdir()
    shutil.copy(RELEASE / "state.json", lab.directory / "tokengate-state")
    for name in ("upstream-secret", "client-secret"):
        (lab.directory / name).write_text("any")
    clock = {
        "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
        "FAKETIME": f"{begun['at'] - int(time.time()):+}",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    gate = lab.gate((RELEASE / "config.json").read_text(), env=clock)
    answer = {"state": begun["state"], "error": "access_denied"}
    page = requests.get(f"{gate.url}/_gate/callback", answer, headers={"Cookie": begun["cookie"]}).text
    assert "was cancelled" in page and "next=%2Fdeep" in page
