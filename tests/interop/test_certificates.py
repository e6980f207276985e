"""Certificates from Pebble. No test names another authority."""

import base64
import json
import os
import pty
import subprocess
import time

import requests
from cryptography import x509

from database import Postgres
from pages import inspect
from pebble import Pebble
from support import BINARY, Handler, Service, curl_status, eventually, fresh_lab, paste, run, token, tokens

NAME = "gate.test"


def start(lab, pebble, port, backend=None, **acme):
    server = {
        "public_url": f"https://{NAME}",
        "tls": {"acme": pebble.settings | acme},
        **(backend or {"state_dir": "state"}),
    }
    return lab.gate({"server": server, "auth": tokens("a")}, port=port, scheme="https")


def record(gate):
    return next(iter(json.loads(gate.command("state", "export").stdout).get("certificates", [])), {})


def test_init_asks_for_consent_and_ends_in_trusted_https_and_a_restart_orders_nothing(lab, echo):
    port = lab.port()
    pebble = Pebble(lab, port)
    env = {"TOKENGATE_SERVER__TLS__ACME__CA_FILE": str(pebble.authority.file)}
    init = ["--init", "--domain", NAME, "--acme-directory", pebble.url, "--upstream", echo.url]
    for more, message in [([], "--accept-terms"), (["--accept-terms", "--email", "nobody"], "--email: ")]:
        rejected = run(
            BINARY, "serve", *init, *more, cwd=lab.directory, stdin=subprocess.DEVNULL, check=False
        )
        assert rejected.returncode == 2 and message in rejected.stderr
    assert not (lab.directory / "tokengate.json").exists()

    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"ops@example.com\ny\n")
    gate = lab.gate(None, *init, port=port, env=env, stdin=terminal)
    first = eventually(lambda: pebble.serial(port, NAME))
    assert (
        "Do you accept" in gate.log()
        and f"Open https://{NAME}/" in gate.log()
        and "ops@example.com" in gate.file.read_text()
    )
    request = ["--cacert", pebble.roots, "--connect-to", f"{NAME}:443:{gate.address}", f"https://{NAME}/x"]
    assert [curl_status(*request), curl_status("--oauth2-bearer", gate.first_token(), *request)] == [401, 200]

    gate.process.terminate()
    gate.process.wait()
    gate = lab.gate(port=port, env=env)
    eventually(lambda: record(gate)["issued"]["ask_at"] > time.time())
    assert (pebble.serial(port, NAME), pebble.orders()) == (first, 1)


def test_a_name_that_a_reload_adds_gets_its_own_and_one_that_fails_holds_up_no_other(lab):
    port = lab.port()
    pebble = Pebble(lab, port)
    gate = start(lab, pebble, port)
    first = eventually(lambda: pebble.serial(port, NAME))
    config = json.loads(gate.file.read_text())
    config["server"]["tls"]["acme"]["email"] = "other@example.com"
    gate.configure(config | {"services": {"lab": {"hosts": ["bad_name.test", "lab.test", "192.0.2.1"]}}})
    assert eventually(lambda: pebble.serial(port, "lab.test")) != first == pebble.serial(port, NAME)
    assert gate.metrics()['tokengate_certificate_failures{name="bad_name.test",reason="malformed"}'] == "1"
    assert pebble.orders() == 2


def test_renewal_drops_no_connection_and_outlasts_an_authority_that_is_down(lab, page):
    port = lab.port()
    pebble = Pebble(lab, port, lifetime=30)
    gate = start(lab, pebble, port)
    first = eventually(lambda: pebble.serial(port, NAME))
    held = pebble.connect(port, NAME)

    def is_served():
        held.sendall(b"GET /api/v1/healthz HTTP/1.1\r\nHost: gate.test\r\n\r\n")
        return held.recv(4096).startswith(b"HTTP/1.1 200")

    assert is_served()
    second = eventually(lambda: (serial := pebble.serial(port, NAME)) != first and serial)
    assert is_served()

    pebble.stop()
    kept = record(gate)["issued"]["pair"]
    gate.expect_log("the authority cannot be reached")
    assert second == x509.load_pem_x509_certificate(kept["chain"].encode()).serial_number
    assert is_served() and record(gate)["issued"]["pair"] == kept
    assert int(gate.metrics()[f'tokengate_certificate_failures{{name="{NAME}",reason="unreachable"}}']) >= 1
    assert curl_status("--insecure", f"{gate.url}/api/v1/healthz") == 200
    page.goto(f"{gate.url}/login?next=/auth/")
    paste(page, token("a"))
    page.get_by_text(f"no new certificate for {NAME}").wait_for()
    inspect(page, "certificate")

    pebble.start()
    eventually(lambda: pebble.serial(port, NAME) not in (None, second))
    assert gate.metrics()[f'tokengate_certificate_failures{{name="{NAME}",reason=""}}'] == "0"


