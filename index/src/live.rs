//! The live part of an index: a write cache's versions by their values.
//!
//! It is brought up to date by the reads that want it, so a commit pays nothing for an index that is not unique.

use std::collections::BTreeSet;
use std::ops::Range;

use es2_catalog::IndexDef;
use es2_storage::{RowRef, TableView};
use es2_types::expr::Mark;
use es2_types::{IndexKind, Result};
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::boxes::{self, Boxes};
use crate::local::kd::is_within;
use crate::query::to_sort_key;
use crate::{Query, ordinal};

/// The lock is let go of after this many versions, so that a commit's check of a unique index never waits long.
const STEP_VERSIONS: usize = 512;

#[derive(Default)]
struct Live {
    /// For each version that it has taken in, the first of its key's versions since which the value is the same. Only
    /// that one has an entry, so a row that is updated often in other columns has one entry and not many.
    firsts: Vec<u32>,
    sorted: BTreeSet<(Mark, u32)>,
    points: Option<Box<dyn Boxes>>,
}

impl Live {
    fn extend(&mut self, view: &TableView, layer: usize, index: &IndexDef, end: usize) -> Result<()> {
        let (mut value, mut former, start) = (Vec::new(), Vec::new(), self.firsts.len());
        for (row, version) in view.versions(layer, start..end.max(start)).into_iter().zip(start as u32..) {
            let mut first = version;
            if let Some(row) = row {
                index.value_of(&row, &mut value)?;
                let before = view.version_within(layer, version, version as usize).map(|before| before as usize);
                if let Some((before, row)) = before.and_then(|it| Some((it, view.versions(layer, it..it + 1).pop()??)))
                {
                    index.value_of(&row, &mut former)?;
                    first = if former == value { self.firsts[before] } else { version };
                }
                if first == version {
                    self.insert(index, &mut value, version);
                }
            }
            self.firsts.push(first);
        }
        Ok(())
    }

    fn insert(&mut self, index: &IndexDef, value: &mut Vec<u8>, version: u32) {
        if index.kind == IndexKind::Kd {
            let point = ordinal::of_columns(value, &index.types).zip(&index.types);
            let point: SmallVec<[_; 8]> = point.map(|((at, _), &ty)| [ordinal::coordinate(at, ty); 2].into()).collect();
            self.points.get_or_insert_with(|| boxes::load(point.len(), [].into_iter())).insert(&point, version);
        } else {
            to_sort_key(index, value);
            self.sorted.insert((Mark::from_slice(value), version));
        }
    }
}

/// Calls `found` with the sort key, if there is one, and the number of each of a layer's versions that a query has, in
/// the index's order, until it returns false. It first takes in up to `most_new` versions, and returns how many of the
/// first it then has.
pub(crate) fn visit(
    view: &TableView,
    layer: usize,
    query: &Query,
    most_new: usize,
    found: &mut dyn FnMut(&[u8], u32) -> bool,
) -> Result<usize> {
    let (index, prefix) = (&*query.index, view.version_count(layer));
    let live = view.attachment::<RwLock<Live>>(layer, index.id);
    let goal = prefix.min(live.read().firsts.len().saturating_add(most_new));
    while live.read().firsts.len() < goal {
        let mut live = live.write();
        let end = goal.min(live.firsts.len() + STEP_VERSIONS);
        live.extend(view, layer, index, end)?;
    }
    let live = live.read();
    let known = live.firsts.len().min(prefix);
    let mut goes_on = true;
    let mut entry = |key: &[u8], version: u32| {
        let latest = view.version_within(layer, version, known).filter(|&it| live.firsts[it as usize] == version);
        goes_on = goes_on && latest.is_none_or(|latest| found(key, latest));
        goes_on
    };
    match &live.points {
        Some(points) if !query.spans.is_empty() => points.search(&query.extent, &mut |version| _ = entry(&[], version)),
        _ => {
            let entries =
                query.spans.iter().flat_map(|span| live.sorted.range((span.start.clone(), 0)..(span.end.clone(), 0)));
            let _ = entries.take_while(|(key, version)| entry(key, *version)).count();
        }
    }
    Ok(known)
}

/// The rows of a layer that a query has, unless there are more than `most_rows`, and the versions that are still to be
/// scanned because the live part would have had to take in more than `most_new`. Some of the rows may be hidden.
pub fn search_cache(
    view: &TableView,
    layer: usize,
    query: &Query,
    most_new: usize,
    most_rows: usize,
) -> Result<Option<(Vec<RowRef>, Range<usize>)>> {
    let mut versions = Vec::new();
    let known = visit(view, layer, query, most_new, &mut |_, version| {
        versions.push(version);
        versions.len() <= most_rows
    })?;
    if versions.len() > most_rows {
        return Ok(None);
    }
    let (mut rows, mut value) = (Vec::with_capacity(versions.len()), Vec::new());
    for version in versions {
        // The tree has coordinates, which are rounded.
        let is_kd = query.index.kind == IndexKind::Kd;
        if let Some(Some(row)) = is_kd.then(|| view.versions(layer, version as usize..version as usize + 1).remove(0)) {
            query.index.value_of(&row, &mut value)?;
            if !is_within(&query.sides, ordinal::of_columns(&value, &query.index.types)) {
                continue;
            }
        }
        rows.push(RowRef::Version { layer, version });
    }
    Ok(Some((rows, known..view.version_count(layer))))
}
