"""What `./dev start`, `stop`, `kill` and `hdfs` run. Data goes to $ES2_SERVICES, and downloads to $ES2_DOWNLOADS."""

import os
import shutil
import sys
from pathlib import Path

from etcd import Etcd
from hdfs import DATANODES, Hdfs
from mariadb import MariaDb
from postgres import Postgres
from s3 import S3

USAGE = "usage: ./dev start|stop SERVICE | kill etcd|namenode|datanode1..3 | hdfs fsck|dfs ARGUMENT..."


def main(arguments: list[str]) -> int:
    root = Path(os.environ["ES2_SERVICES"]).resolve()
    hdfs = Hdfs(root / "hdfs", Path(os.environ["ES2_DOWNLOADS"]).resolve())
    services: dict[str, Etcd | Hdfs | S3 | MariaDb | Postgres] = {
        "etcd": Etcd(root / "etcd"),
        "hdfs": hdfs,
        "s3": S3(root / "s3"),
        "mariadb": MariaDb(root / "mariadb"),
        "postgres": Postgres(root / "postgres"),
        "postgres-pair": Postgres(root / "postgres-pair", has_standby=True),
    }
    match arguments:
        case ["start", name] if name in services:
            services[name].start()
        case ["stop", name] if name in services:
            services[name].processes.kill_all()
            shutil.rmtree(services[name].folder, ignore_errors=True)
        case ["kill", name] if name in ["namenode", *DATANODES]:
            hdfs.processes.kill(name)
        case ["kill", "etcd"]:
            services["etcd"].processes.kill_all()
        case ["hdfs", "fsck" | "dfs", *_]:
            return hdfs.run(arguments[1:])
        case _:
            print(USAGE, file=sys.stderr)
            return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
