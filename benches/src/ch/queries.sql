-- Q1
SELECT ol_number, sum(ol_quantity), sum(ol_amount), avg(ol_quantity), avg(ol_amount), count(*)
FROM order_line WHERE ol_delivery_d > '2007-01-02' GROUP BY ol_number ORDER BY ol_number;

-- Q2
WITH offer AS (
    SELECT s_i_id, s_quantity, su_suppkey, su_name, su_address, su_phone, su_comment, n_name
    FROM stock JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000 JOIN nation ON n_nationkey = su_nationkey
    JOIN region ON r_regionkey = n_regionkey WHERE r_name LIKE 'Europ%')
SELECT su_suppkey, su_name, n_name, i_id, i_name, su_address, su_phone, su_comment
FROM offer JOIN item ON i_id = s_i_id
JOIN (SELECT s_i_id AS m_i_id, min(s_quantity) AS m_quantity FROM offer GROUP BY s_i_id) AS lowest
    ON m_i_id = s_i_id AND m_quantity = s_quantity
WHERE i_data LIKE '%b' ORDER BY n_name, su_name, i_id;

-- Q3
SELECT o_id, o_w_id, o_d_id, sum(ol_amount) AS revenue, o_entry_d
FROM new_order JOIN orders ON o_w_id = no_w_id AND o_d_id = no_d_id AND o_id = no_o_id
JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
WHERE c_state LIKE 'A%' AND o_entry_d > '2007-01-02'
GROUP BY o_id, o_w_id, o_d_id, o_entry_d ORDER BY revenue DESC, o_entry_d;

-- Q4
SELECT o_ol_cnt, count(*) FROM orders
WHERE o_entry_d >= '2007-01-02' AND o_entry_d < '2012-01-02' AND EXISTS (
    SELECT 1 FROM order_line WHERE ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id AND ol_delivery_d >= o_entry_d)
GROUP BY o_ol_cnt ORDER BY o_ol_cnt;

-- Q5
SELECT n_name, sum(ol_amount) AS revenue
FROM orders JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
JOIN stock ON s_w_id = ol_w_id AND s_i_id = ol_i_id
JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000 AND su_nationkey = ascii(substr(c_state, 1, 1))
JOIN nation ON n_nationkey = su_nationkey JOIN region ON r_regionkey = n_regionkey
WHERE r_name = 'Europe' AND o_entry_d >= '2007-01-02' GROUP BY n_name ORDER BY revenue DESC;

-- Q6
SELECT sum(ol_amount) FROM order_line
WHERE ol_delivery_d >= '1999-01-01' AND ol_delivery_d < '2020-01-01' AND ol_quantity BETWEEN 1 AND 100000;

-- Q7
SELECT su_nationkey, substr(c_state, 1, 1) AS buyer, extract(year FROM o_entry_d) AS in_year, sum(ol_amount)
FROM orders JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
JOIN stock ON s_w_id = ol_supply_w_id AND s_i_id = ol_i_id JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN nation AS n1 ON n1.n_nationkey = su_nationkey JOIN nation AS n2 ON n2.n_nationkey = ascii(substr(c_state, 1, 1))
WHERE (n1.n_name = 'Germany' AND n2.n_name = 'Cambodia' OR n1.n_name = 'Cambodia' AND n2.n_name = 'Germany')
    AND ol_delivery_d BETWEEN '2007-01-02' AND '2012-01-02'
GROUP BY 1, 2, 3 ORDER BY 1, 2, 3;

-- Q8
SELECT extract(year FROM o_entry_d) AS in_year,
    CAST(sum(CASE WHEN n2.n_name = 'Germany' THEN ol_amount ELSE 0 END) AS DOUBLE PRECISION) / nullif(sum(ol_amount), 0)
FROM orders JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id JOIN item ON i_id = ol_i_id
JOIN stock ON s_w_id = ol_supply_w_id AND s_i_id = ol_i_id JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN nation AS n1 ON n1.n_nationkey = ascii(substr(c_state, 1, 1)) JOIN region ON r_regionkey = n1.n_regionkey
JOIN nation AS n2 ON n2.n_nationkey = su_nationkey
WHERE ol_i_id < 1000 AND r_name = 'Europe' AND o_entry_d BETWEEN '2007-01-02' AND '2012-01-02' AND i_data LIKE '%b'
GROUP BY 1 ORDER BY 1;

-- Q9
SELECT n_name, extract(year FROM o_entry_d) AS in_year, sum(ol_amount)
FROM orders JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id JOIN item ON i_id = ol_i_id
JOIN stock ON s_w_id = ol_supply_w_id AND s_i_id = ol_i_id JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN nation ON n_nationkey = su_nationkey
WHERE i_data LIKE '%BB' GROUP BY 1, 2 ORDER BY 1, 2 DESC;

-- Q10
SELECT c_id, c_last, sum(ol_amount) AS revenue, c_city, c_phone, n_name
FROM orders JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
JOIN nation ON n_nationkey = ascii(substr(c_state, 1, 1))
WHERE o_entry_d >= '2007-01-02' AND o_entry_d <= ol_delivery_d
GROUP BY c_id, c_last, c_city, c_phone, n_name ORDER BY revenue DESC, c_phone LIMIT 20;

-- Q11
WITH german AS (
    SELECT s_i_id, s_order_cnt FROM stock JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
    JOIN nation ON n_nationkey = su_nationkey WHERE n_name = 'Germany')
SELECT s_i_id, sum(s_order_cnt) AS ordered FROM german GROUP BY s_i_id
HAVING sum(s_order_cnt) > (SELECT sum(s_order_cnt) * 0.005 FROM german) ORDER BY ordered DESC;

