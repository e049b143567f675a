//! TPC-C's initial rows and CH-benCHmark's three tables, as CSV. Money is in cents, and rates in ten-thousandths.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use es2::Value;
use fastrand::Rng;

pub const DISTRICTS: i64 = 10;
pub const CUSTOMERS: i64 = 3000;
pub const ITEMS: i64 = 100_000;
const DELIVERED: i64 = 2100;
const HOUR_MICROS: i64 = 3_600_000_000;
/// 2007-01-03. The queries' dates take in the orders from then to those of the run.
const FIRST_ORDER_MICROS: i64 = 1_167_782_400_000_000;
/// 2010-06-01.
pub const RUN_MICROS: i64 = 1_275_350_400_000_000;

fn statements(start: &str) -> impl Iterator<Item = &'static str> {
    include_str!("schema.sql").split(';').map(str::trim).filter(move |it| it.starts_with(start))
}

pub fn indexes() -> impl Iterator<Item = &'static str> {
    statements("CREATE INDEX")
}

pub struct Table {
    pub name: &'static str,
    pub create: &'static str,
    pub csv: PathBuf,
}

/// TPC-C's NURand, which favours some values.
pub fn skewed(random: &mut Rng, mask: i64, range: RangeInclusive<i64>) -> i64 {
    const SHIFT: i64 = 123;
    ((random.i64(0..=mask) | random.i64(range.clone())) + SHIFT) % (range.end() - range.start() + 1) + range.start()
}

pub fn last_name(number: i64) -> String {
    const SYLLABLES: [&str; 10] = ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];
    [100, 10, 1].map(|place| SYLLABLES[(number / place % 10) as usize]).concat()
}

/// As SQL writes it.
pub fn time_text(micros: i64) -> String {
    Value::Timestamp(micros).to_string().replace('T', " ")
}

struct Writer<'a> {
    random: Rng,
    tables: &'a [Table],
    files: Vec<BufWriter<File>>,
}

