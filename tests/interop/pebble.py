"""Debian's Pebble as the ACME authority, with a DNS server that sends every name to loopback."""

import json
import socket
import ssl

import requests
from cryptography import x509

from certificates import Authority
from support import accepts, eventually


class Pebble:
    def __init__(self, lab, port, lifetime=90 * 86400):
        """Pebble validates challenges on `port` instead of 443."""
        self.lab, self.authority = lab, Authority(lab.directory, "pebble-api")
        self.authority.issue(1, "pebble.pem", "pebble.key")
        self.port, self.management, self.dns, dns_management = (lab.port() for _ in range(4))
        off = [f"-{name}=" for name in ("http01", "https01", "tlsalpn01", "defaultIPv6")]
        lab.spawn(
            "pebble-challtestsrv",
            *off,
            f"-dns01=127.0.0.1:{self.dns}",
            f"-management=127.0.0.1:{dns_management}",
            port=self.dns,
        )
        config = {
            "listenAddress": f"127.0.0.1:{self.port}",
            "managementListenAddress": f"127.0.0.1:{self.management}",
            "certificate": "pebble.pem",
            "privateKey": "pebble.key",
            "httpPort": lab.port(),
            "tlsPort": port,
            "certificateValidityPeriod": lifetime,
        }
        (lab.directory / "pebble.json").write_text(json.dumps({"pebble": config}))
        self.url, self.roots = f"https://127.0.0.1:{self.port}/dir", lab.directory / "roots.pem"
        self.settings = {
            "email": "ops@example.com",
            "accept_terms": True,
            "directory_url": self.url,
            "ca_file": str(self.authority.file),
        }
        self.start()

    def start(self):
        """Each start forgets all accounts, and has a new root."""
        env = {
            "PEBBLE_VA_NOSLEEP": "1",
            "PEBBLE_WFE_NONCEREJECT": "0",
            "PEBBLE_AUTHZREUSE": "0",
            "PATH": "/usr/bin",
        }
        self.process = self.lab.spawn(
            "pebble",
            "-config",
            "pebble.json",
            "-strict",
            "-dnsserver",
            f"127.0.0.1:{self.dns}",
            port=self.port,
            env=env,
        )
        root = eventually(
            lambda: (
                accepts(self.management)
                and requests.get(f"https://127.0.0.1:{self.management}/roots/0", verify=self.authority.file)
            )
        )
        with self.roots.open("a") as roots:
            roots.write(root.text)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def orders(self):
        return self.process.log.read_text().count("Added order")

    def connect(self, port, name):
        context = ssl.create_default_context(cafile=self.roots)
        return context.wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname=name)

    def serial(self, port, name):
        """The serial number of the served certificate, or None if a client would not trust it."""
        try:
            with self.connect(port, name) as connection:
                return x509.load_der_x509_certificate(connection.getpeercert(True)).serial_number
        except ssl.SSLCertVerificationError:
            return None
