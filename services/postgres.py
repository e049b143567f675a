"""A PostgreSQL server on loopback, as a peer for benchmarks. It syncs every commit, also on any standby."""

import os
import secrets
import shutil
import subprocess
from pathlib import Path

from processes import Processes, free_ports

USER = "es2"


class Postgres:
    def __init__(self, folder: Path, has_standby: bool = False) -> None:
        self.folder, self.processes, self.has_standby = folder, Processes(folder), has_standby
        self.port_file, self.password_file = folder / "port", folder / "password"
        # It refuses to run as root.
        self.account = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"] if os.getuid() == 0 else []

    def start(self) -> None:
        """Prints the URL of an empty database."""
        if not self.port_file.exists():
            self.install()
        port, standby_port = self.port_file.read_text().split()
        url = f"postgresql://{USER}:{self.password_file.read_text()}@127.0.0.1:{port}/postgres?sslmode=disable"
        self.serve("data", port)
        if self.has_standby:
            if not (self.folder / "standby").exists():
                self.run(["pg_basebackup", f"--dbname={url}", "-D", "standby", "--write-recovery-conf", "-c", "fast"])
            self.serve("standby", standby_port)
        print(url)

    def serve(self, name: str, port: str) -> None:
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "shared_buffers=2GB", "max_wal_size=8GB"]
        settings += ["synchronous_standby_names=*", "max_connections=300"] if self.has_standby else []
        if not self.processes.pid(name):
            options = [f"--{setting}" for setting in settings]
            self.processes.spawn(name, [*self.account, "postgres", "-D", name, "-p", port, *options])
        ask = ["pg_isready", "--quiet", "--host=127.0.0.1", f"--port={port}"]
        self.processes.wait_until(lambda: subprocess.run(ask, check=False).returncode == 0, [name])

    def run(self, command: list[str]) -> None:
        done = subprocess.run([*self.account, *command], cwd=self.folder, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise SystemExit(f"{done.stdout}{done.stderr}{command[0]} failed")

    def install(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if self.account:
            shutil.chown(self.folder, "nobody")
        self.password_file.write_text(secrets.token_hex(12))
        self.run(
            ["initdb", "-D", "data", f"--username={USER}", "--pwfile=password", "--auth=scram-sha-256", "--locale=C"]
        )
        self.port_file.write_text(" ".join(map(str, free_ports("postgres", 2))))
