//! Random tables, written in random ways, read back as they were. `ES2_SEEDS` sets how many.

use es2::{ALL, ErrorKind, ImportMode, Value, lit};
use fastrand::Rng;

use super::{gzip, named};
use crate::Scratch;

const PIECES: [&str; 16] =
    ["a", "é", "😀", " ", ",", ";", "'", "\"", "\\", "\n", "\r", "\0", "),(", "/*", "-- ", "NULL"];

fn seeds(usual: u64) -> impl Iterator<Item = Rng> {
    let count = std::env::var("ES2_SEEDS").map_or(usual, |count| count.parse().unwrap());
    (0..count).inspect(|seed| println!("seed {seed}")).map(Rng::with_seed)
}

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn text(random: &mut Rng) -> String {
    // A long one moves what follows across the ends of the reader's buffers.
    let padding = if random.u8(..40) == 0 { "x".repeat(random.usize(..300_000)) } else { String::new() };
    (0..random.usize(..6)).map(|_| pick(random, &PIECES)).collect::<String>() + &padding
}

fn rows(scratch: &Scratch, table: &str) -> Vec<Vec<Value>> {
    let mut rows: Vec<_> =
        scratch.db.get(table, lit(true), ALL).unwrap().into_iter().map(es2::Row::into_values).collect();
    rows.sort_by_key(|row| row[0].as_i64());
    rows
}

fn literal(random: &mut Rng, bytes: &[u8], has_escapes: bool) -> Vec<u8> {
    if random.u8(..6) == 0 {
        return format!("X'{}'", Value::from(bytes)).into();
    }
    let quote = *random.choice(b"'''\"").unwrap();
    let escaped = bytes.iter().flat_map(|&byte| match (byte, b"\0\n\r\x1a".iter().position(|&it| it == byte)) {
        (b'\\', _) if has_escapes => vec![b'\\', byte],
        _ if byte == quote => vec![if has_escapes && random.bool() { b'\\' } else { quote }, quote],
        (_, Some(at)) if has_escapes && random.bool() => vec![b'\\', b"0nrZ"[at]],
        _ => vec![byte],
    });
    [vec![quote], escaped.collect(), vec![quote]].concat()
}

/// A script, its rows, and where each of its statements ends.
fn script(random: &mut Rng) -> (Vec<u8>, Vec<Vec<Value>>, Vec<usize>) {
    let (has_escapes, mut rows) = (random.u8(..4) > 0, Vec::new());
    let modes = if has_escapes { "" } else { "NO_BACKSLASH_ESCAPES" };
    let mut script =
        format!("CREATE TABLE t (id bigint PRIMARY KEY, s longtext, b longblob, x double);SET sql_mode='{modes}';")
            .into_bytes();
    let mut ends = vec![script.iter().position(|&byte| byte == b';').unwrap() + 1, script.len()];
    let gap = |random: &mut Rng| pick(random, &["", "", "", "", " ", "\n", "\r\n", "/* ;'), */", " -- ;'\n", "#\"\n"]);
    for _ in 0..random.usize(1..5) {
        let mut order = [0, 1, 2, 3];
        let names = if random.bool() {
            String::new()
        } else {
            (random.shuffle(&mut order), format!("({})", order.map(|it| ["id", "`s`", "B", "x"][it]).join(","))).1
        };
        script.extend(
            format!("{} t {names} VALUES", pick(random, &["INSERT INTO", "insert ignore", "REPLACE INTO"])).bytes(),
        );
        for nth in 0..random.usize(1..6) {
            let bytes: Vec<_> = (0..random.usize(..6)).map(|_| *random.choice(b"\0\xff'\\\n\x1aa").unwrap()).collect();
            let float = f64::from(random.i32(..)) * 10_f64.powi(random.i32(-30..30));
            let mut row: Vec<Value> =
                vec![(rows.len() as i64 - 3).into(), text(random).into(), bytes.into(), float.into()];
            row[1..].iter_mut().filter(|_| random.u8(..5) == 0).for_each(|value| *value = Value::Null);
            script.extend(if nth == 0 { "(" } else { ",(" }.bytes());
            for (column, end) in order.into_iter().zip([",", ",", ",", ")"]) {
                script.extend(gap(random).bytes());
                script.extend(match &row[column] {
                    Value::Text(text) => literal(random, text.as_bytes(), has_escapes),
                    Value::Binary(bytes) => {
                        [pick(random, &["", "_binary "]).into(), literal(random, bytes, has_escapes)].concat()
                    }
                    other => other.to_string().into(),
                });
                script.extend([gap(random), end].concat().bytes());
            }
            rows.push(row);
        }
        script.push(b';');
        ends.push(script.len());
    }
    (script, rows, ends)
}

