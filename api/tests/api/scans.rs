//! The forms in which a scan gives its rows.

use es2::arrow::array::AsArray;
use es2::arrow::datatypes::{DataType, Int64Type};
use es2::{Batch, Decimal, Key, Row, Schema, Type, col};
use serde::{Deserialize, Serialize};

use crate::{Scratch, line, refusal};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Status {
    Open,
    Paid,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    id: u64,
    status: Status,
    total: Decimal,
    placed: String,
    note: Option<String>,
    token: Vec<u8>,
}

fn order(id: u64) -> Order {
    let (status, total) =
        (if id.is_multiple_of(2) { Status::Open } else { Status::Paid }, Decimal::new(id as i128 * 150, 2).unwrap());
    Order {
        id,
        status,
        total,
        placed: "2024-02-29".into(),
        note: (id == 1).then(|| "rush".into()),
        token: vec![0, 255],
    }
}

/// Half of the orders are in a segment, and half in the write cache.
fn with_orders(count: u64) -> Scratch {
    let scratch = Scratch::new();
    let schema = Schema::new()
        .column("id", Type::BigInt)
        .column("status", Type::Text)
        .column("total", Type::Decimal { precision: 12, scale: 2 });
    scratch
        .db
        .create_table(
            "orders",
            schema.column("placed", Type::Date).column("note", Type::Text).column("token", Type::Binary).key(["id"]),
        )
        .unwrap();
    let put = |ids: std::ops::Range<u64>| {
        scratch.db.apply(ids.fold(Batch::new(), |it, id| it.put("orders", Row::from_serde(&order(id)).unwrap())))
    };
    put(0..count / 2).and_then(|_| scratch.db.compact()).and_then(|()| put(count / 2..count)).unwrap();
    scratch
}

#[test]
fn batches_rows_pairs_and_structs_hold_the_same() {
    let scratch = with_orders(4);
    let scan =
        |columns: &[&str]| scratch.db.scan("orders").columns(columns).filter(col("status").eq("Paid")).open().unwrap();
    let mut batches = scan(&["total", "id"]);
    assert_eq!(batches.schema().field(0).data_type(), &DataType::Decimal128(12, 2));
    assert_eq!(batches.next().unwrap().unwrap().column(1).as_primitive::<Int64Type>().values(), &[1]);
    assert_eq!(batches.next_rows().unwrap().unwrap().iter().map(line).collect::<Vec<_>>(), ["4.50|3"]);
    assert_eq!([batches.next(), batches.next()], [Ok(None), Ok(None)]);

    assert_eq!(scan(&["note", "id"]).next_pairs(), Ok(Some(vec![(Key::from(1_i64), Row::new().with("note", "rush"))])));
    assert_eq!(scan(&[]).next_structs(), Ok(Some(vec![order(1)])));
    assert_eq!(scan(&["total", "id"]).next_structs(), Ok(Some(vec![(1.5, 1_u8)])));
    refusal(scan(&["note"]).next_pairs(), &["\"id\""]);
    refusal(scan(&["total"]).next_structs::<(i64,)>(), &["\"total\"", "1.50"]);
    refusal(scratch.db.get("orders", 0, ["note"]).unwrap().unwrap().get::<String>("note"), &["Option"]);
    refusal(Row::from_serde(&std::collections::BTreeMap::from([("tags", ["a"])])), &["\"tags\""]);
}

#[test]
fn parts_share_a_snapshot_and_a_limit() {
    let scratch = with_orders(10_000);
    let count = |mut part: es2::blocking::Scan| {
        std::iter::from_fn(|| part.next().unwrap()).map(|batch| batch.num_rows()).sum::<usize>()
    };
    let [whole, limited] =
        [u64::MAX, 2600].map(|limit| scratch.db.scan("orders").limit(limit).open().unwrap().split(4).unwrap());
    assert_eq!(scratch.db.delete("orders", col("id").ge(1)), Ok(9999));
    scratch.db.discard_history().and_then(|()| scratch.db.compact()).unwrap();
    let in_threads = |parts: Vec<_>| {
        let threads: Vec<_> = parts.into_iter().map(|part| std::thread::spawn(move || count(part))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(in_threads(whole), [2500; 4]);
    assert_eq!(in_threads(limited).iter().sum::<usize>(), 2600);
}

#[test]
fn the_catalog_counts_rows_and_keeps_statistics() {
    let scratch = with_orders(10);
    scratch.db.delete("orders", 0).unwrap();
    assert_eq!(scratch.db.describe().unwrap().tables[0].rows, 9);
    scratch.db.compact().unwrap();
    let table = scratch.db.describe_table("orders").unwrap().tables.remove(0);
    let statistics: Vec<_> =
        table.columns.iter().map(|column| format!("{} {}..{}", column.nulls, column.min, column.max)).collect();
    assert_eq!(
        statistics,
        ["0 1..9", "0 Open..Paid", "0 1.50..13.50", "0 2024-02-29..2024-02-29", "8 rush..rush", "0 00ff..00ff"]
    );
    assert_eq!((table.rows, table.dead_rows, table.segments, table.write_cache_bytes), (9, 0, 1, 0));
}
