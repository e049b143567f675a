"""The same statements in es2 and in DuckDB, on tables of several row groups: from segments, and then under writes."""

import json
import math
import subprocess
import sys
import tempfile
from decimal import Decimal

import duckdb

SETUP = """
CREATE TABLE shop (id INT PRIMARY KEY, name TEXT, region TEXT, rating DOUBLE PRECISION);
CREATE TABLE sale (basket BIGINT, line INT, shop INT, item BIGINT, count SMALLINT, price DECIMAL(9,2), day DATE,
    note TEXT, PRIMARY KEY (basket, line));
CREATE TABLE item (id BIGINT, kind TEXT, weight REAL, seen TIMESTAMP);
INSERT INTO shop SELECT n, 'Shop ' || n, nullif('r' || n % 7, 'r0'), n % 11 * 0.5 FROM generate_series(1, 300) AS s(n);
INSERT INTO sale SELECT (n - n % 5) * 3, n % 5, nullif(n * 31 % 331, 0), n * 7919 % 5003, n % 13 - 2,
    nullif(n * 37 % 9001, 9) * 0.01, DATE '2024-01-01' + CAST(n % 400 AS INT), 'the note of sale ' || n * 17 % 20011
    FROM generate_series(0, 139999) AS s(n);
INSERT INTO item SELECT n % 4900, 'k' || n % 9, n % 64 * 0.25, CAST(DATE '2024-03-01' + CAST(n % 90 AS INT) AS TIMESTAMP)
    FROM generate_series(0, 5200) AS s(n);
"""
WRITES = """
UPDATE sale SET price = price + 1, count = count + 1 WHERE item % 97 = 3;
DELETE FROM sale WHERE shop IN (SELECT id FROM shop WHERE region = 'r3' AND rating > 4) AND line < 2;
UPDATE shop SET rating = (SELECT count(*) FROM sale WHERE sale.shop = shop.id AND line = 1) WHERE id % 4 = 0;
UPDATE item SET kind = shop.region FROM shop WHERE shop.id = item.id;
INSERT INTO sale SELECT basket + 15, line, shop, item, 1, price, day, NULL FROM sale WHERE item < 9
    ON CONFLICT (basket, line) DO UPDATE SET price = coalesce(sale.price, 0) + excluded.price;
CREATE INDEX by_item ON sale (item);
DELETE FROM sale WHERE basket BETWEEN 3000 AND 3300;
"""
QUERIES = """
SELECT count(*), count(shop), sum(count), sum(item), avg(price), min(day), max(note), sum(price * count) FROM sale;
SELECT basket, sum(price), count(*), max(note), avg(count) FROM sale GROUP BY basket HAVING sum(price) > 430;
SELECT count(*), sum(n) FROM (SELECT count(*) FILTER (WHERE count > 3) AS n FROM sale WHERE line <> 2 GROUP BY basket) g;
SELECT line, count(DISTINCT shop), sum(DISTINCT price), avg(DISTINCT count) FROM sale GROUP BY line;
SELECT region, line, sum(price) FROM sale JOIN shop ON shop.id = sale.shop GROUP BY ROLLUP (region, line);
SELECT kind, region, sum(price * (1 - 0.05)) FROM sale, shop, item
    WHERE shop.id = sale.shop AND item.id = sale.item AND rating > 4 AND weight < 1 GROUP BY 1, 2;
SELECT s.id, s.name, count(item) FROM shop s LEFT JOIN sale ON shop = s.id AND day = '2024-02-29' GROUP BY s.id, s.name;
SELECT count(*), count(s.id), count(basket) FROM shop s FULL JOIN sale ON shop = s.id AND rating = 1;
SELECT count(*), count(s.id) FROM shop s RIGHT JOIN sale ON shop = s.id AND region = 'r1' WHERE line = 0;
SELECT count(*) FROM sale WHERE shop NOT IN (SELECT id FROM shop WHERE region IS NULL);
SELECT count(*) FROM shop WHERE id NOT IN (SELECT shop FROM sale WHERE item < 100);
SELECT id FROM shop WHERE rating = 0 OR EXISTS (SELECT 1 FROM sale WHERE shop = shop.id AND item = 77);
SELECT count(*) FROM sale a WHERE shop = 5 AND NOT EXISTS (SELECT 1 FROM sale b WHERE b.item = a.item AND b.price > a.price);
SELECT basket, line FROM sale a, shop WHERE shop.id = a.shop AND name = 'Shop 9'
    AND price > (SELECT 1.8 * avg(price) FROM sale WHERE item = a.item);
SELECT id, (SELECT count(*) FROM sale WHERE item = shop.id AND count = 0) FROM shop WHERE region = 'r2';
SELECT count(*) FROM shop a JOIN shop b ON a.region IS NOT DISTINCT FROM b.region WHERE a.id < 20;
SELECT count(*) FROM sale JOIN item ON item.seen = sale.day WHERE item.id = 7;
SELECT count(*) FROM sale JOIN shop ON shop.rating = sale.count AND shop.id + 1 = sale.shop;
SELECT DISTINCT s.id FROM shop s JOIN sale ON shop = s.id WHERE item < 3;
SELECT basket, line, note FROM sale WHERE note LIKE '%note%sale 1_7' AND note NOT LIKE '%10%' AND price <> 1;
SELECT count(*) FROM sale WHERE note LIKE 'the%of%11%1' OR note LIKE '%sale 7%7%' OR note LIKE '%\\_%';
SELECT count(*) FROM sale WHERE price BETWEEN 1.005 AND 2 AND count IN (1, 2.5, 3) AND day >= TIMESTAMP '2024-02-01 10:00:00';
SELECT count(*) FROM sale WHERE NOT (shop > 100 OR price < 50) AND count < line AND item NOT IN (1, 2, 3, 4, 5, 6);
SELECT basket, line FROM sale WHERE basket > 200000 ORDER BY basket, line LIMIT 7 OFFSET 3;
SELECT item FROM sale WHERE shop = 8 ORDER BY item DESC LIMIT 5;
SELECT basket, line, price FROM sale WHERE basket = 3000 OR basket = 45 AND line = 2;
SELECT shop, rank() OVER (PARTITION BY line ORDER BY price), avg(price) OVER (PARTITION BY line) FROM sale WHERE item = 5;
SELECT extract(year FROM day), extract(month FROM day), count(*) FROM sale WHERE line = 4 GROUP BY 1, 2;
SELECT item FROM sale WHERE shop = 1 INTERSECT SELECT id FROM item WHERE kind = 'k1' EXCEPT SELECT id FROM shop;
WITH big AS (SELECT shop, sum(price) AS total FROM sale GROUP BY shop) SELECT shop FROM big WHERE total = (SELECT max(total) FROM big);
"""


