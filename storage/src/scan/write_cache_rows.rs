//! The parts of a scan that come from rows, not from columns: write caches, and keys that a condition names.

use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;
use es2_types::Result;
use es2_types::key::KeyRange;

use super::{ScanSpec, Step, keep, not_hidden};
use crate::cache::PageKey;
use crate::write_cache::{CHUNK_VERSIONS, last_within};
use crate::{TableView, Tuple, tuples_to_columns};

/// Applies `spec` to the rows among `wanted`, whose columns `read` gives, and which are numbered from `first`.
fn select(
    spec: &ScanSpec,
    first: usize,
    wanted: BooleanBuffer,
    read: impl Fn(&[usize]) -> Result<Vec<ArrayRef>>,
) -> Result<Step> {
    let mask = match &spec.predicate {
        Some(predicate) if wanted.count_set_bits() > 0 => predicate.select(&read(predicate.columns())?, &wanted)?,
        _ => wanted,
    };
    let (count, numbers) = (mask.count_set_bits(), first as u32..(first + mask.len()) as u32);
    let columns = if count == 0 { Vec::new() } else { keep(read(&spec.columns)?, &mask)? };
    Ok(Step { count, columns, ranges: vec![numbers], mask: Some(mask) })
}

pub(super) fn select_tuples(view: &TableView, spec: &ScanSpec, rows: &[Tuple]) -> Result<Step> {
    let read = |columns: &[usize]| tuples_to_columns(rows.iter().map(Some), &view.table.def.types, columns);
    select(spec, 0, BooleanBuffer::new_set(rows.len()), read)
}

/// The next versions in commit order. A full chunk never changes, so its columns are kept in the page cache.
pub(super) fn by_version(
    view: &TableView,
    index: usize,
    left: &mut Range<usize>,
    spec: &ScanSpec,
) -> Result<Option<Step>> {
    if left.start == left.end {
        return Ok(None);
    }
    let (layer, chunk) = (&view.layers[index], left.start / CHUNK_VERSIONS);
    let (cache, chunk_start) = (&layer.cache, chunk * CHUNK_VERSIONS);
    let versions = left.start..left.end.min(chunk_start + CHUNK_VERSIONS);
    left.start = versions.end;

    let newer = view.layers[index + 1..].iter();
    let hidden: Vec<_> = newer.map(|newer| newer.cache.hidden_in_cache(newer.prefix, cache, layer.prefix)).collect();
    let positions = versions.start as u32..versions.end as u32;
    let (current, is_full) = {
        let until = &cache.versions.read().current_until;
        let current =
            BooleanBuffer::collect_bool(versions.len(), |row| until[versions.start + row] as usize >= layer.prefix);
        (current, until.len() >= chunk_start + CHUNK_VERSIONS)
    };
    let convert = |versions: Range<usize>, columns: &[usize]| {
        tuples_to_columns(cache.rows(versions).iter().map(Option::as_ref), &view.table.def.types, columns)
    };
    let read = |columns: &[usize]| {
        if !is_full {
            return convert(versions.clone(), columns);
        }
        let (caches, key) = (&view.context.caches, |column: usize| PageKey::Chunk { cache: cache.id, chunk, column });
        let cached = |&column: &usize| caches.get::<ArrayRef>(key(column)).map(|array| (*array).clone());
        let arrays = match columns.iter().map(cached).collect::<Option<Vec<_>>>() {
            Some(arrays) => arrays,
            None => {
                let arrays = convert(chunk_start..chunk_start + CHUNK_VERSIONS, columns)?;
                for (&column, array) in columns.iter().zip(&arrays) {
                    caches.keep(key(column), array.clone(), array.get_array_memory_size());
                }
                arrays
            }
        };
        Ok(arrays.iter().map(|array| array.slice(versions.start - chunk_start, versions.len())).collect())
    };
    select(spec, versions.start, &current & &not_hidden(std::slice::from_ref(&positions), &hidden), read).map(Some)
}

/// The next keys of a range.
pub(super) fn by_key(view: &TableView, index: usize, range: &mut KeyRange, spec: &ScanSpec) -> Result<Option<Step>> {
    let layer = &view.layers[index];
    let found: Vec<_> = {
        let versions = layer.cache.versions.read();
        let row = |of_key: &[u32]| versions.all[last_within(of_key, layer.prefix)?].row.clone();
        versions.keys_in(range).map(|(key, of_key)| (key.clone(), row(of_key))).collect()
    };
    let Some((last, _)) = found.last() else { return Ok(None) };
    range.skip_through(last);
    let is_hidden =
        |key: &[u8]| view.layers[index + 1..].iter().any(|newer| newer.cache.get(key, newer.prefix).is_some());
    let rows: Vec<_> = found.into_iter().filter_map(|(key, row)| row.filter(|_| !is_hidden(&key))).collect();
    select_tuples(view, spec, &rows).map(Some)
}

/// The rows of the next keys, which are taken from the end.
pub(super) fn look_up(view: &TableView, keys: &mut Vec<Vec<u8>>, spec: &ScanSpec) -> Result<Option<Step>> {
    let (mut rows, mut size_bytes, groups) = (Vec::new(), 0, view.table.def.groups.needed_for(spec.involved()));
    while size_bytes < view.context.config.row_group_bytes
        && let Some(key) = keys.pop()
    {
        rows.extend(view.get(&key, groups)?.inspect(|row| size_bytes += row.len()));
    }
    if rows.is_empty() { Ok(None) } else { select_tuples(view, spec, &rows).map(Some) }
}
