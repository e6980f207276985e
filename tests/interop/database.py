"""A PostgreSQL server for one test, with a password and TLS."""

import os
import shutil
import signal
import tempfile
from pathlib import Path

from certificates import Authority
from peers import require
from support import eventually, replace, run

PASSWORD = "the database's p@ssword"


class Postgres:
    def __init__(self, lab):
        require("postgresql")
        self.lab, self.port = lab, lab.port()
        self.programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        # PostgreSQL does not run as root, and other users cannot enter pytest's directories.
        self.user = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}
        self.home = Path(lab.exit_stack.enter_context(tempfile.TemporaryDirectory()))
        self.authority = Authority(self.home)
        self.authority.issue(1)
        (self.home / "password").write_text(PASSWORD)
        for path in [self.home, *self.home.iterdir()] if self.user else []:
            shutil.chown(path, "nobody")
        options = [
            "--no-sync",
            "--username=gate",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C",
        ]
        run(self.programs / "initdb", *options, "data", cwd=self.home, **self.user)
        self.url = f"postgres://gate:the%20database's%20p%40ssword@127.0.0.1:{self.port}/postgres"
        replace(lab.directory / "database-url", self.url + "\n")
        self.start()

    def start(self):
        settings = {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            "ssl": "on",
            "ssl_cert_file": self.home / "cert.pem",
            "ssl_key_file": self.home / "key.pem",
            "shared_buffers": "32MB",
        }
        flags = [f"--{name}={value}" for name, value in settings.items()]

        def is_up():
            # After a crash, it starts only once the last of its old processes has gone.
            if not hasattr(self, "process") or self.process.poll() is not None:
                self.process = self.lab.spawn(
                    self.programs / "postgres", "-D", "data", *flags, cwd=self.home, **self.user
                )
                self.process.stop_signal = signal.SIGQUIT
            return self.sql("SELECT 1", check=False) == "1"

        eventually(is_up)

    def processes(self):
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().split()
        return [self.process.pid, *map(int, children)]

    def signal(self, number):
        for pid in self.processes():
            try:
                os.kill(pid, number)
            except ProcessLookupError:
                pass

    def crash(self):
        self.signal(signal.SIGKILL)
        self.process.wait()

    def sql(self, statement, check=True):
        return run(
            self.programs / "psql", "--no-psqlrc", "-Atq", self.url, "-c", statement, check=check
        ).stdout.strip()
