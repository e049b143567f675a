"""A real `es2 serve` on loopback, and ways to reach it."""

import base64
import os
import re
import signal
import ssl
import subprocess
import time
import urllib.request

import grpc
import psycopg
from prometheus_client.parser import text_string_to_metric_families
from pyarrow import flight

ES2 = os.environ["ES2_TEST_BINARY"]
PASSWORD = "s3cret: é&/%"


def wait_until(condition, seconds=60, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return outcome


def run(*command, fails=False, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, check=False, **options)
    assert (done.returncode != 0) == fails, done.stdout + done.stderr
    return done.stderr if fails else done.stdout


def certify(folder):
    """Makes an authority in a folder, and a certificate of its for loopback."""
    request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    authority = ["-subj", "/CN=es2 tests", "-addext", "keyUsage=keyCertSign"]
    run(*request, *authority, "-keyout", "ca.key", "-out", "ca.pem", cwd=folder)
    own = ["-subj", "/CN=server", "-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    run(*request, *own, "-CA", "ca.pem", "-CAkey", "ca.key", "-keyout", "server.key", "-out", "server.pem", cwd=folder)
    return folder


def basic(user, password=PASSWORD):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


class Server:
    def __init__(self, folder, config="", certificates=None, starts=True):
        self.folder, self.db, self.log_file = folder, folder / "db", folder / "log"
        self.ca = certificates and certificates / "ca.pem"
        if certificates:
            config += f"\n[tls]\ncertificate = '{certificates}/server.pem'\nkey = '{certificates}/server.key'\n"
        (folder / "es2.toml").write_text(config)
        if starts:
            self.start()

    def start(self):
        self.launch()
        self.await_ready()

    def launch(self):
        ports = [part for flag in ["--listen", "--pg", "--http"] for part in [flag, "127.0.0.1:0"]]
        with self.log_file.open("w") as log:
            command = [ES2, "serve", self.db, "--config", self.folder / "es2.toml", *ports]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=log)

    def await_ready(self):
        wait_until(lambda: " ready" in self.log() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log()
        self.ports = {name: int(port) for name, port in re.findall(r'protocol="(\w+)" address=\S+:(\d+)', self.log())}

    def log(self):
        return self.log_file.read_text()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def conninfo(self, user="tester", password=PASSWORD):
        tls = {"sslmode": "verify-full", "sslrootcert": str(self.ca)} if self.ca else {"sslmode": "disable"}
        place = {"host": "127.0.0.1", "port": self.ports["postgres"], "dbname": "es2"}
        return psycopg.conninfo.make_conninfo(user=user, password=password, **place, **tls)

    def pg(self, user="tester", password=PASSWORD, autocommit=True, **options):
        return psycopg.connect(self.conninfo(user, password), autocommit=autocommit, **options)

    def sql(self, text, user="tester"):
        with self.pg(user) as db:
            cursor = db.execute(text)
            return cursor.fetchall() if cursor.description else None

    def url(self, user=None):
        return f"es2://{user + '@' if user else ''}127.0.0.1:{self.ports['grpc']}{f'?ca={self.ca}' if self.ca else ''}"

    def channel(self):
        address, options = f"127.0.0.1:{self.ports['grpc']}", [("grpc.use_local_subchannel_pool", 1)]
        if self.ca:
            return grpc.secure_channel(address, grpc.ssl_channel_credentials(self.ca.read_bytes()), options)
        return grpc.insecure_channel(address, options)

    def flight(self):
        if self.ca:
            return flight.connect(f"grpc+tls://127.0.0.1:{self.ports['grpc']}", tls_root_certs=self.ca.read_bytes())
        return flight.connect(f"grpc://127.0.0.1:{self.ports['grpc']}")

    def http(self, path, **headers):
        url = f"{'https' if self.ca else 'http'}://127.0.0.1:{self.ports['http']}{path}"
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.ca))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), tls)
        with opener.open(urllib.request.Request(url, headers=headers), timeout=60) as reply:
            return reply.read().decode()

    def metric(self, name, **labels):
        samples = (
            sample for family in text_string_to_metric_families(self.http("/metrics")) for sample in family.samples
        )
        return sum(it.value for it in samples if it.name == f"es2_{name}" and labels.items() <= it.labels.items())