-- Q12
SELECT o_ol_cnt, sum(CASE WHEN o_carrier_id IN (1, 2) THEN 1 ELSE 0 END),
    sum(CASE WHEN o_carrier_id NOT IN (1, 2) THEN 1 ELSE 0 END)
FROM orders JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
WHERE o_entry_d <= ol_delivery_d AND ol_delivery_d < '2020-01-01' GROUP BY o_ol_cnt ORDER BY o_ol_cnt;

-- Q13
SELECT placed, count(*) AS customers FROM (
    SELECT count(o_id) AS placed
    FROM customer LEFT JOIN orders ON o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id AND o_carrier_id > 8
    GROUP BY c_id) AS counted
GROUP BY placed ORDER BY customers DESC, placed DESC;

-- Q14
SELECT 100 * CAST(sum(CASE WHEN i_data LIKE 'PR%' THEN ol_amount ELSE 0 END) AS DOUBLE PRECISION) / (1 + sum(ol_amount))
FROM order_line JOIN item ON i_id = ol_i_id WHERE ol_delivery_d >= '2007-01-02' AND ol_delivery_d < '2020-01-02';

-- Q15
WITH revenue AS (
    SELECT s_w_id * s_i_id % 10000 AS seller, sum(ol_amount) AS total
    FROM order_line JOIN stock ON s_w_id = ol_supply_w_id AND s_i_id = ol_i_id WHERE ol_delivery_d >= '2007-01-02' GROUP BY 1)
SELECT su_suppkey, su_name, su_address, su_phone, total FROM supplier JOIN revenue ON seller = su_suppkey
WHERE total = (SELECT max(total) FROM revenue) ORDER BY su_suppkey;

-- Q16
SELECT i_name, substr(i_data, 1, 3) AS brand, i_price, count(DISTINCT s_w_id * s_i_id % 10000) AS sellers
FROM stock JOIN item ON i_id = s_i_id
WHERE i_data NOT LIKE 'zz%' AND s_w_id * s_i_id % 10000 NOT IN (SELECT su_suppkey FROM supplier WHERE su_comment LIKE '%bad%')
GROUP BY 1, 2, 3 ORDER BY sellers DESC;

-- Q17
SELECT sum(ol_amount) / 2.0 FROM order_line JOIN (
    SELECT i_id, avg(ol_quantity) AS usual FROM item JOIN order_line ON ol_i_id = i_id WHERE i_data LIKE '%b' GROUP BY i_id
) AS means ON i_id = ol_i_id WHERE ol_quantity < usual;

-- Q18
SELECT c_last, c_id, o_id, o_entry_d, o_ol_cnt, sum(ol_amount) AS total
FROM orders JOIN customer ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id
JOIN order_line ON ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id
GROUP BY o_id, o_w_id, o_d_id, c_id, c_last, o_entry_d, o_ol_cnt HAVING sum(ol_amount) > 20000
ORDER BY total DESC, o_entry_d, o_w_id, o_d_id LIMIT 100;

-- Q19
SELECT sum(ol_amount) FROM order_line JOIN item ON i_id = ol_i_id
WHERE ol_quantity BETWEEN 1 AND 10 AND i_price BETWEEN 100 AND 40000000 AND (
    i_data LIKE '%a' AND ol_w_id IN (1, 2, 3) OR i_data LIKE '%b' AND ol_w_id IN (1, 2, 4)
    OR i_data LIKE '%c' AND ol_w_id IN (1, 5, 3));

-- Q20
SELECT su_name, su_address FROM supplier JOIN nation ON n_nationkey = su_nationkey
WHERE n_name = 'Germany' AND su_suppkey IN (
    SELECT s_w_id * s_i_id % 10000 FROM stock JOIN order_line ON ol_i_id = s_i_id
    WHERE s_i_id IN (SELECT i_id FROM item WHERE i_data LIKE 'co%') AND ol_delivery_d > '2010-05-23 12:00:00'
    GROUP BY s_i_id, s_w_id, s_quantity HAVING 2 * s_quantity > sum(ol_quantity))
ORDER BY su_name;

-- Q21
SELECT su_name, count(*) AS waits
FROM orders JOIN order_line AS l1 ON l1.ol_w_id = o_w_id AND l1.ol_d_id = o_d_id AND l1.ol_o_id = o_id
JOIN stock ON s_w_id = l1.ol_w_id AND s_i_id = l1.ol_i_id JOIN supplier ON su_suppkey = s_w_id * s_i_id % 10000
JOIN nation ON n_nationkey = su_nationkey
WHERE n_name = 'Germany' AND l1.ol_delivery_d > o_entry_d AND NOT EXISTS (
    SELECT 1 FROM order_line AS l2
    WHERE l2.ol_w_id = l1.ol_w_id AND l2.ol_d_id = l1.ol_d_id AND l2.ol_o_id = l1.ol_o_id AND l2.ol_delivery_d > l1.ol_delivery_d)
GROUP BY su_name ORDER BY waits DESC, su_name;

-- Q22
SELECT substr(c_state, 1, 1) AS country, count(*), sum(c_balance) FROM customer
WHERE substr(c_phone, 1, 1) IN ('1', '2', '3', '4', '5', '6', '7') AND c_balance > (
    SELECT avg(c_balance) FROM customer WHERE c_balance > 0 AND substr(c_phone, 1, 1) IN ('1', '2', '3', '4', '5', '6', '7'))
    AND NOT EXISTS (SELECT 1 FROM orders WHERE o_w_id = c_w_id AND o_d_id = c_d_id AND o_c_id = c_id)
GROUP BY 1 ORDER BY 1;
