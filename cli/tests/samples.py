"""Public sample data, cell by cell: csv-spectrum, and Sakila from its scripts and from a live MariaDB that ran them.

Usage: samples.py PATH_OF_ES2 FOLDER_OF_SAMPLES URL_OF_MARIADB
"""

import csv
import io
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

ES2, SAMPLES, URL = sys.argv[1], Path(sys.argv[2]), urlsplit(sys.argv[3])


def run(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, **options).stdout.decode()


def mariadb(statements):
    account = [f"--host={URL.hostname}", f"--port={URL.port}", f"--user={URL.username}", f"--password={URL.password}"]
    output = run("mariadb", "--no-defaults", *account, "--skip-column-names", input=statements)
    return [line.split("\t") for line in output.splitlines()]


def rows(db, table, columns=()):
    """Every value as the text that es2 prints."""
    lines = run(ES2, "scan", db, table, "--format", "jsonl", *(f"--columns={name}" for name in columns))
    return [json.loads(line, parse_int=str, parse_float=str) for line in lines.split("\n") if line]


def spectrum(scratch):
    files = sorted((SAMPLES / "csv-spectrum").glob("*.csv"))
    run(ES2, "import", scratch / "spectrum", *files)
    for file in files:
        expected = json.loads(file.with_suffix(".json").read_text())
        assert rows(scratch / "spectrum", file.stem) == expected, file
        assert list(csv.DictReader(io.StringIO(run(ES2, "scan", scratch / "spectrum", file.stem)))) == expected, file
    assert files


def printed(column, kind):
    """What makes MariaDB give a value as es2 prints it, in hex."""
    zone = "+00:00" if kind == "timestamp" else ""
    if kind in ("datetime", "timestamp"):
        return f"HEX(DATE_FORMAT(`{column}`, '%Y-%m-%dT%H:%i:%s{zone}'))"
    return f"HEX(LOWER(HEX(`{column}`)))" if kind == "blob" else f"HEX(CONCAT(`{column}`))"


def sakila(scratch):
    scripts = [next((SAMPLES / "sakila").glob(f"*{part}.sql")) for part in ("schema", "data")]
    utc = b"SET time_zone = '+00:00';\n"
    mariadb(utc + b"".join(script.read_bytes() for script in scripts))
    run(ES2, "import", scratch / "scripts", SAMPLES / "sakila")
    run(ES2, "import", scratch / "live", URL._replace(path="/sakila").geturl())
    tables = {}
    for table, column, kind in mariadb(
        b"""SELECT table_name, column_name, data_type FROM information_schema.columns NATURAL JOIN information_schema.tables
        WHERE table_schema = 'sakila' AND table_type = 'BASE TABLE' ORDER BY ordinal_position"""
    ):
        tables.setdefault(table, {})[column] = kind
    counts = {"scripts": 0, "live": 0}
    for table, columns in tables.items():
        query = f"SELECT {', '.join(printed(*column) for column in columns.items())} FROM sakila.`{table}`"
        cells = mariadb(utc + query.encode())
        expected = [[None if cell == "NULL" else bytes.fromhex(cell).decode() for cell in row] for row in cells]
        # Only a trigger fills this one, so the scripts have none of its rows.
        for db in ["live"] if table == "film_text" else counts:
            found = [list(row.values()) for row in rows(scratch / db, table, columns)]
            assert sorted(found, key=repr) == sorted(expected, key=repr), (db, table)
            counts[db] += len(found)
    assert counts == {"scripts": 46_273, "live": 47_273}, counts
    print(f"Sakila equals MariaDB's in every cell: {counts}")


with tempfile.TemporaryDirectory() as folder:
    spectrum(Path(folder))
    sakila(Path(folder))
