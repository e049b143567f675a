-- The bookshop of TPC-W, with the shopping cart in two tables.

CREATE TABLE country (
  co_id INTEGER PRIMARY KEY, co_name VARCHAR(50), co_exchange DECIMAL(12,6), co_currency VARCHAR(18)
);
CREATE TABLE address (
  addr_id BIGINT PRIMARY KEY, addr_street1 VARCHAR(40), addr_street2 VARCHAR(40), addr_city VARCHAR(30),
  addr_state VARCHAR(20), addr_zip VARCHAR(10), addr_co_id INTEGER REFERENCES country
);
CREATE TABLE customer (
  c_id BIGINT PRIMARY KEY, c_uname VARCHAR(20) NOT NULL UNIQUE, c_passwd VARCHAR(20), c_fname VARCHAR(15),
  c_lname VARCHAR(15), c_addr_id BIGINT REFERENCES address, c_phone VARCHAR(16), c_email VARCHAR(50), c_since DATE,
  c_last_visit DATE, c_login TIMESTAMP, c_expiration TIMESTAMP, c_discount DECIMAL(3,2), c_balance DECIMAL(15,2),
  c_ytd_pmt DECIMAL(15,2), c_birthdate DATE, c_data VARCHAR(500)
);
CREATE TABLE author (
  a_id INTEGER PRIMARY KEY, a_fname VARCHAR(20), a_lname VARCHAR(20), a_mname VARCHAR(20), a_dob DATE, a_bio VARCHAR(500)
);
CREATE TABLE item (
  i_id INTEGER PRIMARY KEY, i_title VARCHAR(60), i_a_id INTEGER REFERENCES author, i_subject VARCHAR(60),
  i_publisher VARCHAR(60), i_srp DECIMAL(15,2), i_backing VARCHAR(15),
  i_isbn CHAR(13), i_page INTEGER, i_dimensions VARCHAR(25), i_desc VARCHAR(500), i_avail DATE,
  i_cost DECIMAL(15,2), i_pub_date DATE, i_image VARCHAR(40), i_thumbnail VARCHAR(40),
  i_related1 INTEGER, i_related2 INTEGER, i_related3 INTEGER, i_related4 INTEGER, i_related5 INTEGER,
  i_stock INTEGER
);
CREATE TABLE shopping_cart (
  sc_id BIGINT PRIMARY KEY, sc_time TIMESTAMP
);
CREATE TABLE shopping_cart_entry (
  scl_sc_id BIGINT REFERENCES shopping_cart, scl_i_id INTEGER REFERENCES item, scl_qty INTEGER,
  PRIMARY KEY (scl_sc_id, scl_i_id)
);
-- An order has the number of its cart.
CREATE TABLE orders (
  o_id BIGINT PRIMARY KEY REFERENCES shopping_cart, o_c_id BIGINT REFERENCES customer, o_date TIMESTAMP,
  o_sub_total DECIMAL(15,2), o_tax DECIMAL(15,2), o_total DECIMAL(15,2), o_ship_type VARCHAR(10), o_ship_date DATE,
  o_bill_addr_id BIGINT REFERENCES address, o_ship_addr_id BIGINT REFERENCES address, o_status VARCHAR(15)
);
CREATE TABLE order_entry (
  ol_o_id BIGINT REFERENCES orders, ol_id INTEGER, ol_i_id INTEGER REFERENCES item, ol_qty INTEGER,
  ol_discount DECIMAL(3,2), ol_comments VARCHAR(100), PRIMARY KEY (ol_o_id, ol_id)
);
CREATE TABLE cc_xacts (
  cx_o_id BIGINT PRIMARY KEY REFERENCES orders, cx_type VARCHAR(10), cx_num CHAR(16), cx_name VARCHAR(31),
  cx_expiry DATE, cx_auth_id CHAR(15), cx_xact_amt DECIMAL(15,2), cx_xact_date TIMESTAMP, cx_co_id INTEGER REFERENCES country
);
