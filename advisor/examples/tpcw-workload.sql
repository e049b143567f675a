-- TPC-W's pages. A weight is roughly how often a request comes in 10,000 pages of its shopping mix.

-- name: purchase
-- weight: 120
BEGIN;
SELECT scl_i_id, scl_qty FROM shopping_cart_entry WHERE scl_sc_id = ?;
INSERT INTO orders VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?);
INSERT INTO cc_xacts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?);
INSERT INTO order_entry VALUES (?, ?, ?, ?, ?, ?);
UPDATE item SET i_stock = i_stock - ? WHERE i_id = ?;
UPDATE shopping_cart SET sc_time = ? WHERE sc_id = ?;
DELETE FROM shopping_cart_entry WHERE scl_sc_id = ?;
COMMIT;

-- name: do_cart
-- weight: 1160
BEGIN ATOMIC;
INSERT INTO shopping_cart_entry VALUES (?, ?, ?) ON CONFLICT (scl_sc_id, scl_i_id) DO UPDATE SET scl_qty = excluded.scl_qty;
UPDATE shopping_cart SET sc_time = ? WHERE sc_id = ?;
SELECT scl_qty, i_id, i_title, i_cost, i_srp, i_backing FROM shopping_cart_entry JOIN item ON i_id = scl_i_id WHERE scl_sc_id = ?;
COMMIT;

-- name: get_cart
-- weight: 380
BEGIN ATOMIC;
UPDATE shopping_cart SET sc_time = ? WHERE sc_id = ?;
SELECT scl_qty, i_id, i_title, i_cost, i_srp, i_backing FROM shopping_cart_entry JOIN item ON i_id = scl_i_id WHERE scl_sc_id = ?;
COMMIT;

-- name: create_cart
-- weight: 300
INSERT INTO shopping_cart VALUES (?, ?);

-- name: add_customer
-- weight: 52
BEGIN;
SELECT co_id FROM country WHERE co_name = ?;
INSERT INTO address VALUES (?, ?, ?, ?, ?, ?, ?);
INSERT INTO customer VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?);
COMMIT;

-- name: enter_address
-- weight: 6
BEGIN;
SELECT co_id FROM country WHERE co_name = ?;
SELECT addr_id FROM address WHERE addr_street1 = ? AND addr_zip = ? AND addr_co_id = ?;
INSERT INTO address VALUES (?, ?, ?, ?, ?, ?, ?);
COMMIT;

-- name: refresh_session
-- weight: 208
BEGIN;
UPDATE customer SET c_login = ?, c_expiration = ? WHERE c_id = ?;
COMMIT;

-- name: admin_confirm
-- weight: 9
BEGIN;
UPDATE item SET i_cost = ?, i_image = ?, i_thumbnail = ?, i_pub_date = ? WHERE i_id = ?;
COMMIT;

-- name: update_related
-- weight: 9
BEGIN;
UPDATE item SET i_related1 = ?, i_related2 = ?, i_related3 = ?, i_related4 = ?, i_related5 = ? WHERE i_id = ?;
COMMIT;

-- name: compute_related
-- weight: 9
SELECT other.ol_i_id FROM order_entry own JOIN order_entry other ON other.ol_o_id = own.ol_o_id
WHERE own.ol_i_id = ? AND own.ol_o_id > (SELECT max(o_id) - 10000 FROM orders)
GROUP BY other.ol_i_id ORDER BY sum(other.ol_qty) DESC LIMIT 5;

-- name: greeting
-- weight: 1600
SELECT c_fname, c_lname FROM customer WHERE c_id = ?;

-- name: promotions
-- weight: 7400
SELECT other.i_id, other.i_thumbnail FROM item own JOIN item other ON other.i_id = own.i_related1 WHERE own.i_id = ?;

-- name: new_products
-- weight: 500
SELECT i_id, i_title, a_fname, a_lname FROM item JOIN author ON a_id = i_a_id WHERE i_subject = ?
ORDER BY i_pub_date DESC LIMIT 50;

-- name: best_sellers
-- weight: 500
SELECT i_id, i_title, a_fname, a_lname FROM order_entry JOIN item ON i_id = ol_i_id JOIN author ON a_id = i_a_id
WHERE i_subject = ? AND ol_o_id > (SELECT max(o_id) - 3333 FROM orders)
GROUP BY i_id, i_title, a_fname, a_lname ORDER BY sum(ol_qty) DESC LIMIT 50;

-- name: product_detail
-- weight: 1700
SELECT i_title, a_fname, a_lname, i_pub_date, i_publisher, i_subject, i_desc, i_image, i_cost, i_srp, i_avail, i_isbn,
  i_page, i_backing, i_dimensions
FROM item JOIN author ON a_id = i_a_id WHERE i_id = ?;

-- name: admin_request
-- weight: 10
SELECT i_title, a_fname, a_lname, i_cost, i_image, i_thumbnail FROM item JOIN author ON a_id = i_a_id WHERE i_id = ?;

-- name: search_by_author
-- weight: 567
SELECT i_id, i_title, a_fname, a_lname FROM item JOIN author ON a_id = i_a_id WHERE a_lname LIKE ? ORDER BY i_title LIMIT 50;

-- name: search_by_title
-- weight: 567
SELECT i_id, i_title, a_fname, a_lname FROM item JOIN author ON a_id = i_a_id WHERE i_title LIKE ? ORDER BY i_title LIMIT 50;

-- name: search_by_subject
-- weight: 567
SELECT i_id, i_title, a_fname, a_lname FROM item JOIN author ON a_id = i_a_id WHERE i_subject = ? ORDER BY i_title LIMIT 50;

-- name: login
-- weight: 208
SELECT c_id, c_passwd, c_discount, c_fname, c_lname, c_phone, c_email, addr_street1, addr_street2, addr_city, addr_state,
  addr_zip, co_name
FROM customer JOIN address ON addr_id = c_addr_id JOIN country ON co_id = addr_co_id WHERE c_uname = ?;

-- name: latest_order
-- weight: 66
SELECT o_id FROM customer JOIN orders ON o_c_id = c_id WHERE c_uname = ? ORDER BY o_date DESC LIMIT 1;

-- name: order_display
-- weight: 66
SELECT o_date, o_total, o_status, cx_type, cx_auth_id, addr_street1, addr_city, co_name
FROM orders JOIN cc_xacts ON cx_o_id = o_id JOIN address ON addr_id = o_ship_addr_id JOIN country ON co_id = addr_co_id
WHERE o_id = ?;

-- name: order_lines
-- weight: 66
SELECT i_id, i_title, i_publisher, i_cost, ol_qty, ol_discount, ol_comments FROM order_entry JOIN item ON i_id = ol_i_id
WHERE ol_o_id = ?;
