"""Spark with the Delta connector. It runs each line of standard input, and answers with seconds and rows."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

from pyspark.sql import SparkSession  # type: ignore[import-not-found, unused-ignore]


def session(jars: str) -> SparkSession:
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.extraClassPath": ":".join(map(str, Path(jars).glob("*.jar"))),
        "spark.driver.memory": "4g",
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.warehouse.dir": str(Path(tempfile.gettempdir(), "es2-spark")),
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": "4",
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    return SparkSession.builder.master("local[2]").config(map=dict(settings)).getOrCreate()


def main(jars: str) -> None:
    spark = session(jars)
    for line in sys.stdin:
        start = time.perf_counter()
        rows = spark.sql(json.loads(line)).collect()
        took = time.perf_counter() - start
        print(json.dumps([took, [[str(value) for value in row] for row in rows]]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
