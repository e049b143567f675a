"""Types into the shell of `es2 sql` on a real terminal: several lines, completion, Ctrl-C and history."""

import os
import sys
import tempfile
import time

import pexpect


def start(es2, folder):
    environment = {**os.environ, "HOME": folder, "TERM": "xterm"}
    environment.pop("ES2_HISTORY", None)
    shell = pexpect.spawn(es2, ["sql", f"{folder}/db"], env=environment, encoding="utf-8", timeout=120)
    shell.expect_exact("es2> ")
    return shell


def enter(shell, keys, *expected):
    shell.send(keys)
    for text in expected:
        shell.expect_exact(text)


def main(es2):
    with tempfile.TemporaryDirectory() as folder:
        shell = start(es2, folder)
        enter(shell, "CREATE TABLE invoices (\r", "...> ")
        enter(shell, "amount INT); INSERT INTO invoices VALUES (4711);\r", "changed 1 row", "es2> ")
        enter(shell, "SELECT amo\t + 1 FROM inv\t;\r", "4712", "es2> ")
        enter(shell, "SELECT nothing;\r", "error: line 1, column 8", "es2> ")
        enter(shell, "DELETE FROM invoices\r", "...> ")
        enter(shell, "\x03", "es2> ")
        enter(shell, "SELECT max(n % 7) FROM generate_series(1, 1000000000000) AS s(n);\r", "s(n);")
        # It may not have begun when the first comes.
        while True:
            time.sleep(1)
            shell.sendintr()
            if shell.expect_exact(["the statement was cancelled", pexpect.TIMEOUT], timeout=5) == 0:
                break
        shell.expect_exact("es2> ")
        enter(shell, "SELECT amount * 2 FROM invoices;\r", "9422", "es2> ")
        enter(shell, "\x04")
        shell.expect(pexpect.EOF)
        assert shell.wait() == 0

        shell = start(es2, folder)
        enter(shell, "\x1b[A\r", "9422", "es2> ")
        enter(shell, "\\d invoices\r", "INTEGER", "es2> ")
        enter(shell, "\\q\r")
        shell.expect(pexpect.EOF)
        assert shell.wait() == 0
    print("the shell works")


if __name__ == "__main__":
    main(sys.argv[1])
