CREATE TABLE warehouse (
    w_id INT, w_name TEXT, w_street_1 TEXT, w_street_2 TEXT, w_city TEXT, w_state TEXT, w_zip TEXT, w_tax INT, w_ytd BIGINT,
    PRIMARY KEY (w_id));
CREATE TABLE district (
    d_w_id INT, d_id INT, d_name TEXT, d_street_1 TEXT, d_street_2 TEXT, d_city TEXT, d_state TEXT, d_zip TEXT, d_tax INT,
    d_ytd BIGINT, d_next_o_id INT,
    PRIMARY KEY (d_w_id, d_id));
CREATE TABLE customer (
    c_w_id INT, c_d_id INT, c_id INT, c_first TEXT, c_middle TEXT, c_last TEXT, c_street_1 TEXT, c_street_2 TEXT, c_city TEXT,
    c_state TEXT, c_zip TEXT, c_phone TEXT, c_since TIMESTAMP, c_credit TEXT, c_credit_lim BIGINT, c_discount INT,
    c_balance BIGINT, c_ytd_payment BIGINT, c_payment_cnt INT, c_delivery_cnt INT, c_data TEXT,
    PRIMARY KEY (c_w_id, c_d_id, c_id));
CREATE TABLE history (
    h_c_w_id INT, h_c_d_id INT, h_c_id INT, h_w_id INT, h_d_id INT, h_date TIMESTAMP, h_amount BIGINT, h_data TEXT);
CREATE TABLE orders (
    o_w_id INT, o_d_id INT, o_id INT, o_c_id INT, o_entry_d TIMESTAMP, o_carrier_id INT, o_ol_cnt INT, o_all_local INT,
    PRIMARY KEY (o_w_id, o_d_id, o_id));
CREATE TABLE new_order (no_w_id INT, no_d_id INT, no_o_id INT, PRIMARY KEY (no_w_id, no_d_id, no_o_id));
CREATE TABLE order_line (
    ol_w_id INT, ol_d_id INT, ol_o_id INT, ol_number INT, ol_i_id INT, ol_supply_w_id INT, ol_delivery_d TIMESTAMP,
    ol_quantity INT, ol_amount BIGINT, ol_dist_info TEXT,
    PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number));
CREATE TABLE item (i_id INT, i_im_id INT, i_name TEXT, i_price BIGINT, i_data TEXT, PRIMARY KEY (i_id));
CREATE TABLE stock (
    s_w_id INT, s_i_id INT, s_quantity INT, s_dist_01 TEXT, s_dist_02 TEXT, s_dist_03 TEXT, s_dist_04 TEXT, s_dist_05 TEXT,
    s_dist_06 TEXT, s_dist_07 TEXT, s_dist_08 TEXT, s_dist_09 TEXT, s_dist_10 TEXT, s_ytd INT, s_order_cnt INT,
    s_remote_cnt INT, s_data TEXT,
    PRIMARY KEY (s_w_id, s_i_id));
CREATE TABLE supplier (
    su_suppkey INT, su_name TEXT, su_address TEXT, su_nationkey INT, su_phone TEXT, su_acctbal BIGINT, su_comment TEXT,
    PRIMARY KEY (su_suppkey));
CREATE TABLE nation (n_nationkey INT, n_name TEXT, n_regionkey INT, n_comment TEXT, PRIMARY KEY (n_nationkey));
CREATE TABLE region (r_regionkey INT, r_name TEXT, r_comment TEXT, PRIMARY KEY (r_regionkey));
CREATE INDEX customer_name ON customer (c_w_id, c_d_id, c_last);
CREATE INDEX orders_customer ON orders (o_w_id, o_d_id, o_c_id);
