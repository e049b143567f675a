-- TPC-W's stock, divided among four shards so that a purchase stays in one partition, and so on one node.
-- A cart belongs to the shard of its number modulo 4, and each shard sells from its own share of every item.
--
--   es2 sql shop.db < split-stock.sql

CREATE TABLE carts (shard INTEGER, id BIGINT, is_paid BOOLEAN NOT NULL, PRIMARY KEY (shard, id))
  WITH (partition_by = 'hash(shard)', partitions = 16);
CREATE TABLE cart_entries (shard INTEGER, cart BIGINT, item INTEGER, quantity INTEGER, PRIMARY KEY (shard, cart, item))
  WITH (collocate_with = 'carts');
CREATE TABLE stock (shard INTEGER, item INTEGER, units INTEGER NOT NULL CHECK (units >= 0), PRIMARY KEY (shard, item))
  WITH (collocate_with = 'carts');

-- 40 units of each item.
INSERT INTO stock SELECT shard, item, 10 FROM generate_series(0, 3) AS s(shard), generate_series(1, 100) AS i(item);

-- Cart 6 is of shard 2. Every row of its purchase is there, and the CHECK fails it if that share runs out.
INSERT INTO carts VALUES (2, 6, false);
INSERT INTO cart_entries VALUES (2, 6, 17, 9), (2, 6, 42, 1);
BEGIN;
UPDATE carts SET is_paid = true WHERE shard = 2 AND id = 6;
UPDATE stock SET units = units - 9 WHERE shard = 2 AND item = 17;
UPDATE stock SET units = units - 1 WHERE shard = 2 AND item = 42;
COMMIT;

-- Only when a share runs low is what is left divided anew, in the one transaction that spans nodes.
UPDATE stock SET units = (left_over.units + stock.shard) / 4
FROM (SELECT CAST(sum(units) AS INTEGER) AS units FROM stock WHERE item = 17) AS left_over WHERE item = 17;

SELECT item, sum(units) AS units, min(units) AS least_share FROM stock WHERE item IN (17, 42) GROUP BY item ORDER BY item;
