//! TPC-C's five transactions, in the same statements for every system. Those that need no answer of each other go in one round.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use es2::Value;
use fastrand::Rng;

use super::data::{CUSTOMERS, DISTRICTS, ITEMS, RUN_MICROS, last_name, skewed};
use super::links::{BEGIN, BEGIN_READING, COMMIT, Call, Conflict, Link, ROLLBACK};

macro_rules! call {
    ($text:expr $(, $parameter:expr)* $(,)?) => {
        ($text, vec![$(Value::from($parameter)),*])
    };
}

/// What the terminals of one database share.
#[derive(Default)]
pub struct Ledger {
    pub warehouses: i64,
    /// Those that were acknowledged.
    pub orders: AtomicI64,
    pub payments: AtomicI64,
    pub conflicts: AtomicI64,
    seconds: AtomicI64,
}

impl Ledger {
    pub fn new(warehouses: i64) -> Self {
        Self { warehouses, ..Self::default() }
    }
}

pub struct Terminal<'a> {
    link: &'a mut dyn Link,
    ledger: &'a Ledger,
    random: Rng,
    w: i64,
    now: Value,
    /// How long the round with the last transaction's commit took, if that wrote.
    commit_time: Option<Duration>,
}

fn number(rows: &[Vec<Value>], column: usize) -> Result<i64> {
    // A sum is a decimal.
    let read = |value: &Value| value.as_i64().or_else(|| value.to_string().parse().ok());
    rows.first().and_then(|row| read(&row[column])).context("a row is missing")
}

fn text(rows: &[Vec<Value>], column: usize) -> Result<&str> {
    rows.first().and_then(|row| row[column].as_str()).context("a row is missing")
}

impl<'a> Terminal<'a> {
    /// The terminals are dealt to the warehouses in turn.
    pub fn new(link: &'a mut dyn Link, ledger: &'a Ledger, number: usize) -> Self {
        let w = number as i64 % ledger.warehouses + 1;
        Self { link, ledger, random: Rng::new(), w, now: Value::Null, commit_time: None }
    }

    /// Runs one transaction of the mix to its end, with the same input again after a conflict. Gives its commit's time.
    pub fn transact(&mut self, terminals: usize) -> Result<Option<Duration>> {
        // So that few terminals still work on all the data.
        if (terminals as i64) < self.ledger.warehouses {
            self.w = self.random.i64(1..=self.ledger.warehouses);
        }
        let (seed, second) = (self.random.u64(..), self.ledger.seconds.fetch_add(1, Relaxed));
        self.now = Value::Timestamp(RUN_MICROS + second * 1_000_000);
        loop {
            self.random.seed(seed);
            let outcome = match self.random.u8(..100) {
                0..45 => self.new_order(),
                45..88 => self.payment(),
                88..92 => self.order_status(),
                92..96 => self.delivery(),
                _ => self.stock_level(),
            };
            match outcome {
                Err(error) if error.is::<Conflict>() => {
                    self.ledger.conflicts.fetch_add(1, Relaxed);
                    self.link.abandon()?;
                }
                outcome => return outcome.map(|()| self.commit_time.take()),
            }
        }
    }

    fn commit(&mut self, mut calls: Vec<Call>) -> Result<()> {
        let started = Instant::now();
        calls.push(call!(COMMIT));
        self.link.run(calls).map(|_| self.commit_time = Some(started.elapsed()))
    }

    /// Another warehouse in `percent` of the cases, if there is one.
    fn perhaps_remote(&mut self, percent: u8) -> i64 {
        let others = self.ledger.warehouses - 1;
        if others > 0 && self.random.u8(..100) < percent {
            (self.w + self.random.i64(0..others)) % self.ledger.warehouses + 1
        } else {
            self.w
        }
    }

