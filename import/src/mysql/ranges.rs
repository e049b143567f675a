//! Reading one table of a live server, by ranges of its key.

use std::sync::{Arc, OnceLock};

use es2_storage::Refusal;
use es2_types::Result;
use mysql::Value;
use mysql::prelude::Queryable;

use super::fetched::{Fetched, Gatherer};
use super::live::Pool;
use super::quoted;
use super::table::{Column, Kind, Table};
use crate::block::{Adaptor, BLOCK_BYTES, BLOCK_CELLS, BLOCK_ROWS, Block, Cells, Chunk, Chunks, Head, Visit};

pub(super) struct LiveTable {
    pool: Arc<Pool>,
    table: Table,
    rows: u64,
    head: Head,
    /// The values of the key's first column at which ranges begin. Every pass must have the same.
    bounds: OnceLock<Vec<Value>>,
}

impl LiveTable {
    pub fn new(pool: Arc<Pool>, table: Table, rows: u64, head: Head) -> Self {
        Self { pool, table, rows, head, bounds: OnceLock::new() }
    }

    fn first_key(&self) -> Option<&Column> {
        Some(&self.table.columns[self.table.position(self.table.key.first()?)?])
    }

    fn find_bounds(&self, goal_bytes: usize) -> Result<Vec<Value>> {
        let ranges = self.head.size_bytes.div_ceil(goal_bytes as u64).min(self.rows).min(1 << 16);
        let Some(column) = self.first_key().filter(|_| ranges > 1) else { return Ok(Vec::new()) };
        let (key, table, mut bounds) = (quoted(&column.name), quoted(&self.table.name), Vec::new());
        if let Kind::Integer { .. } = column.kind {
            let ends = self.pool.query::<(Option<i128>, Option<i128>)>(
                &format!("SELECT MIN({key}), MAX({key}) FROM {table}"),
                Vec::new(),
            )?;
            let [(Some(least), Some(greatest))] = ends[..] else { return Ok(bounds) };
            // Keys that are spread thinly are seldom spread evenly.
            if greatest - least <= 16 * i128::from(self.rows) {
                let step = ((greatest - least) / i128::from(ranges) + 1) as usize;
                let bound = |it: i128| i64::try_from(it).map_or(Value::UInt(it as u64), Value::Int);
                return Ok((least..=greatest).step_by(step).skip(1).map(bound).collect());
            }
        }
        // Any other kind is not compared with a parameter just as it is sorted.
        if !matches!(
            column.kind,
            Kind::Integer { .. } | Kind::Text(_) | Kind::Binary { .. } | Kind::Date | Kind::DateTime(_)
        ) {
            return Ok(bounds);
        }
        let tail = format!("ORDER BY {key} LIMIT 1 OFFSET {}", self.rows / ranges);
        let mut next =
            self.pool.query::<Value>(&format!("SELECT {key} FROM {table} WHERE ? {tail}"), vec![true.into()])?;
        while let Some(bound) = next.pop().filter(|bound| bounds.last() != Some(bound)) {
            next = self.pool.query(
                &format!("SELECT {key} FROM {table} WHERE {key} > {} {tail}", self.parameter()),
                vec![self.bound(&bound)],
            )?;
            bounds.push(bound);
        }
        Ok(bounds)
    }

    /// Raw bytes would be taken for text.
    fn is_raw(&self) -> bool {
        self.first_key().is_some_and(|column| matches!(column.kind, Kind::Binary { .. }))
    }

    fn parameter(&self) -> &'static str {
        if self.is_raw() { "UNHEX(?)" } else { "?" }
    }

    fn bound(&self, value: &Value) -> Value {
        if let (Value::Bytes(bytes), true) = (value, self.is_raw()) { hex::encode(bytes).into() } else { value.clone() }
    }

    /// Reads the `nth` range. Its rows are numbered within it.
    fn read(&self, nth: usize, bounds: &[Value], visit: Visit<'_>) -> Result<(), Refusal> {
        let (table, key) = (&self.table, self.table.key.iter().map(|name| quoted(name)).collect::<Vec<_>>());
        let selected = |column: &Column| {
            if let Kind::Bit(_) = column.kind { format!("{} + 0", quoted(&column.name)) } else { quoted(&column.name) }
        };
        let mut query = format!(
            "SELECT {} FROM {} WHERE TRUE",
            table.columns.iter().map(selected).collect::<Vec<_>>().join(", "),
            quoted(&table.name)
        );
        let mut parameters = Vec::new();
        for (bound, comparison) in [(nth.checked_sub(1).map(|before| &bounds[before]), ">="), (bounds.get(nth), "<")] {
            query.extend(bound.map(|_| format!(" AND {} {comparison} {}", key[0], self.parameter())));
            parameters.extend(bound.map(|bound| self.bound(bound)));
        }
        query.extend((!key.is_empty() && table.is_transactional()).then(|| format!(" ORDER BY {}", key.join(", "))));
        let most_rows = BLOCK_ROWS.min(BLOCK_CELLS / table.columns.len());
        self.pool.with(|connection| {
            let (mut result, mut before) = (connection.exec_iter(&query, parameters)?, 0);
            loop {
                let (mut columns, mut rows, mut size_bytes) = (Gatherer::all(table, most_rows), 0, 0);
                while rows < most_rows
                    && size_bytes < BLOCK_BYTES
                    && let Some(row) = result.next().transpose()?
                {
                    for (index, column) in columns.iter_mut().enumerate() {
                        size_bytes += column.push(rows, row.as_ref(index).unwrap_or(&Value::NULL));
                    }
                    rows += 1;
                }
                let is_last = rows < most_rows && size_bytes < BLOCK_BYTES;
                let lines: Vec<_> = (before + 1..=before + rows as u64).collect();
                let numbers: Vec<_> = lines.iter().map(|line| (nth as u64) << 40 | line).collect();
                let size_bytes = rows * (self.head.size_bytes / self.rows.max(1)) as usize;
                let fetched = Fetched::new(columns).map_err(Refusal::from);
                match fetched.and_then(|it| {
                    visit(&Block {
                        cells: Cells::Typed(&it),
                        lines: &lines,
                        numbers: &numbers,
                        malformed: &[],
                        size_bytes,
                    })
                }) {
                    // Dropping it would read all the rest, and the connection is not needed again.
                    Err(refusal @ Refusal::Failed(_)) => {
                        std::mem::forget(result);
                        return Ok((Err(refusal), false));
                    }
                    outcome if is_last || outcome.is_err() => return Ok((outcome, true)),
                    _ => before += rows as u64,
                }
            }
        })?
    }
}

impl Adaptor for LiveTable {
    fn head(&self) -> &Head {
        &self.head
    }

    fn chunks(&self, goal_bytes: usize) -> Result<Chunks<'_>> {
        let found = if self.bounds.get().is_none() { self.find_bounds(goal_bytes)? } else { Vec::new() };
        let bounds = self.bounds.get_or_init(|| found);
        let mut ranges = 0..=bounds.len();
        Ok(Box::new(move |_| {
            Ok(ranges.next().map(|nth| Chunk::new(None, move |_, visit| self.read(nth, bounds, visit))))
        }))
    }
}
