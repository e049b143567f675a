//! Fuzzes the reading of delimited text. An input's length picks its options.
#![no_main]

mod harness;

use es2_import::{CsvOptions, DateOrder, FileFormat};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let options = match bytes.len() % 12 {
        0 => CsvOptions::new().header(false),
        1 => CsvOptions::new().quotes(false).delimiter(' '),
        2 => CsvOptions::new().decimal_mark(',').date_order(DateOrder::YearFirst),
        3 => CsvOptions::new().decimal_mark('.').date_order(DateOrder::MonthFirst).skip_lines(1),
        _ => CsvOptions::new(),
    };
    harness::check(bytes, FileFormat::Csv, &options);
});
