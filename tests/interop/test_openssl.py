"""Certificates as people make them with openssl, on the gate's listener and on the upstream."""

import shlex
import ssl

import pytest
import requests

from support import Echo, Handler, Service, run

RSA = "-newkey rsa:2048 -nodes -keyout key.pem"
SELF_SIGNED = "req -x509 -out cert.pem -days 1 -subj /CN=localhost"
CA = "req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.pem -subj /CN=ca"
REQUEST = f"req {RSA} -out request.pem -subj /CN=localhost"
SIGN = "x509 -req -in request.pem -CA ca.pem -CAkey ca.key -out cert.pem"

WAYS = {
    "plain": [f"{SELF_SIGNED} {RSA}"],
    "with no name": [f"{SELF_SIGNED} {RSA} -subj /O=Example"],
    "with alternative names": [f"{SELF_SIGNED} {RSA} -addext subjectAltName=DNS:localhost,IP:127.0.0.1"],
    "an old RSA key file": ["genrsa -traditional -out key.pem", f"{SELF_SIGNED} -key key.pem"],
    "P-256 with its parameters": [
        "ecparam -name prime256v1 -genkey -out key.pem",
        f"{SELF_SIGNED} -key key.pem",
    ],
    "P-521": ["ecparam -name secp521r1 -genkey -out key.pem", f"{SELF_SIGNED} -key key.pem"],
    "Ed25519": [f"{SELF_SIGNED} -newkey ed25519 -nodes -keyout key.pem"],
    "version 1": [REQUEST, "x509 -req -in request.pem -signkey key.pem -out cert.pem"],
    "version 1, from a CA": [CA, REQUEST, SIGN],
    "marked as a CA, from a CA": [CA, f"{SELF_SIGNED} {RSA} -CA ca.pem -CAkey ca.key"],
}

UNTRUSTED = {
    "another name": ([f"{SELF_SIGNED} {RSA} -addext subjectAltName=DNS:other.test"], "NotValidForName"),
    "another common name": ([CA, f"{REQUEST} -subj /CN=other.test", SIGN], "NotValidForName"),
    "expired": ([REQUEST, "x509 -req -in request.pem -signkey key.pem -out cert.pem -days -1"], "Expired"),
    "only for clients": ([f"{SELF_SIGNED} {RSA} -addext extendedKeyUsage=clientAuth"], "InvalidPurpose"),
    "only for lists": (
        [CA, f"{SELF_SIGNED} {RSA} -CA ca.pem -CAkey ca.key -addext keyUsage=cRLSign"],
        "InvalidPurpose",
    ),
    "a CA of the same name": ([CA, REQUEST, SIGN, CA], "UnknownIssuer"),
    "a CA for other names": (
        [f"{CA} -addext nameConstraints=permitted;DNS:corp.test", REQUEST, SIGN],
        "UnknownIssuer",
    ),
    "a twin with another key": (
        [f"{SELF_SIGNED} {RSA} -out ca.pem", f"{SELF_SIGNED} {RSA}"],
        "UnknownIssuer",
    ),
}

# From OpenSSL 3.2, SIGN makes a version 3 certificate, for which rustls reports these faults differently.
VERSION_3_REASONS = {"a CA of the same name": "BadSignature", "a CA for other names": "not valid for name"}


def make(lab, commands):
    """Runs the openssl commands. Returns the name of the CA file."""
    for command in commands:
        # An OpenSSL that has -not_after rejects a negative -days.
        if "-days -1" in command and "-not_after" in run("openssl", "x509", "-help").stderr:
            command = command.replace("-days -1", "-not_before 20000101000000Z -not_after 20010101000000Z")
        run("openssl", *shlex.split(command), cwd=lab.directory)
    return "ca.pem" if (lab.directory / "ca.pem").exists() else "cert.pem"


def upstream(lab, ca_file, version=ssl.TLSVersion.TLSv1_3, handler=Echo):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.maximum_version = version
    context.load_cert_chain(lab.directory / "cert.pem", lab.directory / "key.pem")
    return {"url": f"https://localhost:{Service(handler, tls=context).server_port}", "ca_file": ca_file}


@pytest.mark.parametrize("way", WAYS)
def test_it_works_on_both_sides(lab, way):
    ca_file = make(lab, WAYS[way])
    server = {"tls": {"cert_file": "cert.pem", "key_file": "key.pem"}}
    # In TLS 1.2, P-521 would also have to be offered for the key exchange, which rustls does not do.
    for version in [ssl.TLSVersion.TLSv1_3] + [ssl.TLSVersion.TLSv1_2] * (way != "P-521"):
        gate = lab.gate({"server": server, "upstream": upstream(lab, ca_file, version)}, scheme="https")
        # The gate's own client checks the listener's certificate as the gate checks the upstream's.
        url = f"https://localhost:{gate.port}"
        assert (
            '"target": "/x"'
            in gate.command("client", "get", "/x", "--server", url, "--ca-file", ca_file).stdout
        )
        assert '"target": "/x"' in run("curl", "--insecure", f"{url}/x").stdout


@pytest.mark.parametrize("fault", UNTRUSTED)
def test_one_that_does_not_vouch_for_the_upstream_is_refused(lab, fault):
    commands, reason = UNTRUSTED[fault]
    gate = lab.gate({"upstream": upstream(lab, make(lab, commands))})
    if "Version: 3" in run("openssl", "x509", "-text", "-in", lab.directory / "cert.pem").stdout:
        reason = VERSION_3_REASONS.get(fault, reason)
    assert requests.get(gate.url).status_code == 502
    gate.expect_log(reason)


def test_a_version_1_certificate_must_still_fit_its_key(lab):
    make(lab, [*WAYS["version 1"], "genrsa -out key.pem"])
    gate = lab.gate({})
    gate.configure({"server": {"tls": {"cert_file": "cert.pem", "key_file": "key.pem"}}})
    assert "not a usable pair" in gate.command("check", check=False).stderr


def test_a_response_that_ends_with_an_unannounced_close_of_tls_is_whole(lab):
    class Old(Handler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nto the end")
            self.close_connection = True

    gate = lab.gate({"upstream": upstream(lab, make(lab, WAYS["plain"]), handler=Old)})
    assert requests.get(gate.url).text == "to the end"
