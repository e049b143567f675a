//! Fuzzes the reading of MySQL scripts.
#![no_main]

mod harness;

use es2_import::{CsvOptions, FileFormat};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| harness::check(bytes, FileFormat::Dump, &CsvOptions::new()));