#[test]
fn any_script_reads_back_and_is_refused_if_cut_inside_a_statement() {
    let scratch = Scratch::new();
    for mut random in seeds(150) {
        let (script, expected, ends) = script(&mut random);
        scratch.db.import(named("a.sql", &script).mode(ImportMode::Replace)).unwrap();
        assert!(rows(&scratch, "t") == expected, "{}", script.escape_ascii());
        for end in (0..8).map(|_| random.usize(1..script.len())).filter(|end| !ends.contains(end)) {
            let outcome = scratch.db.import(named("a.sql", &script[..end]).dry_run(true));
            assert_eq!(
                outcome.err().map(|error| error.kind()),
                Some(ErrorKind::InvalidInput),
                "{}",
                script[..end].escape_ascii()
            );
        }
    }
}

#[test]
fn any_way_of_saving_a_table_reads_back() {
    let scratch = Scratch::new();
    for (nth, mut random) in seeds(150).enumerate() {
        let (delimiter, line_end) =
            (pick(&mut random, &[",", ";", "\t", "|"]), pick(&mut random, &["\n", "\r\n", "\r"]));
        let (mark, order, quotes_all) = (pick(&mut random, &[".", ","]), random.usize(..4), random.u8(..4) == 0);
        let line = |cells: [Option<String>; 4]| {
            let is_bare =
                |cell: &String| !quotes_all && !cell.is_empty() && !cell.contains([',', ';', '"', '\r', '\n']);
            let cell = |cell: String| if is_bare(&cell) { cell } else { format!("\"{}\"", cell.replace('"', "\"\"")) };
            cells.map(|it| it.map(cell).unwrap_or_default()).join(delimiter) + line_end
        };
        let mut file = pick(&mut random, &["", "", "Stock report\n", "Stock\nof May\n\n"]).replace('\n', line_end);
        file += &line(["id", "name", "price", "day"].map(|name| Some(name.into())));
        let mut expected = Vec::new();
        for id in 0..random.i64(2..12) {
            // The first row shows the order of dates, and that the names are text.
            let (name, day) = if id == 0 {
                (Some("x".into()), 28)
            } else {
                (random.bool().then(|| text(&mut random)), random.u8(1..29))
            };
            let (price, month) = (format!("{}.{:02}", random.i32(..), random.u8(..100)), random.u8(1..13));
            let iso = format!("2024-{month:02}-{day:02}");
            let spelled = [
                iso.clone(),
                format!("{day}/{month}/2024"),
                format!("{month:02}/{day:02}/2024"),
                format!("{day:02}.{month:02}.2024"),
            ];
            file += &line([
                Some(id.to_string()),
                name.clone(),
                Some(price.replace('.', mark)),
                Some(spelled[order].clone()),
            ]);
            file +=
                &if random.u8(..8) == 0 { delimiter.repeat(3 * random.usize(..2)) + line_end } else { String::new() };
            expected.push(
                [id.into(), name.into(), price.into(), iso.into()]
                    .map(|value: Value| (value.is_null(), value.to_string()))
                    .to_vec(),
            );
        }
        let bytes = match random.u8(..4) {
            0 => format!("\u{feff}{file}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
            1 => gzip(format!("\u{feff}{file}").as_bytes()),
            _ => file.clone().into_bytes(),
        };
        let table = format!("t{nth}");
        scratch.db.import(named("a.csv", bytes).table(&table)).unwrap_or_else(|error| panic!("{error}: {file:?}"));
        let shown = |row: Vec<Value>| row.iter().map(|value| (value.is_null(), value.to_string())).collect::<Vec<_>>();
        assert!(rows(&scratch, &table).into_iter().map(shown).eq(expected), "{file:?}");
        scratch.db.drop_table(&table).unwrap();
    }
}
