"""A MariaDB server on loopback, with a binary log of rows and with TLS from an authority of its own."""

import getpass
import secrets
import subprocess
from pathlib import Path

from processes import Processes, free_ports

USER = "es2"
DATABASE = "es2"


class MariaDb:
    def __init__(self, folder: Path) -> None:
        self.folder, self.processes = folder, Processes(folder)
        self.port_file, self.password_file = folder / "port", folder / "password"

    def start(self) -> None:
        """Prints the URL of an empty database, for an account that may do anything."""
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not self.password_file.exists():
            self.install()
        if not self.processes.pid("mariadbd"):
            self.processes.spawn("mariadbd", ["mariadbd", "--no-defaults", *self.options()])
        self.processes.wait_until(self.answers, ["mariadbd"])
        password, port = self.password_file.read_text(), self.port_file.read_text()
        print(f"mysql://{USER}:{password}@127.0.0.1:{port}/{DATABASE}?ssl-ca={self.folder / 'ca.pem'}")

    def run(self, *command: str) -> None:
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise SystemExit(f"{done.stdout}{done.stderr}{command[0]} failed")

    def install(self) -> None:
        account = f"--user={getpass.getuser()}"
        self.run("mariadb-install-db", "--no-defaults", "--force", "--skip-test-db", f"--datadir={self.data}", account)
        certify = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        self.run(*certify, "-subj", "/CN=es2 tests", "-keyout", "ca.key", "-out", "ca.pem")
        self.run(
            *certify,
            *[
                "-subj",
                "/CN=server",
                "-CA",
                "ca.pem",
                "-CAkey",
                "ca.key",
                "-keyout",
                "server.key",
                "-out",
                "server.pem",
            ],
            *["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"],
        )
        password = secrets.token_hex(12)
        (self.folder / "init.sql").write_text(
            f"CREATE DATABASE IF NOT EXISTS {DATABASE};\n"
            f"GRANT ALL ON *.* TO {USER}@'127.0.0.1' IDENTIFIED BY '{password}' WITH GRANT OPTION;\n"
        )
        self.port_file.write_text(str(free_ports("mariadb", 1)[0]))
        self.password_file.write_text(password)

    @property
    def data(self) -> Path:
        return self.folder / "data"

    def options(self) -> list[str]:
        files = {"init-file": "init.sql", "ssl-ca": "ca.pem", "ssl-cert": "server.pem", "ssl-key": "server.key"}
        return [
            *[f"--{option}={self.folder / name}" for option, name in files.items()],
            *[f"--datadir={self.data}", f"--user={getpass.getuser()}", "--pid-file=server.id"],
            # A socket's whole path may have only about a hundred bytes.
            *["--bind-address=127.0.0.1", f"--port={self.port_file.read_text()}", "--socket=socket"],
            *["--skip-name-resolve", "--log-bin=log", "--binlog-format=ROW", "--server-id=1"],
            *["--character-set-server=utf8mb4", "--max-allowed-packet=256M"],
            *["--innodb-buffer-pool-size=2G", "--innodb-log-file-size=512M"],
        ]

    def answers(self) -> bool:
        place = ["--host=127.0.0.1", f"--port={self.port_file.read_text()}", f"--user={USER}"]
        command = ["mariadb", "--no-defaults", *place, f"--password={self.password_file.read_text()}", "-e", "DO 1"]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
