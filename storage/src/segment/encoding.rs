//! Chooses each column's encoding and codec from a sample of its values.

use std::collections::HashSet;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use es2_types::Result;
use es2_types::column::{ColumnView, size_bytes};
use es2_types::key;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::WriterProperties;
use parquet::schema::types::ColumnPath;

/// A get decodes a whole page, so wide rows get fewer to a page.
const PAGE_BYTES: usize = 512 << 10;
/// Each column has an entry in the page index for each page, which must stay small beside the values.
const PAGE_BYTES_PER_COLUMN: usize = 4 << 10;
/// A get also decodes each column's dictionary, so only small ones pay. A column that outgrows this goes on without.
const DICTIONARY_BYTES: usize = 8 << 10;
const DICTIONARY_VALUES: usize = 256;
const SAMPLE_ROWS: usize = 2048;

/// The rows to a page for data like `sample`.
pub(super) fn page_rows(sample: &RecordBatch, most: usize) -> usize {
    let page_bytes = PAGE_BYTES.max(PAGE_BYTES_PER_COLUMN * sample.num_columns());
    (page_bytes * sample.num_rows() / size_bytes(sample.columns()).max(1)).clamp(1, most)
}

pub(super) fn properties(sample: &RecordBatch, page_rows: usize) -> Result<WriterProperties> {
    let mut properties = WriterProperties::builder()
        .set_created_by(concat!("es2 version ", env!("CARGO_PKG_VERSION")).into())
        .set_max_row_group_row_count(None)
        .set_write_batch_size(page_rows)
        .set_data_page_row_count_limit(page_rows)
        .set_dictionary_page_size_limit(DICTIONARY_BYTES);
    for (field, column) in sample.schema().fields().iter().zip(sample.columns()) {
        let path = || ColumnPath::new(vec![field.name().clone()]);
        let is_integer = match field.data_type() {
            DataType::Decimal128(precision, _) => *precision <= 18,
            other => other.is_integer() || other.is_temporal(),
        };
        // Packed deltas are as small as a dictionary or a codec would make integers, and quicker both ways.
        properties = if is_integer {
            properties
                .set_column_dictionary_enabled(path(), false)
                .set_column_encoding(path(), Encoding::DELTA_BINARY_PACKED)
        } else {
            properties
                .set_column_dictionary_enabled(path(), has_few_values(column)?)
                .set_column_compression(path(), Compression::LZ4_RAW)
        };
    }
    Ok(properties.build())
}

fn has_few_values(column: &ArrayRef) -> Result<bool> {
    let (view, mut distinct, mut distinct_bytes) = (ColumnView::new(column)?, HashSet::new(), 0);
    let mut encoded = Vec::new();
    for row in (0..column.len()).step_by(column.len().div_ceil(SAMPLE_ROWS).max(1)) {
        encoded.clear();
        key::encode(view.cell(row), &mut encoded);
        if !distinct.contains(&encoded) {
            distinct_bytes += encoded.len();
            if distinct.len() == DICTIONARY_VALUES || distinct_bytes > DICTIONARY_BYTES {
                return Ok(false);
            }
            distinct.insert(encoded.clone());
        }
    }
    Ok(true)
}