def test_a_failed_challenge_says_why_backs_off_and_is_tried_again_on_reload(lab):
    pebble = Pebble(lab, lab.port())
    gate = start(lab, pebble, lab.port())
    gate.expect_log("must lead to this gate on port 443")
    failure = record(gate)["failure"]
    assert (failure["reason"], failure["retry_at"] - failure["at"], pebble.orders()) == (
        "unauthorized",
        60,
        1,
    )
    assert curl_status("--insecure", f"{gate.url}/api/v1/readyz") == 200
    eventually(lambda: time.time() > failure["at"] + 1)
    gate.hang_up()
    eventually(lambda: record(gate)["failure"]["count"] == 2)
    assert pebble.orders() == 2


def test_of_three_replicas_one_orders_and_any_serves_the_challenge(lab):
    ports = [lab.port() for _ in range(3)]
    pebble = Pebble(lab, ports[2])
    Postgres(lab)
    pebble.stop()
    server = {
        "public_url": f"https://{NAME}",
        "state_url_file": "database-url",
        "tls": {"acme": pebble.settings},
    }
    gates = [lab.gate({"server": server, "auth": tokens("a")}, port=port) for port in ports]
    eventually(lambda: record(gates[0]).get("failure"))
    pebble.start()
    eventually(lambda: time.time() > record(gates[0])["failure"]["at"] + 1)
    # The third replica, which serves the challenge, stays in backoff.
    for gate in gates[:2]:
        gate.hang_up()
    serials = {eventually(lambda port=port: pebble.serial(port, NAME)) for port in ports}
    assert (len(serials), pebble.orders()) == (1, 1)


def test_replicas_that_name_different_authorities_do_not_take_turns_ordering(lab):
    port, other_lab = lab.port(), lab.exit_stack.enter_context(fresh_lab())
    old, new, backend = (
        Pebble(lab, port),
        Pebble(other_lab, port),
        {"state_dir": str(lab.directory / "state")},
    )
    gate = start(lab, old, port, backend)
    eventually(lambda: old.serial(port, NAME))
    eventually(lambda: time.time() > record(gate)["issued"]["obtained_at"] + 1)
    start(other_lab, new, other_lab.port(), backend)
    eventually(lambda: new.serial(port, NAME))
    gate.hang_up()
    # Each replica checks its certificate once a second.
    obtained = record(gate)["issued"]["obtained_at"]
    eventually(lambda: time.time() > obtained + 4)
    assert (old.orders(), new.orders()) == (1, 1)


def test_renewal_follows_the_authoritys_renewal_info(lab):
    """Debian's Pebble has no ACME Renewal Information, so a mock adds it to the directory."""
    port, requested = lab.port(), []
    pebble = Pebble(lab, port, lifetime=100)

    class RenewalInfo(Handler):
        def do_GET(self):
            if self.path == "/dir":
                directory = requests.get(pebble.url, verify=pebble.authority.file).json()
                return self.reply(directory | {"renewalInfo": f"{ari.url}/advice"})
            requested.append(self.path)
            self.reply({"suggestedWindow": {"start": "2001-01-01T00:00:00Z", "end": "2001-01-02T00:00:00Z"}})

    ari = Service(RenewalInfo)
    gate = start(lab, pebble, port, directory_url=f"{ari.url}/dir")
    issued = eventually(
        lambda: (
            (known := record(gate).get("issued")) and known["ask_at"] > known["obtained_at"] + 30 and known
        )
    )
    assert issued["renew_at"] - issued["obtained_at"] <= 10
    leaf = x509.load_pem_x509_certificate(issued["pair"]["chain"].encode())
    parts = [
        leaf.extensions.get_extension_for_class(x509.AuthorityKeyIdentifier).value.key_identifier,
        leaf.serial_number.to_bytes(leaf.serial_number.bit_length() // 8 + 1),
    ]
    assert (
        "/advice/" + ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)
        in requested
    )
    eventually(lambda: pebble.serial(port, NAME) not in (None, leaf.serial_number))
