"""Real nodes on loopback, with a real etcd, and a network between them that can be cut."""

import contextlib
import json
import os
import signal
import socket
import threading
from pathlib import Path

from serving import ES2, Server, run, wait_until


def sockets_of(pid):
    links = set()
    for descriptor in Path(f"/proc/{pid}/fd").glob("*"):
        with contextlib.suppress(OSError):
            links.add(os.readlink(descriptor))
    return links


def socket_at(port, peer_port):
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
    ends = (f"0100007F:{port:04X}", f"0100007F:{peer_port:04X}")
    return next((f"socket:[{row[9]}]" for row in rows if tuple(row[1:3]) == ends), None)


class Relay:
    """The way to one node, or with none to etcd. While a cut lasts, bytes wait, as they do in TCP."""

    def __init__(self, cluster, port):
        self.cluster, self.node, self.target = cluster, None, port
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self.connect, args=self.listener.accept(), daemon=True).start()

    def connect(self, near, address):
        name = socket_at(address[1], self.port)
        source = next((node for node in self.cluster.nodes if name in sockets_of(node.process.pid)), None)
        with contextlib.suppress(OSError), near, socket.create_connection(("127.0.0.1", self.target)) as far:
            threading.Thread(target=self.carry, args=[far, near, source], daemon=True).start()
            self.carry(near, far, source)

    def carry(self, origin, end, source):
        with contextlib.suppress(OSError):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := origin.recv(1 << 20):
                with self.cluster.mended:
                    self.cluster.mended.wait_for(lambda: {source, self.node} not in self.cluster.cuts)
                end.sendall(data)
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


class Cluster:
    def __init__(self, folder, etcd, store, relayed=False):
        self.folder, self.etcd, self.store, self.relayed = folder, etcd, store, relayed
        self.nodes, self.relays, self.cuts, self.mended = [], [], [], threading.Condition()
        if relayed:
            self.relays.append(Relay(self, int(etcd.rsplit(":", 1)[1])))
            self.etcd = f"http://127.0.0.1:{self.relays[0].port}"

    def add(self, settings="", config=""):
        folder = self.folder / f"node{len(self.nodes) + 1}"
        folder.mkdir(exist_ok=True)
        if self.relayed:
            with socket.create_server(("127.0.0.1", 0)) as probe:
                self.relays.append(Relay(self, probe.getsockname()[1]))
            settings += f"\npeer = '127.0.0.1:{self.relays[-1].target}'"
            settings += f"\nadvertise = '127.0.0.1:{self.relays[-1].port}'"
        node = Server(
            folder, f"{config}\n[cluster]\netcd = '{self.etcd}'\nstore = '{self.store}'\n{settings}", None, False
        )
        if self.relayed:
            self.relays[-1].node = node
        node.launch()
        self.nodes.append(node)
        node.await_ready()
        return node

    def grow_to(self, count, **options):
        while len(self.nodes) < count:
            self.add(**options)
        self.await_settled()
        return self.nodes

    def running(self):
        return [node for node in self.nodes if node.process.poll() is None]

    def status(self, *options, node=None):
        lines = run(ES2, "cluster", "status", (node or self.running()[0]).url(), *options, "--format", "jsonl")
        return [json.loads(line) for line in lines.splitlines()]

    def authority(self):
        return self.nodes[next(row["node"] for row in self.status() if row["timestamps"] == "authority") - 1]

    def await_settled(self):
        def is_settled():
            running = self.running()
            troubles = ["unavailable", "moving"] + ["short_of_backups"] * (len(running) > 1)
            return all(
                node.metric("cluster_nodes_up") == len(running)
                and not any(node.metric(f"cluster_{state}") for state in troubles)
                for node in running
            )

        wait_until(is_settled, pause=0.2)

    @contextlib.contextmanager
    def cut(self, node, others):
        """`None` among the others is etcd."""
        self.cuts = [{node, other} for other in others if other is not node]
        try:
            yield
        finally:
            with self.mended:
                self.cuts = []
                self.mended.notify_all()

    @contextlib.contextmanager
    def paused(self, node):
        node.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            node.process.send_signal(signal.SIGCONT)

    def end(self):
        for node in self.nodes:
            node.kill()
        for relay in self.relays:
            relay.listener.close()
        for node in self.nodes:
            assert "panicked" not in node.log(), node.log()
