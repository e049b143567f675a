//! Turns what a user names into files that can be read more than once, and finds what they hold.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatchReader;
use arrow::ipc::writer::StreamWriter;
use es2_types::{Error, Result, err, excerpt};

use crate::decode::{self, Guess};
use crate::{FileFormat, FileLabel, Request, template};

const EXTENSIONS: [(FileFormat, &[&str]); 7] = [
    (FileFormat::Csv, &["csv", "tsv", "psv", "txt"]),
    (FileFormat::Json, &["json", "jsonl", "ndjson"]),
    (FileFormat::Xml, &["xml"]),
    (FileFormat::Html, &["html", "htm", "xhtml"]),
    (FileFormat::Parquet, &["parquet"]),
    (FileFormat::Arrow, &["arrow", "arrows", "feather", "ipc"]),
    (FileFormat::Dump, &["sql"]),
];
const NOTES: [&str; 3] = ["readme.txt", "license.txt", "licence.txt"];
const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
/// A frame that holds no data, with which `pzstd` begins.
const ZSTD_SKIPPED: &[u8] = b"\x50\x2a\x4d\x18";
/// About how much text grows when it is unpacked.
const EXPANSION: u64 = 4;
const SIDECAR_BYTES: usize = 16 << 20;

/// Something to import.
pub enum Input {
    /// A file, a folder or a glob.
    Path(PathBuf),
    /// A stream, and what to call it in messages.
    Stream(String, Box<dyn Read + Send>),
    /// Arrow batches, and what to call them.
    Batches(String, Box<dyn RecordBatchReader + Send>),
    /// A server's copy of a client's file.
    Copy(FileLabel, PathBuf),
    /// A `mysql://` URL.
    Mysql(String),
}

pub(crate) struct Source {
    /// What messages call it.
    pub name: String,
    /// The name of its table, unless the user gives one.
    pub stem: Option<String>,
    /// An estimate if it is compressed.
    pub size_bytes: u64,
    pub format: FileFormat,
    pub is_compressed: bool,
    /// Its code page, once one had to be guessed.
    pub guess: Arc<OnceLock<Guess>>,
    content: Content,
}

enum Content {
    /// It is opened for each pass, because there may be more files than descriptors.
    Path(PathBuf),
    /// A stream's copy, which has no name and so vanishes with the process.
    Spooled(Arc<File>),
}

/// A file with a position of its own, so that several threads can read it.
#[derive(Clone)]
pub(crate) struct FileCursor {
    pub file: Arc<File>,
    pub position: u64,
}

impl Read for FileCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.position).inspect(|&count| self.position += count as u64)
    }
}

impl Seek for FileCursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.file.metadata()?.len().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(self.position)
    }
}

pub(crate) fn unreadable(name: &str, error: &io::Error) -> Error {
    if let Some(own) = error.get_ref().and_then(|cause| cause.downcast_ref::<Error>()) {
        return own.clone();
    }
    match error.kind() {
        io::ErrorKind::NotFound => err!(NotFound, "there is no file {name}"),
        io::ErrorKind::InvalidData => err!(InvalidInput, "{name}: {error}"),
        _ if error.raw_os_error().is_none() => err!(InvalidInput, "{name} is cut off or damaged: {error}"),
        _ => err!(Unavailable, "cannot read {name}: {error}"),
    }
}

pub(crate) fn no_room(folder: &Path, error: impl std::fmt::Display) -> Error {
    err!(Unavailable, "cannot keep a temporary file in {}: {error}", shown(folder))
}

pub(crate) fn has_extension(path: &Path, among: &[&str]) -> bool {
    path.extension().is_some_and(|extension| among.iter().any(|known| extension.eq_ignore_ascii_case(known)))
}

/// The path without the extension of its compression.
pub(crate) fn unpacked(path: &Path) -> PathBuf {
    if has_extension(path, &["gz", "gzip", "zst", "zstd"]) { path.with_extension("") } else { path.into() }
}

pub(crate) fn format_by_name(path: &Path) -> Option<FileFormat> {
    EXTENSIONS.iter().find(|(_, extensions)| has_extension(&unpacked(path), extensions)).map(|(format, _)| *format)
}

