"""A real HDFS on loopback: a NameNode and three DataNodes, each a process of its own."""

import json
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path
from xml.sax.saxutils import escape

from processes import Processes, free_ports

DATANODES = ["datanode1", "datanode2", "datanode3"]
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
HDFS = "org.apache.hadoop.hdfs"
LOGGING = """log4j.rootLogger=WARN,out
log4j.logger.org.apache.hadoop.util.NativeCodeLoader=ERROR
log4j.appender.out=org.apache.log4j.ConsoleAppender
log4j.appender.out.target=System.err
log4j.appender.out.layout=org.apache.log4j.PatternLayout
log4j.appender.out.layout.ConversionPattern=%d %p %c: %m%n
"""


class Hdfs:
    def __init__(self, folder: Path, downloads: Path) -> None:
        self.folder, self.jars, self.conf = folder, downloads / "hadoop", folder / "conf"
        self.processes = Processes(folder)

    def start(self) -> None:
        """Starts the processes that are not running, and waits until files can be written."""
        self.fetch_jars()
        if not (self.folder / "name/current").exists():
            self.configure()
            subprocess.run(self.java(f"{HDFS}.server.namenode.NameNode", "-format"), stdout=sys.stderr, check=True)
        if not self.processes.pid("namenode"):
            self.processes.spawn("namenode", self.java(f"{HDFS}.server.namenode.NameNode"))
        for name in DATANODES:
            if not self.processes.pid(name):
                own = f"-Ddfs.datanode.data.dir={(self.folder / name).as_uri()}"
                self.processes.spawn(name, self.java(f"{HDFS}.server.datanode.DataNode", own))
        self.processes.wait_until(self.is_ready, ["namenode", *DATANODES])
        print(f"hdfs://127.0.0.1:{self.ports()[0]}")

    def run(self, arguments: list[str]) -> int:
        """Runs Hadoop's own `fsck` or `dfs`."""
        main = {"fsck": f"{HDFS}.tools.DFSck", "dfs": "org.apache.hadoop.fs.FsShell"}[arguments[0]]
        return subprocess.run(self.java(main, *arguments[1:]), check=False).returncode

    def fetch_jars(self) -> None:
        pom, fetched = Path(__file__).with_name("pom.xml"), self.jars / "pom.xml"
        if not fetched.exists() or fetched.read_text() != pom.read_text():
            shutil.rmtree(self.jars, ignore_errors=True)
            options = ["--quiet", "--batch-mode", "-DincludeScope=runtime", f"-DoutputDirectory={self.jars}"]
            subprocess.run(["mvn", "--file", str(pom), *options, COPY_JARS], stdout=sys.stderr, check=True)
            shutil.copy(pom, fetched)

    def ports(self) -> list[int]:
        return [int(port) for port in (self.folder / "ports").read_text().split()]

    def configure(self) -> None:
        rpc_port, web_port = free_ports("hdfs", 2)
        # The jars lack the web pages, and the servers start only if their folders exist.
        for pages in ["hdfs", "datanode", "static"]:
            (self.conf / "webapps" / pages).mkdir(parents=True, exist_ok=True)
        (self.folder / "ports").write_text(f"{rpc_port} {web_port}")
        settings = {
            "fs.defaultFS": f"hdfs://127.0.0.1:{rpc_port}",
            "hadoop.tmp.dir": str(self.folder / "tmp"),
            "dfs.namenode.name.dir": (self.folder / "name").as_uri(),
            "dfs.namenode.http-address": f"127.0.0.1:{web_port}",
            "dfs.datanode.hostname": "127.0.0.1",
            "dfs.datanode.address": "127.0.0.1:0",
            "dfs.datanode.ipc.address": "127.0.0.1:0",
            "dfs.datanode.http.address": "127.0.0.1:0",
            # A dead DataNode is noticed in 11 seconds, and a NameNode that restarts is soon writable.
            "dfs.heartbeat.interval": "1",
            "dfs.namenode.heartbeat.recheck-interval": "500",
            "dfs.namenode.safemode.extension": "0",
            # Small enough for tests to have files of several blocks.
            "dfs.blocksize": "16m",
        }
        properties = "".join(
            f"  <property><name>{name}</name><value>{escape(value)}</value></property>\n"
            for name, value in settings.items()
        )
        for file in ["core-site.xml", "hdfs-site.xml"]:
            (self.conf / file).write_text(f"<configuration>\n{properties}</configuration>\n")
        (self.conf / "log4j.properties").write_text(LOGGING)

    def java(self, main: str, *arguments: str) -> list[str]:
        options = ["-Xmx512m", "-XX:+UseSerialGC", "-Djava.net.preferIPv4Stack=true"]
        return ["java", *options, "-cp", f"{self.conf}:{self.jars}/*", main, *arguments]

    def is_ready(self) -> bool:
        url = f"http://127.0.0.1:{self.ports()[1]}/jmx?qry=Hadoop:service=NameNode,name=NameNodeInfo"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=5) as reply:
            beans = json.load(reply)["beans"]
        if not beans or beans[0].get("Safemode") != "":
            return False
        # A DataNode that was just killed still counts as live.
        nodes = json.loads(beans[0]["LiveNodes"]).values()
        return bool(sum(node["lastContact"] <= 1 and node["capacity"] > 0 for node in nodes) >= len(DATANODES))
