"""Every command gives the same against a server as against a folder."""

import re
import subprocess

from serving import ES2, run

COMMANDS = [
    ["init", "DB", "--retention", "1h"],
    ["import", "DB", "people.csv", "--key", "id", "--dry-run"],
    ["import", "DB", "people.csv", "--key", "id"],
    ["import", "DB", "bad.csv", "--table", "people"],
    ["import", "DB", "bad.csv", "--table", "people", "--rejects", "rejects.csv"],
    ["import", "DB", "-", "--table", "piped"],
    ["import", "DB", "missing.csv"],
    ["put", "DB", "people", '{"id": 5, "name": "Eve", "born": "2001-02-03"}'],
    ["put", "DB", "people", '{"id": "x"}'],
    ["get", "DB", "people", "5"],
    ["get", "DB", "people", "99"],
    ["get", "DB", "peple", "1"],
    ["get", "DB", "people", "--where", "id < 3", "--columns", "name", "--format", "jsonl"],
    ["delete", "DB", "people", "1"],
    ["delete", "DB", "people", "--where", "id = 2"],
    ["alter", "DB", "people", "add-column", "score", "INTEGER"],
    [
        "sql",
        "DB",
        "CREATE INDEX ON people (name); BEGIN; UPDATE people SET score = id; SELECT sum(score) FROM people; COMMIT",
    ],
    ["sql", "DB", "BEGIN; DELETE FROM people; SELECT nothing"],
    ["sql", "DB", "CREATE MATERIALIZED VIEW total AS SELECT sum(score) FROM people; SELECT * FROM total"],
    ["compact", "DB", "--discard-history"],
    ["scan", "DB", "people", "--format", "table"],
    ["scan", "DB", "people", "--where", "name = 'Eve'", "--path", "index", "--count"],
    ["scan", "DB", "people", "--limit", "0"],
    ["export", "DB", "people", "out.csv"],
    ["import", "DB", "out.csv", "--table", "again"],
    ["sql", "DB", "DESCRIBE again"],
    ["check", "DB"],
    ["backup", "DB", "backup"],
    ["restore", "backup", "restored"],
    ["scan", "restored", "again"],
    ["check", "restored"],
    ["alter", "DB", "again", "drop"],
]


def transcript(db, folder):
    folder.mkdir()
    (folder / "people.csv").write_text("id,name,born\n1,Ann,1990-01-02\n2,Bob,\n3,Cy,1985-05-06\n")
    (folder / "bad.csv").write_text("id,name,born\n4,Di,never\n6,Flo,2000-01-01\n")
    for command in COMMANDS:
        arguments = [db if part == "DB" else part for part in command]
        done = subprocess.run(
            [ES2, *arguments], cwd=folder, input="a\n1\n", capture_output=True, text=True, check=False
        )
        # Times, rates and sizes differ from run to run.
        messages = re.sub(r"[\d.,]+ ?(\w*s|\w*B|files?|rows/s)\b", "#", done.stderr.replace(db, "DB"))
        yield command, done.returncode, done.stdout, messages
    yield [(folder / name).read_text() for name in ["out.csv", "rejects.csv"]]


def test_commands(server, tmp_path):
    embedded = list(transcript(str(tmp_path / "embedded"), tmp_path / "one"))
    for expected, served in zip(embedded, transcript(server.url(), tmp_path / "two"), strict=True):
        assert served == expected
    assert [it[0][0] for it in embedded[:-1] if it[1] != 0] == ["import", "import", "put", "get", "get", "sql"]
    assert "score" in run(ES2, "describe", server.url(), "people")
    server.kill()
    assert "cannot connect" in run(ES2, "describe", server.url(), fails=True)
