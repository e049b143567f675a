"""The log, the metrics and the status page."""

import os
import urllib.error
from html.parser import HTMLParser

import psycopg
import pytest
from psycopg import sql
from serving import run, wait_until

NAMES = ["<script>document.title='ran'</script>", '"><img src=x onerror=alert(1)>', "a&amp;b\\n'"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def stocked(server, db):
    for name in NAMES:
        db.execute(sql.SQL("CREATE TABLE {} AS SELECT * FROM generate_series(1, 1234)").format(sql.Identifier(name)))
    return server


def test_the_status_page_shows_names_as_text(stocked, tmp_path):
    quiet = ["--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-proxy-server",
        f"--user-data-dir={tmp_path}/browser",
    ]
    # Its sandbox does not run as root.
    flags += ["--no-sandbox"] if os.getuid() == 0 else []
    page = Page(run("chromium", *flags, *quiet, "--dump-dom", f"http://127.0.0.1:{stocked.ports['http']}/"))
    assert {*NAMES, "1,234", "Write cache", "Compaction", "Epochs", "99th percentile"} <= set(page.texts)
    assert not {"script", "img", "form"} & page.tags
    with pytest.raises(urllib.error.HTTPError, match="403"):
        stocked.http("/", Host="elsewhere.example")


def test_metrics(stocked, db):
    assert [stocked.metric("table_rows", table=name) for name in NAMES] == [1234] * 3
    db.execute("SELECT 1")
    with pytest.raises(psycopg.Error):
        db.execute("SELECT * FROM missing")
    assert stocked.metric("errors_total", sqlstate="42P01") == 1
    assert stocked.metric("request_seconds_count", kind="select") == 2
    assert stocked.metric("connections", protocol="postgres") == 1


def test_slow_statements_are_logged_on_one_line_and_without_passwords(serve):
    server = serve("[log]\nslow_statement = '0s'")
    server.sql("SELECT 'one\nERROR two'; CREATE USER ann PASSWORD 'hidden word'")
    wait_until(lambda: server.log().count("slow statement") >= 2)
    assert r"one\nERROR two" in server.log() and "hidden word" not in server.log()
