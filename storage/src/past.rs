//! The past by key, and a table as it was. Segments are searched by key only in the present, so both take a scan.

use std::collections::HashMap;
use std::sync::Arc;

use es2_types::column::ColumnView;
use es2_types::expr::{Predicate, exact_column};
use es2_types::key::{self, Keys};
use es2_types::{Expr, Result, Schema, Value, tuple};
use roaring::RoaringBitmap;

use crate::checkpoint::flush;
use crate::context::Context;
use crate::deletions::Deaths;
use crate::indexing::build_indexes;
use crate::members::Member;
use crate::{KeyBytes, Lookup, ScanSpec, Source, TableState, TableView, Timestamp, Tuple, WriteCache};

impl TableView {
    /// Gives `each` the key and the row of each of some rows in all the stored columns.
    fn each_row(&self, columns: &[arrow::array::ArrayRef], mut each: impl FnMut(&[u8], Tuple)) -> Result<()> {
        let keys = Keys::from_columns(self.def().key.iter().map(|&column| &columns[column]))?;
        let (views, mut row) = (columns.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?, Vec::new());
        for (at, key) in keys.iter().enumerate() {
            row.clear();
            views.iter().for_each(|view| tuple::encode(view.cell(at), &mut row));
            each(key, Tuple::from(&row[..]));
        }
        Ok(())
    }

    pub(crate) fn get_past(&self, key: &[u8]) -> Result<Lookup<Tuple>> {
        let def = self.def();
        // Under names of their own, since a hidden column has none that a condition could use.
        let stored = def.types.iter().enumerate().fold(Schema::new(), |all, (at, &ty)| all.column(at.to_string(), ty));
        let values = key::decode(key, &def.key.iter().map(|&column| def.types[column]).collect::<Vec<_>>())?;
        let is = |(column, value): (&usize, Value)| {
            let column = exact_column(column.to_string());
            if value.is_null() { column.is_null() } else { column.eq(value) }
        };
        let condition = def.key.iter().zip(values.into_values()).map(is).reduce(Expr::and);
        let predicate = condition.map(|it| Predicate::bind(&it, stored.columns())).transpose()?;
        let mut cursor = self.clone().scan(ScanSpec { columns: (0..def.types.len()).collect(), predicate })?;
        let mut found = Lookup::Absent;
        while let (Lookup::Absent, Some((_, columns))) = (&found, cursor.next_rows()?) {
            self.each_row(&columns, |own, row| {
                if own == key {
                    found = Lookup::Found(row);
                }
            })?;
        }
        Ok(found)
    }

    /// The positions of a segment whose rows it does not see, if it has no write cache.
    pub(crate) fn unseen(&self, segment: usize) -> Result<RoaringBitmap> {
        let (member, mut seen) = (self.member(segment), RoaringBitmap::new());
        if member.newest <= self.timestamp && segment < self.table.members.len() {
            return self.dead_in(member).map(Arc::unwrap_or_clone);
        }
        self.read_source(Source::Segment(segment), Vec::new(), None, |positions, _| {
            seen.extend(positions);
            Ok(())
        })?;
        Ok(member.positions_except(&seen))
    }

    /// The table with just the rows that it sees, and no past. New files are those of `target`.
    pub(crate) fn rewound(&self, target: &Arc<Context>) -> Result<TableState> {
        let (table, time, mut members, mut deaths) = (&*self.table, self.timestamp, Vec::new(), HashMap::new());
        let (replaced, all) = (WriteCache::default(), (0..table.def.types.len()).collect::<Vec<_>>());
        for segment in self.candidates(None) {
            let (member, source) = (self.member(segment), Source::Segment(segment));
            if segment >= table.members.len() {
                self.read_source(source, all.clone(), None, |_, columns| {
                    self.each_row(columns, |key, row| _ = replaced.insert(KeyBytes::from_slice(key), time, Some(row)))
                })?;
                continue;
            }
            deaths.insert(member.segment.id(), Deaths::all_at(self.unseen(segment)?, Timestamp::default()));
            let (dead, last_death, newest) = (Arc::default(), Timestamp::default(), member.newest.min(time));
            members.push(Member { dead, last_death, newest, ..member.clone() });
        }
        let empty =
            TableState { last_key: table.last_key.clone(), ..TableState::new(table.def.clone(), table.created) };
        build_indexes(target, &mut members, 1)?;
        flush(target, &empty.edited(target, members, &deaths.into_iter().collect(), time)?, &replaced, time)
    }
}
