-- 1
SELECT count(*) FROM warehouse JOIN (SELECT d_w_id, sum(d_ytd) AS total FROM district GROUP BY 1) AS d ON d_w_id = w_id
WHERE w_ytd <> total;

-- 2 and 3
SELECT count(*) FROM district
JOIN (SELECT o_w_id, o_d_id, max(o_id) AS newest FROM orders GROUP BY 1, 2) AS o ON o_w_id = d_w_id AND o_d_id = d_id
LEFT JOIN (SELECT no_w_id, no_d_id, min(no_o_id) AS low, max(no_o_id) AS high, count(*) AS waiting FROM new_order GROUP BY 1, 2) AS n
    ON no_w_id = d_w_id AND no_d_id = d_id
WHERE d_next_o_id - 1 <> newest OR newest <> high OR high - low + 1 <> waiting;

-- 4
SELECT (SELECT sum(o_ol_cnt) FROM orders) - (SELECT count(*) FROM order_line);

-- 5
SELECT count(*) FROM orders LEFT JOIN new_order ON no_w_id = o_w_id AND no_d_id = o_d_id AND no_o_id = o_id
WHERE (o_carrier_id IS NULL) = (no_o_id IS NULL);

-- 6 and 7
SELECT count(*) FROM orders
LEFT JOIN (SELECT ol_w_id, ol_d_id, ol_o_id, count(*) AS lines, count(ol_delivery_d) AS delivered FROM order_line GROUP BY 1, 2, 3) AS l
    ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
WHERE coalesce(lines, 0) <> o_ol_cnt OR delivered <> CASE WHEN o_carrier_id IS NULL THEN 0 ELSE lines END;

-- 8
SELECT count(*) FROM warehouse JOIN (SELECT h_w_id, sum(h_amount) AS total FROM history GROUP BY 1) AS h ON h_w_id = w_id
WHERE w_ytd <> total;

-- 9
SELECT count(*) FROM district
JOIN (SELECT h_w_id, h_d_id, sum(h_amount) AS total FROM history GROUP BY 1, 2) AS h ON h_w_id = d_w_id AND h_d_id = d_id
WHERE d_ytd <> total;

-- 10 and 12
SELECT count(*) FROM customer
JOIN (SELECT h_c_w_id, h_c_d_id, h_c_id, sum(h_amount) AS paid FROM history GROUP BY 1, 2, 3) AS h
    ON h_c_w_id = c_w_id AND h_c_d_id = c_d_id AND h_c_id = c_id
JOIN (
    SELECT o_w_id, o_d_id, o_c_id, sum(CASE WHEN ol_delivery_d IS NULL THEN 0 ELSE ol_amount END) AS bought
    FROM orders JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id GROUP BY 1, 2, 3) AS o
    ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id
WHERE c_balance <> bought - paid OR c_balance + c_ytd_payment <> bought;

-- 11, allowing for the deliveries since the load
SELECT (SELECT count(*) FROM orders) - (SELECT count(*) FROM new_order) - (SELECT 2100 * count(*) FROM district)
    - (SELECT sum(c_delivery_cnt) FROM customer);

-- of the stock, which TPC-C lacks
SELECT (SELECT sum(s_ytd) FROM stock) - (SELECT coalesce(sum(ol_quantity), 0) FROM order_line WHERE ol_o_id > 3000);