    fn new_order(&mut self) -> Result<()> {
        let (w, d, c) = (self.w, self.random.i64(1..=DISTRICTS), skewed(&mut self.random, 1023, 1..=CUSTOMERS));
        let (count, is_mistaken, mut lines) = (self.random.usize(5..=15), self.random.u8(..100) == 0, Vec::new());
        while lines.len() < count {
            let line = (self.perhaps_remote(1), skewed(&mut self.random, 8191, 1..=ITEMS));
            lines.extend(Some(line).filter(|line| !lines.contains(line)));
        }
        // Those who lock rows then meet no deadlock.
        lines.sort_unstable();
        is_mistaken.then(|| lines[count - 1].1 = ITEMS + 1);
        let mut calls = vec![
            call!(BEGIN),
            call!("SELECT d_next_o_id, d_tax FROM district WHERE d_w_id = $1 AND d_id = $2 FOR UPDATE", w, d),
            call!("SELECT w_tax FROM warehouse WHERE w_id = $1", w),
            call!(
                "SELECT c_discount, c_last, c_credit FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3",
                w,
                d,
                c
            ),
        ];
        for &(supplier, item) in &lines {
            calls.push(call!("SELECT i_price, i_name, i_data FROM item WHERE i_id = $1", item));
            calls.push(call!(
                "SELECT s_quantity, s_dist_01, s_dist_02, s_dist_03, s_dist_04, s_dist_05, s_dist_06, s_dist_07, s_dist_08, \
                 s_dist_09, s_dist_10, s_data FROM stock WHERE s_w_id = $1 AND s_i_id = $2 FOR UPDATE",
                supplier,
                item
            ));
        }
        let found = self.link.run(calls)?;
        let (o, is_local) = (number(&found[1], 0)?, i64::from(lines.iter().all(|line| line.0 == w)));
        let mut calls = vec![
            call!("UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = $1 AND d_id = $2", w, d),
            call!(
                "INSERT INTO orders VALUES ($1, $2, $3, $4, $5, NULL, $6, $7)",
                w,
                d,
                o,
                c,
                &self.now,
                count as i64,
                is_local
            ),
            call!("INSERT INTO new_order VALUES ($1, $2, $3)", w, d, o),
        ];
        for ((&(supplier, item), found), line) in lines.iter().zip(found[4..].chunks(2)).zip(1_i64..) {
            if found[0].is_empty() && is_mistaken {
                calls.push(call!(ROLLBACK));
                return self.link.run(calls).map(drop);
            }
            let (quantity, price, stock) = (self.random.i64(1..=10), number(&found[0], 0)?, &found[1]);
            let left = number(stock, 0)? - quantity;
            calls.push(call!(
                "UPDATE stock SET s_quantity = $1, s_ytd = s_ytd + $2, s_order_cnt = s_order_cnt + 1, \
                 s_remote_cnt = s_remote_cnt + $3 WHERE s_w_id = $4 AND s_i_id = $5",
                if left >= 10 { left } else { left + 91 },
                quantity,
                i64::from(supplier != w),
                supplier,
                item
            ));
            let (amount, place) = (quantity * price, text(stock, d as usize)?);
            let insert = "INSERT INTO order_line VALUES ($1, $2, $3, $4, $5, $6, NULL, $7, $8, $9)";
            calls.push(call!(insert, w, d, o, line, item, supplier, quantity, amount, place));
        }
        self.commit(calls).map(|()| _ = self.ledger.orders.fetch_add(1, Relaxed))
    }

    /// Begins a transaction, and chooses a customer: by its number, or as the middle one of a name.
    fn begin_with_customer(&mut self, begin: &'static str, w: i64, d: i64) -> Result<(Vec<Call>, i64)> {
        if self.random.u8(..100) < 40 {
            return Ok((vec![call!(begin)], skewed(&mut self.random, 1023, 1..=CUSTOMERS)));
        }
        let select = "SELECT c_id FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_last = $3 ORDER BY c_first";
        let name = last_name(skewed(&mut self.random, 255, 0..=999));
        let named = &self.link.run(vec![call!(begin), call!(select, w, d, name)])?[1];
        Ok((Vec::new(), number(&named[named.len().saturating_sub(1) / 2..], 0)?))
    }

    fn payment(&mut self) -> Result<()> {
        let (w, d, amount) = (self.w, self.random.i64(1..=DISTRICTS), self.random.i64(100..=500_000));
        let home = self.perhaps_remote(15);
        let home_d = if home == w { d } else { self.random.i64(1..=DISTRICTS) };
        let (mut calls, c) = self.begin_with_customer(BEGIN, home, home_d)?;
        let start = calls.len();
        calls.extend([
            call!("SELECT w_name, w_street_1, w_street_2, w_city, w_state, w_zip FROM warehouse WHERE w_id = $1", w),
            call!("SELECT d_name, d_street_1, d_street_2, d_city, d_state, d_zip FROM district WHERE d_w_id = $1 AND d_id = $2", w, d),
            call!(
                "SELECT c_credit, c_data, c_first, c_middle, c_last, c_street_1, c_street_2, c_city, c_state, c_zip, c_phone, c_since, \
                 c_credit_lim, c_discount, c_balance FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3 FOR UPDATE",
                home,
                home_d,
                c
            ),
        ]);
        let found = &self.link.run(calls)?[start..];
        let memo = format!("{}    {}", text(&found[0], 0)?, text(&found[1], 0)?);
        let mut calls = vec![
            call!(
                "UPDATE customer SET c_balance = c_balance - $1, c_ytd_payment = c_ytd_payment + $1, c_payment_cnt = c_payment_cnt + 1 \
                 WHERE c_w_id = $2 AND c_d_id = $3 AND c_id = $4",
                amount,
                home,
                home_d,
                c
            ),
            call!(
                "INSERT INTO history VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
                home,
                home_d,
                c,
                w,
                d,
                &self.now,
                amount,
                memo
            ),
        ];
        if text(&found[2], 0)? == "BC" {
            let mut notes = format!("{c} {home_d} {home} {d} {w} {amount} {}", text(&found[2], 1)?);
            notes.truncate(500);
            let update = "UPDATE customer SET c_data = $1 WHERE c_w_id = $2 AND c_d_id = $3 AND c_id = $4";
            calls.push(call!(update, notes, home, home_d, c));
        }
        // The rows that most others want come last, so that those who lock them hold them for the least time.
        calls.push(call!("UPDATE district SET d_ytd = d_ytd + $1 WHERE d_w_id = $2 AND d_id = $3", amount, w, d));
        calls.push(call!("UPDATE warehouse SET w_ytd = w_ytd + $1 WHERE w_id = $2", amount, w));
        self.commit(calls).map(|()| _ = self.ledger.payments.fetch_add(1, Relaxed))
    }

