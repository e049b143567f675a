//! Edits that are too many for the log, as the segments of a bulk commit.

use std::sync::Arc;

use es2_catalog::TableDef;
use es2_storage::{Refusal, Removal, Segment, Sorter, Store, TableChange, Tuple, tuples_to_columns};
use es2_types::Result;
use es2_types::key::Keys;

use crate::refresh::Edit;

const BATCH_BYTES: usize = 128 << 10;

struct Stream {
    sorter: Sorter,
    rows: Vec<Tuple>,
    keys: Keys,
    size_bytes: usize,
}

/// The edits of one table.
pub(crate) struct Segments<'a> {
    store: &'a Store,
    def: &'a Arc<TableDef>,
    /// The rows that come, and those that go.
    streams: [Stream; 2],
}

impl Stream {
    fn flush(&mut self, def: &TableDef) -> Result<(), Refusal> {
        let (rows, all) = (std::mem::take(&mut self.rows), (0..def.types.len()).collect::<Vec<_>>());
        self.size_bytes = 0;
        let columns = tuples_to_columns(rows.iter().map(Some), &def.types, &all)?;
        if rows.is_empty() { Ok(()) } else { self.sorter.push(columns, std::mem::take(&mut self.keys)) }
    }

    fn finish(mut self, store: &Store, def: &TableDef) -> Result<Vec<Arc<Segment>>, Refusal> {
        self.flush(def)?;
        self.sorter.end_stream()?;
        self.sorter.write_gathered()?;
        store.sort(self.sorter.segments, &|_| store.check_writable())
    }
}

impl<'a> Segments<'a> {
    pub fn new(store: &'a Store, def: &'a Arc<TableDef>) -> Self {
        let sorter = || Sorter::new(store, def, store.config().work_bytes.min(1 << 30) / 16);
        let streams =
            [(); 2].map(|()| Stream { sorter: sorter(), rows: Vec::new(), keys: Keys::default(), size_bytes: 0 });
        Self { store, def, streams }
    }

    pub fn push(&mut self, Edit { key, row, is_gone, .. }: Edit<'_>) -> Result<()> {
        let stream = &mut self.streams[usize::from(is_gone)];
        stream.size_bytes += key.len() + row.len();
        stream.keys.push(&key);
        stream.rows.push(row);
        if stream.size_bytes < BATCH_BYTES {
            Ok(())
        } else {
            stream.flush(self.def).map_err(|it| it.into_corruption(self.def))
        }
    }

    pub fn finish(self, removal: Removal) -> Result<TableChange> {
        let [added, erased] =
            self.streams.map(|stream| stream.finish(self.store, self.def).map_err(|it| it.into_corruption(self.def)));
        Ok(TableChange::derived(self.def.clone(), added?, erased?, removal))
    }
}

/// The edits of a view and of its workings.
pub(crate) struct Rewrite<'a>([Segments<'a>; 2]);

impl<'a> Rewrite<'a> {
    pub fn new(store: &'a Store, plan: &'a crate::plan::Plan) -> Self {
        Self([&plan.def, &plan.workings].map(|def| Segments::new(store, def)))
    }

    pub fn push(&mut self, edit: Edit<'_>) -> Result<()> {
        self.0[usize::from(edit.table.is_part)].push(edit)
    }

    /// If it `is_anew`, they replace all that was there.
    pub fn finish(self, is_anew: bool) -> Result<Vec<TableChange>> {
        self.0.into_iter().map(|table| table.finish(if is_anew { Removal::All } else { Removal::SameKeys })).collect()
    }
}
