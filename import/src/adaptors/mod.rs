//! One adaptor for each format of file. MySQL's are in [`crate::mysql`].

mod batches;
pub(crate) mod csv;
mod foreign;
mod html;
pub(crate) mod json;
mod markup;
pub(crate) mod spool;
mod xml;

use std::io::Read;
use std::path::Path;

use es2_storage::{Store, TableChange};
use es2_types::Result;
use parking_lot::Mutex;

use crate::block::Adaptor;
use crate::progress::Meter;
use crate::source::Source;
use crate::{FileFormat, Request, decode};

/// What a source has for one table.
pub(crate) struct Part {
    /// The table's name, unless the user gives one.
    pub table: Option<String>,
    pub adaptor: Box<dyn Adaptor>,
}

/// What adaptors need while they open their sources.
pub(crate) struct Opening<'a> {
    pub request: &'a Request,
    pub store: &'a Store,
    pub meter: &'a Meter<'a>,
    pub spool: &'a spool::Spool,
    pub folder: &'a Path,
    pub threads: usize,
    pub notices: Mutex<Vec<String>>,
    /// What is to be committed with the import.
    pub changes: Mutex<Vec<TableChange>>,
}

impl Opening<'_> {
    pub fn tell(&self, notice: String) {
        self.notices.lock().push(notice);
    }

    /// A source as UTF-8, for a pass that counts towards the progress. The user's encoding overrides `declared`.
    pub fn text(&self, source: &Source, declared: Option<&str>) -> Result<impl Read + use<'_>> {
        Ok(self
            .meter
            .watch(decode::open(source, self.request.csv.encoding.as_deref().or(declared))?, source.size_bytes))
    }
}

pub(crate) fn open(source: Source, opening: &Opening<'_>) -> Result<Vec<Part>> {
    let table = source.stem.clone();
    let adaptor: Box<dyn Adaptor> = match source.format {
        FileFormat::Html => return html::open(&source, opening),
        FileFormat::Json => Box::new(json::open(&source, opening)?),
        FileFormat::Xml => Box::new(xml::open(&source, opening)?),
        FileFormat::Parquet | FileFormat::Arrow => Box::new(batches::BatchFile::open(source, opening)?),
        FileFormat::Csv | FileFormat::Dump => Box::new(csv::CsvFile::open(source, opening)?),
    };
    Ok(vec![Part { table, adaptor }])
}
