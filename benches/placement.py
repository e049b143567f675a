"""The advisor's placement beside METIS's partitioning of the same traces. Usage: placement.py ES2 FOLDER"""

import json
import random
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

import pymetis  # type: ignore[import-untyped, import-not-found, unused-ignore]

Trace = list[list[int]]
METIS_SEEDS = 5


def warehouses(count: int, transactions: int) -> Trace:
    """TPC-C's mix. A tenth of the orders and 15% of the payments are remote, mostly with one of two suppliers."""
    order = random.sample(range(count), count)
    trace = []
    for _ in range(transactions):
        at, kind = random.randrange(count), random.random()
        is_remote = random.random() < (0.1 if kind < 0.45 else 0.15 if kind < 0.88 else 0)
        other = at // 3 * 3 + (at + random.choice([1, 2])) % 3 if random.random() < 0.8 else random.randrange(count)
        trace.append(sorted({order[at], order[other % count]}) if is_remote else [order[at]])
    return trace


def neighbours(side: int, transactions: int) -> Trace:
    """Partitions on a map, of which some are busier, and transactions among up to four that are near each other."""
    order, weights = random.sample(range(side**2), side**2), [random.lognormvariate(0, 0.7) for _ in range(side**2)]

    def near(at: int) -> int:
        return (at // side + random.randint(-2, 2)) % side * side + (at + random.randint(-2, 2)) % side

    homes = [*range(side**2), *random.choices(range(side**2), weights, k=transactions - side**2)]
    return [sorted({order[at], *(order[near(at)] for _ in range(random.randrange(4)))}) for at in homes]


def measure(trace: Trace, nodes: int, placement: Sequence[int]) -> tuple[float, float]:
    """The share of transactions that are distributed, and how far any node's load is from the mean."""
    loads = Counter(placement[partition] for partitions in trace for partition in partitions)
    mean = loads.total() / nodes
    distributed = sum(len({placement[partition] for partition in partitions}) > 1 for partitions in trace)
    return distributed / len(trace), max(abs(loads[node] / mean - 1) for node in range(nodes))


def by_metis(trace: Trace, nodes: int) -> Iterator[Sequence[int]]:
    """With several seeds and bounds. METIS bounds only the greatest load, so the tighter ones keep the least up."""
    loads = Counter(partition for partitions in trace for partition in partitions)
    edges: list[Counter[int]] = [Counter() for _ in loads]
    for partitions in trace:
        for a, b in combinations(partitions, 2):
            edges[a][b] += 12 // len(partitions)
            edges[b][a] += 12 // len(partitions)
    for seed in range(METIS_SEEDS):
        for slack in [30, 100]:
            yield pymetis.part_graph(
                nodes,
                adjacency=[list(own) for own in edges],
                vweights=[loads[partition] for partition in range(len(loads))],
                eweights=[weight for own in edges for weight in own.values()],
                recursive=False,
                options=pymetis.Options(seed=seed, ufactor=slack),
            )[1]


def compare(es2: str, file: Path, name: str, nodes: int, trace: Trace) -> None:
    file.write_text("".join(" ".join(map(str, partitions)) + "\n" for partitions in trace))
    started = time.monotonic()
    command = [es2, "advise", "placement", "--trace", str(file), "--nodes", str(nodes), "--format", "jsonl"]
    seats = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["placement"]
    seconds = time.monotonic() - started
    before, after = (measure(trace, nodes, [seat[side] - 1 for seat in seats]) for side in ["from", "to"])
    peer = min((measure(trace, nodes, it) for it in by_metis(trace, nodes)), key=lambda it: (it[1] > 0.1, it[0]))
    print(f"{name}, {nodes} nodes, {len(trace)} transactions: es2 takes {seconds:.2f} s")
    for label, (distributed, imbalance) in [("by range", before), ("es2", after), ("METIS, its best of 10", peer)]:
        print(f"  {label:24} {distributed:7.2%} distributed, loads within {imbalance:5.1%}")
    is_met = after[0] <= min(peer[0], before[0] / 2) and after[1] <= 0.1
    ratios = f"{after[0] / before[0]:.2f} of by range, {after[0] / peer[0]:.3f} of METIS"
    print(f"  {ratios}; target: at most 0.5 and 1, within 10%, {'met' if is_met else 'MISSED'}", flush=True)


if __name__ == "__main__":
    random.seed(1)
    arguments = sys.argv[1], Path(sys.argv[2]) / "trace"
    compare(*arguments, "15 warehouses", 5, warehouses(15, 50_000))
    compare(*arguments, "10,000 warehouses", 50, warehouses(10_000, 500_000))
    compare(*arguments, "256 neighbours", 5, neighbours(16, 20_000))
    compare(*arguments, "10,000 neighbours", 20, neighbours(100, 200_000))
