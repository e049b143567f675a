//! Skipping pages by the minimum and maximum that Parquet's page index has for each.

use std::ops::Range;

use es2_catalog::widen_cell;
use es2_types::Type;
use es2_types::cell::Cell;
use es2_types::expr::{Predicate, Zone};
use parquet::file::page_index::column_index::ColumnIndexMetaData as Index;

use super::{Segment, SegmentReader};

impl Segment {
    /// Whether any row can match, by the statistics in the manifest.
    pub(crate) fn may_match(&self, predicate: &Predicate) -> bool {
        let zones: Vec<_> = predicate.columns().iter().map(|&column| self.statistics()[column].zone()).collect();
        predicate.may_match(&zones)
    }
}

impl SegmentReader {
    /// The parts of `rows`, all in one row group, whose pages can match.
    pub fn matching_pages(&self, rows: Range<u32>, predicate: Option<&Predicate>) -> Vec<Range<u32>> {
        let Some(predicate) = predicate else { return vec![rows] };
        let (segment, group) = (&self.segment, self.directory().group_of_row(rows.start));
        let group_start = self.directory().groups[group].rows.start;
        let located = predicate.columns().iter().map(|&column| {
            let (file, leaf) = self.find(column)?;
            let page_index = self.file(file).parquet().page_index_for_row_group(group);
            Some((page_index, leaf, segment.written.types[segment.source(column)?]))
        });
        let located: Vec<_> = located.collect();
        let (mut matching, mut zones, mut start) = (Vec::new(), Vec::new(), rows.start);
        while start < rows.end {
            // Columns need not break their pages at the same rows, so each step ends at the first break.
            let mut end = rows.end;
            zones.clear();
            zones.extend(predicate.columns().iter().zip(&located).map(|(&column, located)| {
                let whole = segment.statistics()[column].zone();
                let Some((page_index, leaf, from)) = located else { return whole };
                // Parquet leaves NaN out of its bounds.
                let has_nan = matches!(whole.max, Cell::Float(max) if max.is_nan());
                let indexes = page_index.column_index(*leaf).zip(page_index.page_locations(*leaf));
                let Some((index, pages)) = indexes.filter(|_| !has_nan) else { return Zone::UNKNOWN };
                let next = pages.partition_point(|page| group_start + page.first_row_index as u32 <= start);
                end = pages.get(next).map_or(end, |page| end.min(group_start + page.first_row_index as u32));
                let zone = zone(index, next - 1, *from);
                let [min, max] = [zone.min, zone.max].map(|cell| widen_cell(cell, *from, segment.def.types[column]));
                Zone { min, max, ..zone }
            }));
            if predicate.may_match(&zones) {
                crate::scan::push_range(&mut matching, start..end);
            }
            start = end;
        }
        matching
    }
}

fn zone(index: &Index, page: usize, ty: Type) -> Zone<'_> {
    let integer = |value: i64| if let Type::Decimal { .. } = ty { Cell::Wide(value.into()) } else { Cell::Int(value) };
    macro_rules! bounds {
        ($index:expr, $cell:expr) => {
            [$index.min_value(page), $index.max_value(page)].map(|bound| bound.map_or(Cell::Null, $cell))
        };
    }
    let [min, max] = match index {
        Index::BOOLEAN(index) => bounds!(index, |&value| Cell::Int(value.into())),
        Index::INT32(index) => bounds!(index, |&value| integer(value.into())),
        Index::INT64(index) => bounds!(index, |&value| integer(value)),
        Index::FLOAT(index) => bounds!(index, |&value| Cell::Float(value.into())),
        Index::DOUBLE(index) => bounds!(index, |&value| Cell::Float(value)),
        Index::BYTE_ARRAY(index) => bounds!(index, Cell::Bytes),
        Index::FIXED_LEN_BYTE_ARRAY(index) => bounds!(index, wide_decimal),
        _ => return Zone::UNKNOWN,
    };
    Zone { min, max, has_null: index.null_count(page) != Some(0), has_value: !index.is_null_page(page) }
}

fn wide_decimal(big_endian: &[u8]) -> Cell<'_> {
    let sign = big_endian.first().map_or(0, |&first| i128::from(first as i8) >> 7);
    Cell::Wide(big_endian.iter().fold(sign, |units, &byte| units << 8 | i128::from(byte)))
}