pub(crate) fn shown(path: &Path) -> String {
    path.to_string_lossy().chars().map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

impl Source {
    /// The files that `path` stands for. Pipes are copied into `folder`.
    pub fn expand(path: &Path, request: &Request, folder: &Path, notices: &mut Vec<String>) -> Result<Vec<Self>> {
        let file = |path: PathBuf| {
            let (name, named) = (shown(&path), request.format.or(format_by_name(&path)));
            let stem = unpacked(&path).file_stem().map(|stem| stem.to_string_lossy().into_owned());
            let content = if path.metadata().map_err(|error| unreadable(&name, &error))?.is_file() {
                Content::Path(path)
            } else {
                spool(&name, File::open(&path).map_err(|error| unreadable(&name, &error))?, request, folder)?
            };
            Self::new(name, stem, content, named)
        };
        list(path, request.format, notices)?.into_iter().map(file).collect()
    }

    pub fn of_copy(FileLabel { name, stem, format }: FileLabel, path: PathBuf) -> Result<Self> {
        Self::new(shown(name.as_ref()), stem, Content::Path(path), Some(format))
    }

    /// The definition that an export has put beside it.
    pub fn sidecar(&self) -> Result<Option<Vec<u8>>> {
        let Some(path) = self.path().map(template::sidecar_of).filter(|path| path.is_file()) else { return Ok(None) };
        self.start(File::open(&path).map_err(|error| unreadable(&shown(&path), &error))?, SIDECAR_BYTES).map(Some)
    }

    pub fn of_stream(name: String, stream: impl Read, request: &Request, folder: &Path) -> Result<Self> {
        let content = spool(&name, stream, request, folder)?;
        let named = request.format.or(format_by_name(Path::new(&name)));
        Self::new(name, None, content, named)
    }

    pub fn of_batches(name: String, batches: impl RecordBatchReader, request: &Request, folder: &Path) -> Result<Self> {
        let file = tempfile::tempfile_in(folder).map_err(|error| no_room(folder, error))?;
        let schema = batches.schema();
        let mut writer = StreamWriter::try_new_buffered(&file, &schema).map_err(|error| no_room(folder, error))?;
        for batch in batches {
            request.go_on()?;
            let batch = batch.map_err(|error| Error::from(error).context(&name))?;
            let mut pairs = batch.schema_ref().fields().iter().zip(schema.fields());
            if batch.num_columns() != schema.fields().len()
                || pairs.any(|(own, all)| own.name() != all.name() || own.data_type() != all.data_type())
            {
                return Err(err!(InvalidInput, "{name}: a batch has other columns than the stream's schema"));
            }
            writer.write(&batch).map_err(|error| no_room(folder, error))?;
        }
        writer.finish().and_then(|()| writer.flush()).map_err(|error| no_room(folder, error))?;
        drop(writer);
        Self::new(name, None, Content::Spooled(file.into()), Some(FileFormat::Arrow))
    }

    fn new(name: String, stem: Option<String>, content: Content, named: Option<FileFormat>) -> Result<Self> {
        let (size_bytes, format, is_compressed, guess) = (0, FileFormat::Csv, false, Arc::default());
        let mut source = Self { name, stem, size_bytes, format, is_compressed, guess, content };
        let file = source.open_raw()?;
        let (size_bytes, magic) = (file.file.metadata().map(|it| it.len()), source.start(file, 4)?);
        source.is_compressed = [GZIP, ZSTD, ZSTD_SKIPPED].iter().any(|known| magic.starts_with(known));
        source.size_bytes = size_bytes.map_err(|error| unreadable(&source.name, &error))?
            * if source.is_compressed { EXPANSION } else { 1 };
        let start = source.start(source.open()?, 4096)?;
        source.format = match &start[..] {
            [b'P', b'A', b'R', b'1', 0x15, ..] => FileFormat::Parquet,
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, 0, ..] | [0xff, 0xff, 0xff, 0xff, _, _, _, 0, ..] => {
                FileFormat::Arrow
            }
            _ => named.unwrap_or_else(|| format_by_text(&decode::roughly(&start))),
        };
        Ok(source)
    }

    /// Up to `most_bytes` of one of its readers.
    pub fn start(&self, input: impl Read, most_bytes: usize) -> Result<Vec<u8>> {
        let mut start = Vec::new();
        input.take(most_bytes as u64).read_to_end(&mut start).map_err(|error| unreadable(&self.name, &error))?;
        Ok(start)
    }

    pub fn path(&self) -> Option<&Path> {
        if let Content::Path(path) = &self.content { Some(path) } else { None }
    }

    /// The source from its start, as it is stored.
    pub fn open_raw(&self) -> Result<FileCursor> {
        let file = match &self.content {
            Content::Path(path) => Arc::new(File::open(path).map_err(|error| unreadable(&self.name, &error))?),
            Content::Spooled(file) => file.clone(),
        };
        Ok(FileCursor { file, position: 0 })
    }

    /// The source from its start, unpacked.
    pub fn open(&self) -> Result<Box<dyn Read + Send>> {
        let file = self.open_raw()?;
        if !self.is_compressed {
            return Ok(Box::new(file));
        }
        if self.start(file.clone(), GZIP.len())? == GZIP {
            return Ok(Box::new(flate2::bufread::MultiGzDecoder::new(BufReader::with_capacity(1 << 16, file))));
        }
        Ok(Box::new(zstd::Decoder::new(file).map_err(|error| unreadable(&self.name, &error))?))
    }

    /// The source as a file in which one can seek.
    pub fn into_unpacked(self, request: &Request, folder: &Path) -> Result<Self> {
        if !self.is_compressed {
            return Ok(self);
        }
        let content = spool(&self.name, self.open()?, request, folder)?;
        Self::new(self.name, self.stem, content, Some(self.format))
    }
}

