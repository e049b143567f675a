//! The optimizer: for each segment and write cache, whether to scan it or to ask indexes, and which.
//!
//! A read that an index answers with a few rows is not costed, because that would take longer than the read. Any other
//! gets a cost for a scan of each segment and for each [`Selection`] of it, and takes the least.
//!
//! No choice can change an answer: an index only ever gives a superset, and its rows are tested unless it is exact.

mod choice;
mod costs;
mod distributed;
mod explanation;
mod few;
mod meter;
mod ordered;
mod selection;
mod shares;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use distributed::PLANNED_SCAN;
use es2_catalog::{IndexDef, TableId};
use es2_index::GlobalLevel;
use es2_storage::{Cursor, ScanSpec, TableView, Work};
use es2_types::Result;
pub use explanation::{Candidate, Explanation};
pub use few::FewRows;
use meter::Meter;
pub(crate) use ordered::Order;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// How a read finds its rows. The rows are the same whichever it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AccessPath {
    /// As the optimizer finds cheapest.
    #[default]
    Auto,
    /// With no index, and no look-up by key.
    Scan,
    /// Through indexes wherever one can serve.
    Index,
}

/// What a read asks for, besides its columns and its condition.
#[derive(Clone, Default)]
pub(crate) struct Wishes {
    pub path: AccessPath,
    pub limit: Option<u64>,
    pub order: Option<Order>,
    /// The same as it was asked for, which other nodes are sent.
    pub asked_order: Option<crate::OrderRequest>,
    /// The plan is to say what else there was.
    pub explains: bool,
}

/// How a read is done.
#[derive(Default)]
struct Plan {
    work: Vec<Work>,
    indexes: Vec<Arc<IndexDef>>,
    /// It has no candidate unless that was wished for.
    explanation: Explanation,
}

/// Plans the reads of one database.
#[derive(Default)]
pub struct Optimizer {
    global: GlobalLevel,
    meter: Meter,
    /// For each table that has had a read costed, the nanoseconds that its reads would have saved if their indexes had
    /// been in memory.
    forgone_ns: Mutex<foldhash::HashMap<TableId, f64>>,
}

impl Optimizer {
    /// Opens a scan on the cheapest path.
    pub fn open(&self, view: TableView, spec: ScanSpec) -> Result<Cursor> {
        Ok(self.open_as(view, spec, &Wishes::default())?.0)
    }

    pub(crate) fn open_as(&self, view: TableView, spec: ScanSpec, wishes: &Wishes) -> Result<(Cursor, Explanation)> {
        if view.is_distributed() {
            return distributed::open(view, spec, wishes);
        }
        let plan = match &wishes.order {
            Some(order) => self.plan_ordered(&view, &spec, wishes, order)?,
            None => self.plan(&view, &spec, wishes)?,
        };
        view.reads().note_scan(plan.indexes.iter().map(|index| index.id));
        Ok((view.scan_by(spec, plan.work)?, plan.explanation))
    }

    fn plan(&self, view: &TableView, spec: &ScanSpec, wishes: &Wishes) -> Result<Plan> {
        let (predicate, path) = (spec.predicate.as_ref(), wishes.path);
        let has_indexes = !view.def().indexes.is_empty() && path != AccessPath::Scan;
        let term = predicate.filter(|_| has_indexes || wishes.explains).map(|it| it.term()).unwrap_or_default();
        let selections = || selection::candidates(view.def(), &term, &|_| 0.5);
        let keys = view
            .named_keys(predicate)
            .filter(|_| path == AccessPath::Auto || path == AccessPath::Index && selections().is_empty());
        let started = wishes.explains.then(Instant::now);
        let shortcut = match keys {
            Some(keys) => Some(few::by_keys(keys)),
            None if path == AccessPath::Scan => None,
            None => self.find_few(view, spec, &term, true)?.map(|few| few.into_plan(view, wishes.explains)),
        };
        match shortcut {
            Some(plan) if !wishes.explains => Ok(plan),
            None if !wishes.explains && (path == AccessPath::Scan || selections().is_empty()) => {
                Ok(Plan { work: view.whole(predicate), ..Plan::default() })
            }
            None => self.choose(view, spec, &term, wishes),
            Some(mut plan) => {
                let actual_time = started.map(|it| it.elapsed()).unwrap_or_default();
                let mut explanation =
                    Explanation { actual_time, ..self.choose(view, spec, &term, wishes)?.explanation };
                explanation.candidates.iter_mut().for_each(|candidate| candidate.is_chosen = false);
                explanation.candidates.append(&mut plan.explanation.candidates);
                Ok(Plan { explanation, ..plan })
            }
        }
    }
}