    fn order_status(&mut self) -> Result<()> {
        let (w, d) = (self.w, self.random.i64(1..=DISTRICTS));
        let (mut calls, c) = self.begin_with_customer(BEGIN_READING, w, d)?;
        calls.extend([
            call!("SELECT c_balance, c_first, c_middle, c_last FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3", w, d, c),
            call!(
                "SELECT o_id, o_ol_cnt, o_entry_d, o_carrier_id FROM orders WHERE o_w_id = $1 AND o_d_id = $2 AND o_c_id = $3 \
                 ORDER BY o_id DESC LIMIT 1",
                w,
                d,
                c
            ),
        ]);
        let order = self.link.run(calls)?.pop().unwrap_or_default();
        let select = "SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line \
                      WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3";
        let found = self.link.run(vec![call!(select, w, d, number(&order, 0)?), call!(COMMIT)])?;
        ensure!(found[0].len() as i64 == number(&order, 1)?, "an order lacks lines");
        Ok(())
    }

    fn delivery(&mut self) -> Result<()> {
        let (w, carrier) = (self.w, self.random.i64(1..=10));
        let oldest =
            "SELECT no_o_id FROM new_order WHERE no_w_id = $1 AND no_d_id = $2 ORDER BY no_o_id LIMIT 1 FOR UPDATE";
        let found =
            self.link.run([call!(BEGIN)].into_iter().chain((1..=DISTRICTS).map(|d| call!(oldest, w, d))).collect())?;
        let due: Vec<_> = (1_i64..).zip(&found[1..]).filter_map(|(d, rows)| Some((d, number(rows, 0).ok()?))).collect();
        let deliver = |&(d, o): &(i64, i64)| {
            [
                call!("SELECT o_c_id FROM orders WHERE o_w_id = $1 AND o_d_id = $2 AND o_id = $3", w, d, o),
                call!(
                    "SELECT sum(ol_amount) FROM order_line WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3",
                    w,
                    d,
                    o
                ),
                call!("DELETE FROM new_order WHERE no_w_id = $1 AND no_d_id = $2 AND no_o_id = $3", w, d, o),
                call!(
                    "UPDATE orders SET o_carrier_id = $1 WHERE o_w_id = $2 AND o_d_id = $3 AND o_id = $4",
                    carrier,
                    w,
                    d,
                    o
                ),
                call!(
                    "UPDATE order_line SET ol_delivery_d = $1 WHERE ol_w_id = $2 AND ol_d_id = $3 AND ol_o_id = $4",
                    &self.now,
                    w,
                    d,
                    o
                ),
            ]
        };
        let found = self.link.run(due.iter().flat_map(deliver).collect())?;
        let charge = |(&(d, _), found): (&(i64, i64), &[Vec<_>])| {
            let update = "UPDATE customer SET c_balance = c_balance + $1, c_delivery_cnt = c_delivery_cnt + 1 \
                          WHERE c_w_id = $2 AND c_d_id = $3 AND c_id = $4";
            Ok(call!(update, number(&found[1], 0)?, w, d, number(&found[0], 0)?))
        };
        self.commit(due.iter().zip(found.chunks(5)).map(charge).collect::<Result<_>>()?)
    }

    fn stock_level(&mut self) -> Result<()> {
        let (w, d, threshold) = (self.w, self.random.i64(1..=DISTRICTS), self.random.i64(10..=20));
        let next = call!("SELECT d_next_o_id FROM district WHERE d_w_id = $1 AND d_id = $2", w, d);
        let next = number(&self.link.run(vec![call!(BEGIN_READING), next])?[1], 0)?;
        let count = "SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_i_id = ol_i_id \
                     WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id >= $3 AND ol_o_id < $4 AND s_w_id = $1 AND s_quantity < $5";
        number(&self.link.run(vec![call!(count, w, d, next - 20, next, threshold), call!(COMMIT)])?[0], 0).map(drop)
    }
}
