//! Turns what a user names into files that can be read more than once.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use es2_types::{Error, Result, err, excerpt};

const TEXT_EXTENSIONS: [&str; 4] = ["csv", "tsv", "psv", "txt"];
const OTHER_FORMATS: [&str; 9] = ["json", "jsonl", "ndjson", "xml", "html", "sql", "parquet", "arrow", "xlsx"];

/// Something to import.
pub enum Input {
    /// A file, a folder or a glob.
    Path(PathBuf),
    /// A stream, and what to call it in messages.
    Stream(String, Box<dyn Read + Send>),
}

pub(crate) struct Source {
    /// What messages call it.
    pub name: String,
    /// The name of its table, unless the user gives one.
    pub stem: Option<String>,
    pub size_bytes: u64,
    content: Content,
}

enum Content {
    /// It is opened for each pass, because there may be more files than descriptors.
    Path(PathBuf),
    /// A stream's copy, which has no name and so vanishes with the process.
    Spooled(File),
}

pub(crate) fn unreadable(name: &str, error: &io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => err!(NotFound, "there is no file {name}"),
        io::ErrorKind::InvalidData => err!(InvalidInput, "{name}: {error}"),
        _ => err!(Unavailable, "cannot read {name}: {error}"),
    }
}

fn has_extension(path: &Path, among: &[&str]) -> bool {
    path.extension().is_some_and(|extension| among.iter().any(|known| extension.eq_ignore_ascii_case(known)))
}

fn shown(path: &Path) -> String {
    path.to_string_lossy().chars().map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

impl Source {
    /// The files that `input` stands for. Streams are copied into `spool_folder`.
    pub fn expand(input: Input, spool_folder: &Path, notices: &mut Vec<String>) -> Result<Vec<Self>> {
        match input {
            Input::Stream(name, stream) => Ok(vec![Self::spool(name, None, stream, spool_folder)?]),
            Input::Path(path) => list(&path, notices)?.into_iter().map(|file| Self::file(file, spool_folder)).collect(),
        }
    }

    fn file(path: PathBuf, spool_folder: &Path) -> Result<Self> {
        let (name, stem) = (shown(&path), path.file_stem().map(|stem| stem.to_string_lossy().into_owned()));
        if has_extension(&path, &OTHER_FORMATS) {
            return Err(err!(
                InvalidInput,
                "{name} is not CSV, to judge by its name; only delimited text can be imported"
            ));
        }
        let metadata = path.metadata().map_err(|error| unreadable(&name, &error))?;
        if metadata.is_file() {
            return Ok(Self { name, stem, size_bytes: metadata.len(), content: Content::Path(path) });
        }
        let pipe = File::open(&path).map_err(|error| unreadable(&name, &error))?;
        Self::spool(name, stem, Box::new(pipe), spool_folder)
    }

    fn spool(name: String, stem: Option<String>, mut stream: Box<dyn Read + Send>, folder: &Path) -> Result<Self> {
        let copied = tempfile::tempfile_in(folder).and_then(|mut file| Ok((io::copy(&mut stream, &mut file)?, file)));
        let (size_bytes, file) =
            copied.map_err(|error| err!(Unavailable, "cannot copy {name} to {}: {error}", shown(folder)))?;
        Ok(Self { name, stem, size_bytes, content: Content::Spooled(file) })
    }

    /// The source from its start. Only the latest reader may be used.
    pub fn open(&self) -> Result<File> {
        let opened = match &self.content {
            Content::Path(path) => File::open(path),
            Content::Spooled(file) => file.try_clone().and_then(|mut file| file.rewind().map(|()| file)),
        };
        opened.map_err(|error| unreadable(&self.name, &error))
    }
}

fn list(path: &Path, notices: &mut Vec<String>) -> Result<Vec<PathBuf>> {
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
        return Ok(vec![path.into()]);
    };
    files.sort();
    let is_left_out = |file: &mut PathBuf| file.is_dir() || path.is_dir() && !has_extension(file, &TEXT_EXTENSIONS);
    if let left_out @ [first, ..] = &files.extract_if(.., is_left_out).collect::<Vec<_>>()[..] {
        let (count, first) = (left_out.len(), shown(first));
        notices
            .push(format!("{name}: folders and files that are not CSV were left out, {count} in all, such as {first}"));
    }
    if files.is_empty() {
        return Err(err!(NotFound, "there is no CSV file in {name}"));
    }
    Ok(files)
}
