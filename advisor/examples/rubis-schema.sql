-- The auction site RUBiS.

CREATE TABLE categories (id INTEGER PRIMARY KEY, name VARCHAR(50));
CREATE TABLE regions (id INTEGER PRIMARY KEY, name VARCHAR(25));
CREATE TABLE users (
  id BIGINT PRIMARY KEY, nickname VARCHAR(20) NOT NULL UNIQUE, firstname VARCHAR(20), lastname VARCHAR(20),
  password VARCHAR(20), email VARCHAR(50), rating INTEGER, balance DECIMAL(12,2), creation_date TIMESTAMP,
  region INTEGER REFERENCES regions
);
CREATE TABLE comments (
  id BIGINT, to_user_id BIGINT REFERENCES users, from_user_id BIGINT, item_id BIGINT, rating INTEGER, date TIMESTAMP,
  comment TEXT, PRIMARY KEY (to_user_id, id)
);
CREATE TABLE items (
  id BIGINT PRIMARY KEY, name VARCHAR(100), description TEXT, initial_price DECIMAL(12,2), quantity INTEGER,
  reserve_price DECIMAL(12,2), buy_now DECIMAL(12,2), nb_of_bids INTEGER, max_bid DECIMAL(12,2), start_date TIMESTAMP,
  end_date TIMESTAMP, seller BIGINT REFERENCES users, category INTEGER REFERENCES categories
);
CREATE TABLE bids (
  id BIGINT, item_id BIGINT REFERENCES items, user_id BIGINT REFERENCES users, qty INTEGER, bid DECIMAL(12,2),
  max_bid DECIMAL(12,2), date TIMESTAMP, PRIMARY KEY (item_id, id)
);
CREATE TABLE buy_now (
  id BIGINT, item_id BIGINT REFERENCES items, buyer_id BIGINT REFERENCES users, qty INTEGER, date TIMESTAMP,
  PRIMARY KEY (item_id, id)
);
