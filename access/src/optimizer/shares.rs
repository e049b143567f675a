//! What share of a table's rows meets a term.

use std::sync::Arc;

use es2_catalog::Distribution;
use es2_index::{Query, SegmentIndex};
use es2_storage::{Member, TableView};
use es2_types::expr::Term;

/// The guess for a condition that no index says anything of.
const UNKNOWN_SHARE: f64 = 1.0 / 3.0;

pub(super) enum Shares<'a> {
    Histograms(Arc<Distribution>),
    /// The roots of one segment's indexes. Making histograms takes a good part of a scan's time, which a table's first
    /// read, and so a process that makes only one, should not pay.
    Roots(&'a TableView, &'a Member),
}

impl Shares<'_> {
    pub fn of(&self, term: &Term) -> f64 {
        let (view, member) = match *self {
            Self::Histograms(ref distribution) => return distribution.share(term),
            Self::Roots(view, member) => (view, member),
        };
        // A read that needs a root which cannot be read will say so.
        let expected = |query: Query| {
            Some((SegmentIndex::open(member, &query.index, true).ok()??.extent(&query).expected, query.used))
        };
        let mut known: Vec<_> =
            view.def().indexes.iter().filter_map(|index| expected(Query::new(index, term)?)).collect();
        known.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut share, mut used) = (1.0, Vec::new());
        for (rows, columns) in known {
            if columns.iter().all(|column| !used.contains(column)) {
                share *= rows / f64::from(member.rows());
                used.extend(columns);
            }
        }
        let any = |terms: &Vec<Term>| 1.0 - terms.iter().map(|term| 1.0 - self.of(term)).product::<f64>();
        let unknown = (term.opaque + term.columns.len() - used.len()).min(8);
        share * UNKNOWN_SHARE.powi(unknown as i32) * term.choices.iter().map(any).product::<f64>()
    }
}