impl Writer<'_> {
    fn row(&mut self, table: &str, fields: String) -> Result<()> {
        let at = self.tables.iter().position(|it| it.name == table).context("no such table")?;
        Ok(writeln!(self.files[at], "{fields}")?)
    }

    fn text(&mut self, length: RangeInclusive<usize>) -> String {
        (0..self.random.usize(length)).map(|_| self.random.alphanumeric()).collect()
    }

    fn digits(&mut self, length: usize) -> String {
        (0..length).map(|_| self.random.digit(10)).collect()
    }

    fn address(&mut self) -> String {
        let [first, second, city, state] = [10..=20, 10..=20, 10..=20, 2..=2].map(|length| self.text(length));
        format!("{first},{second},{city},{state},{}11111", self.digits(4))
    }

    fn brand(&mut self) -> String {
        let mut text = self.text(26..=50);
        if self.random.u8(..10) == 0 {
            let start = self.random.usize(..=text.len() - 8);
            text.replace_range(start..start + 8, "ORIGINAL");
        }
        text
    }

    fn shared(&mut self) -> Result<()> {
        for id in 1..=ITEMS {
            let (image, price) = (self.random.i64(1..=10_000), self.random.i64(100..=10_000));
            let (name, brand) = (self.text(14..=24), self.brand());
            self.row("item", format!("{id},{image},{name},{price},{brand}"))?;
        }
        for (key, name) in ["Africa", "America", "Asia", "Australia", "Europe"].iter().enumerate() {
            let comment = self.text(100..=152);
            self.row("region", format!("{key},{name},{comment}"))?;
        }
        // A customer's nation is the first character of its state.
        for key in (0..128_u8).filter(u8::is_ascii_alphanumeric) {
            let (name, region) = match key {
                b'G' => ("Germany".into(), 4),
                b'C' => ("Cambodia".into(), 2),
                _ => (format!("Nation {key}"), key % 5),
            };
            let comment = self.text(100..=152);
            self.row("nation", format!("{key},{name},{region},{comment}"))?;
        }
        for key in 0..10_000 {
            let (nation, balance) = (u32::from(self.random.alphanumeric()), self.random.i64(-99_999..=999_999));
            let (address, phone, comment) = (self.text(10..=40), self.digits(15), self.text(25..=100));
            self.row("supplier", format!("{key},Supplier {key:09},{address},{nation},{phone},{balance},{comment}"))?;
        }
        Ok(())
    }

    fn warehouse(&mut self, w: i64) -> Result<()> {
        let (name, address, tax) = (self.text(6..=10), self.address(), self.random.i64(0..=2000));
        self.row("warehouse", format!("{w},{name},{address},{tax},30000000"))?;
        for item in 1..=ITEMS {
            let (places, brand) = ([(); 10].map(|()| self.text(24..=24)).join(","), self.brand());
            let quantity = self.random.i64(10..=100);
            self.row("stock", format!("{w},{item},{quantity},{places},0,0,0,{brand}"))?;
        }
        for d in 1..=DISTRICTS {
            let (name, address, tax) = (self.text(6..=10), self.address(), self.random.i64(0..=2000));
            self.row("district", format!("{w},{d},{name},{address},{tax},3000000,{}", CUSTOMERS + 1))?;
            (1..=CUSTOMERS).try_for_each(|c| self.customer(w, d, c))?;
            let mut buyers: Vec<_> = (1..=CUSTOMERS).collect();
            self.random.shuffle(&mut buyers);
            (1..).zip(buyers).try_for_each(|(o, c)| self.order(w, d, o, c))?;
        }
        Ok(())
    }

    fn customer(&mut self, w: i64, d: i64, c: i64) -> Result<()> {
        let last = last_name(if c <= 1000 { c - 1 } else { skewed(&mut self.random, 255, 0..=999) });
        let (first, address, phone) = (self.text(8..=16), self.address(), self.digits(16));
        let (credit, discount) = (if self.random.u8(..10) == 0 { "BC" } else { "GC" }, self.random.i64(0..=5000));
        let (since, notes, memo) = (time_text(FIRST_ORDER_MICROS), self.text(300..=500), self.text(12..=24));
        let account = format!("{credit},5000000,{discount},-1000,1000,1,0");
        self.row("customer", format!("{w},{d},{c},{first},OE,{last},{address},{phone},{since},{account},{notes}"))?;
        self.row("history", format!("{w},{d},{c},{w},{d},{since},1000,{memo}"))
    }

    fn order(&mut self, w: i64, d: i64, o: i64, c: i64) -> Result<()> {
        let (entered, lines, is_new) =
            (FIRST_ORDER_MICROS + 8 * HOUR_MICROS * o, self.random.i64(5..=15), o > DELIVERED);
        let (carrier, delivered) = match is_new {
            true => Default::default(),
            false => (self.random.i64(1..=10).to_string(), time_text(entered + 24 * HOUR_MICROS)),
        };
        self.row("orders", format!("{w},{d},{o},{c},{},{carrier},{lines},1", time_text(entered)))?;
        is_new.then(|| self.row("new_order", format!("{w},{d},{o}"))).transpose()?;
        for line in 1..=lines {
            let (item, amount) = (self.random.i64(1..=ITEMS), if is_new { self.random.i64(1..=999_999) } else { 0 });
            let place = self.text(24..=24);
            self.row("order_line", format!("{w},{d},{o},{line},{item},{w},{delivered},5,{amount},{place}"))?;
        }
        Ok(())
    }
}

/// Each file has a header, and nothing in quotes. An empty field is NULL.
pub fn generate(folder: &Path, warehouses: i64) -> Result<Vec<Table>> {
    let (mut tables, mut files) = (Vec::new(), Vec::new());
    for create in statements("CREATE TABLE") {
        let (head, body) = create.split_once('(').context("a table has no columns")?;
        let name = head.trim_start_matches("CREATE TABLE").trim();
        let columns = body.split(',').filter_map(|it| it.split_whitespace().next()).take_while(|it| *it != "PRIMARY");
        let csv = folder.join(format!("{name}.csv"));
        let mut file = BufWriter::new(File::create(&csv)?);
        writeln!(file, "{}", columns.collect::<Vec<_>>().join(","))?;
        tables.push(Table { name, create, csv });
        files.push(file);
    }
    let mut writer = Writer { random: Rng::with_seed(1), tables: &tables, files };
    writer.shared()?;
    (1..=warehouses).try_for_each(|w| writer.warehouse(w))?;
    writer.files.iter_mut().try_for_each(Write::flush)?;
    Ok(tables)
}
