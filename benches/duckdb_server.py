"""DuckDB behind a socket, with a thread for each connection.

A request is a line of statements, each with its parameters as literals. Its answer is their rows, or null for a conflict.
"""

import contextlib
import json
import socket
import sys
import threading

import duckdb


def serve(client: socket.socket, peer: duckdb.DuckDBPyConnection) -> None:
    names: dict[str, str] = {}

    def run(text: str, parameters: str) -> object:
        if not parameters:
            return peer.execute(text.removesuffix(" READ ONLY")).fetchall()
        if text not in names:
            peer.execute(f"PREPARE s{len(names)} AS {text}")
            names[text] = f"s{len(names)}"
        return peer.execute(f"EXECUTE {names[text]}({parameters})").fetchall()

    with client, peer, client.makefile() as lines:
        for line in lines:
            try:
                answer = [run(*call) for call in json.loads(line)]
            # The loser of a race for a new key gets the second.
            except (duckdb.TransactionException, duckdb.ConstraintException):
                answer = None
                with contextlib.suppress(duckdb.TransactionException):
                    peer.execute("ROLLBACK")
            client.sendall(f"{json.dumps(answer, default=str)}\n".encode())


def main(database: str, path: str) -> None:
    peer = duckdb.connect(database)
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    listener.listen()
    print("ready", flush=True)
    while True:
        cursor = peer.cursor()
        cursor.execute("SET enable_progress_bar = false")
        threading.Thread(target=serve, args=(listener.accept()[0], cursor)).start()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