def statements(script):
    return [statement.strip() for statement in script.split(";") if statement.strip()]


def plain(value):
    if isinstance(value, (int, float, Decimal)):
        return float(value)
    return value.isoformat() if hasattr(value, "isoformat") else value


def ordered(rows):
    return sorted(([plain(value) for value in row] for row in rows), key=lambda row: [(it is None, it) for it in row])


def is_same(ours, theirs):
    both_numbers = isinstance(ours, float) and isinstance(theirs, float)
    return math.isclose(ours, theirs, rel_tol=1e-9) if both_numbers else ours == theirs


def main(es2):
    peer, faults = duckdb.connect(), []
    with tempfile.TemporaryDirectory() as folder:
        for script in (SETUP, WRITES):
            peer.execute(script)
            # One process, so that later queries find what earlier ones have cached.
            queries = "".join(f"{query}; SELECT 'end';" for query in statements(QUERIES))
            command = [es2, "sql", f"{folder}/db", "--format", "jsonl"]
            done = subprocess.run(command, input=script + queries, capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stderr
            answers = [[]]
            for line in done.stdout.splitlines():
                row = json.loads(line, object_pairs_hook=lambda pairs: [value for _, value in pairs])
                answers.append([]) if row == ["end"] else answers[-1].append(row)
            for query, rows in zip(statements(QUERIES), answers[:-1], strict=True):
                ours, theirs = ordered(rows), ordered(peer.execute(query).fetchall())
                if len(ours) != len(theirs) or not all(
                    all(map(is_same, a, b)) for a, b in zip(ours, theirs, strict=True)
                ):
                    faults.append(f"{query}\n  es2: {ours[:4]}\n  DuckDB: {theirs[:4]}")
    assert not faults, "\n".join(faults)
    print(f"{len(statements(QUERIES))} queries agree with DuckDB, before and after writes")


if __name__ == "__main__":
    main(sys.argv[1])