fn spool(name: &str, mut stream: impl Read, request: &Request, folder: &Path) -> Result<Content> {
    let (file, mut buffer) = (tempfile::tempfile_in(folder).map_err(|error| no_room(folder, error))?, vec![0; 1 << 18]);
    loop {
        request.go_on()?;
        match stream.read(&mut buffer) {
            Ok(0) => return Ok(Content::Spooled(file.into())),
            Ok(count) => io::Write::write_all(&mut &file, &buffer[..count]).map_err(|error| no_room(folder, error))?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(err!(Unavailable, "cannot read {name}: {error}")),
        }
    }
}

/// What text with no telling name holds. Whatever could be a header of CSV is taken as one.
fn format_by_text(start: &str) -> FileFormat {
    const STATEMENTS: [&str; 9] = [
        "create table ",
        "create database ",
        "create schema ",
        "drop table ",
        "drop database ",
        "insert into ",
        "set names ",
        "lock tables ",
        "start transaction;",
    ];
    let start = start.trim_start().to_lowercase();
    let second = start.chars().skip(1).find(|c| !c.is_whitespace());
    let is_statement = |line: &str| STATEMENTS.iter().any(|words| line.starts_with(words));
    let is_comment = ["--", "/*", "#"].iter().any(|mark| start.starts_with(mark));
    match (start.chars().next(), second) {
        (Some('{'), Some('"' | '}')) | (Some('['), Some('{' | ']')) => FileFormat::Json,
        (Some('<'), _) if ["<!doctype html", "<html", "<td"].iter().any(|tag| start.contains(tag)) => FileFormat::Html,
        (Some('<'), _) if start.starts_with("<?xml") || start.contains("</") || start.contains("/>") => FileFormat::Xml,
        _ if is_statement(&start) || is_comment && (start.contains("/*!") || start.lines().any(is_statement)) => {
            FileFormat::Dump
        }
        _ => FileFormat::Csv,
    }
}

fn list(path: &Path, wanted: Option<FileFormat>, notices: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    let name = shown(path);
    let mut files = if path.is_dir() {
        let entries =
            path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>());
        let is_hidden = |file: &Path| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        entries.map_err(|error| unreadable(&name, &error))?.into_iter().filter(|file| !is_hidden(file)).collect()
    } else if let Some(pattern) = path.to_str().filter(|text| text.contains(['*', '?', '[']) && !path.exists()) {
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let matches =
            glob::glob_with(pattern, options).map_err(|error| err!(InvalidInput, "{}: {error}", excerpt(pattern)))?;
        matches.collect::<Result<Vec<_>, _>>().map_err(|error| unreadable(&shown(error.path()), error.error()))?
    } else {
        return Ok(if template::is_sidecar(path) { Vec::new() } else { vec![path.into()] });
    };
    files.retain(|file| !template::is_sidecar(file));
    files.sort();
    // Beside CSV files, others are mostly notes or the same data again.
    let is_note =
        |file: &&PathBuf| file.file_name().is_some_and(|name| NOTES.iter().any(|it| name.eq_ignore_ascii_case(it)));
    let formats: Vec<_> = files.iter().filter(|file| !is_note(file)).filter_map(|file| format_by_name(file)).collect();
    let wanted = wanted.or((formats.is_empty() || formats.contains(&FileFormat::Csv)).then_some(FileFormat::Csv));
    let is_wanted = |file: &Path| {
        format_by_name(file).is_some_and(|format| wanted.map_or(format != FileFormat::Csv, |it| it == format))
    };
    let is_left_out = |file: &mut PathBuf| file.is_dir() || path.is_dir() && !is_wanted(file);
    if let left_out @ [first, ..] = &files.extract_if(.., is_left_out).collect::<Vec<_>>()[..] {
        let (count, first) = (left_out.len(), shown(first));
        notices.push(format!(
            "{name}: folders and other files were left out, {count} in all, such as {first}; name those that you want"
        ));
    }
    if files.is_empty() {
        return Err(err!(NotFound, "there is no file to import in {name}; a glob reaches into its folders"));
    }
    let folders = files.iter().filter_map(|file| file.parent()).flat_map(Path::iter);
    if let Some((column, _)) = folders.filter_map(|folder| folder.to_str()?.split_once('=')).next() {
        notices.push(format!(
            "{name}: folders such as {} name a column's values, which are not imported",
            excerpt(&format!("{column}=..."))
        ));
    }
    Ok(files)
}
