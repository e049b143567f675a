-- RUBiS's pages, with weights that are made up for a site on which bidding is lively.

-- name: register_user
-- weight: 110
BEGIN;
SELECT id FROM users WHERE nickname = ?;
SELECT id FROM regions WHERE name = ?;
INSERT INTO users VALUES (?, ?, ?, ?, ?, ?, 0, 0, ?, ?);
COMMIT;

-- name: store_comment
-- weight: 250
BEGIN;
INSERT INTO comments VALUES (?, ?, ?, ?, ?, ?, ?);
UPDATE users SET rating = rating + ? WHERE id = ?;
COMMIT;

-- name: register_item
-- weight: 60
BEGIN;
INSERT INTO items VALUES (?, ?, ?, ?, ?, ?, ?, 0, 0, ?, ?, ?, ?);
COMMIT;

-- name: store_bid
-- weight: 500
BEGIN;
INSERT INTO bids VALUES (?, ?, ?, ?, ?, ?, ?);
UPDATE items SET nb_of_bids = nb_of_bids + 1, max_bid = greatest(max_bid, ?) WHERE id = ?;
COMMIT;

-- name: store_buy_now
-- weight: 120
BEGIN;
SELECT quantity FROM items WHERE id = ?;
UPDATE items SET quantity = quantity - ?, end_date = ? WHERE id = ?;
INSERT INTO buy_now VALUES (?, ?, ?, ?, ?);
COMMIT;

-- name: browse_categories
-- weight: 900
SELECT id, name FROM categories;

-- name: browse_regions
-- weight: 300
SELECT id, name FROM regions;

-- name: search_by_category
-- weight: 1500
SELECT id, name, initial_price, max_bid, nb_of_bids, end_date FROM items WHERE category = ? AND end_date >= ?
ORDER BY end_date LIMIT 25 OFFSET ?;

-- name: search_by_region
-- weight: 600
SELECT items.id, items.name, max_bid, nb_of_bids, end_date FROM items JOIN users ON users.id = seller
WHERE category = ? AND region = ? AND end_date >= ? ORDER BY end_date LIMIT 25 OFFSET ?;

-- name: view_item
-- weight: 1400
SELECT items.*, nickname FROM items JOIN users ON users.id = seller WHERE items.id = ?;

-- name: bid_history
-- weight: 150
SELECT nickname, bid, date FROM bids JOIN users ON users.id = user_id WHERE item_id = ? ORDER BY date DESC;

-- name: view_user
-- weight: 400
SELECT nickname, rating, creation_date FROM users WHERE id = ?;

-- name: view_comments
-- weight: 400
SELECT from_user_id, date, comment FROM comments WHERE to_user_id = ?;

-- name: authenticate
-- weight: 900
SELECT id FROM users WHERE nickname = ? AND password = ?;

-- name: my_bids
-- weight: 170
SELECT items.id, items.name, items.max_bid, bids.max_bid FROM bids JOIN items ON items.id = item_id WHERE user_id = ?;

-- name: my_purchases
-- weight: 170
SELECT item_id, qty, date FROM buy_now WHERE buyer_id = ? AND date > ?;
