//! Reading a segment's rows from an index that has a copy of all the columns that are wanted.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use es2_storage::{Feed, Pick, TableView};
use es2_types::Result;

use super::SegmentIndex;
use crate::Query;

const LEAVES_AT_ONCE: usize = 32;

/// The entries of a query in one segment, as rows.
#[derive(Clone)]
pub struct CoveredFeed {
    segment: usize,
    query: Arc<Query>,
    is_exact: bool,
    left: Option<VecDeque<(usize, Range<usize>)>>,
}

impl CoveredFeed {
    /// Unless it `is_exact`, the rows are still to be tested.
    pub fn new(segment: usize, query: Arc<Query>, is_exact: bool) -> Self {
        Self { segment, query, is_exact, left: None }
    }
}

impl Feed for CoveredFeed {
    fn next(&mut self, view: &TableView) -> Result<Option<Pick>> {
        let (segment, index) = (self.segment, &*self.query.index);
        let open =
            SegmentIndex::open(view.member(segment), index, true)?.ok_or_else(|| crate::builder::missing(index))?;
        let (left, mut rows, mut room) =
            (self.left.get_or_insert_with(|| open.stretches(&self.query).into()), Vec::new(), LEAVES_AT_ONCE);
        while let Some((part, leaves)) = left.front_mut().filter(|_| room > 0) {
            let now = leaves.start..leaves.end.min(leaves.start + room);
            (leaves.start, room) = (now.end, room - now.len());
            let mut found =
                |position: u32, cover: Option<&[u8]>| rows.push(view.row_ref(segment, position, index, cover));
            open.visit(&open.root.contents.parts[*part], now, &self.query, &mut found)?;
            left.pop_front_if(|(_, leaves)| leaves.start == leaves.end);
        }
        Ok((room < LEAVES_AT_ONCE).then_some(Pick::Rows { rows, is_exact: self.is_exact }))
    }

    fn fork(&self) -> Box<dyn Feed> {
        Box::new(self.clone())
    }
}
