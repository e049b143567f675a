//! An import whose database is on a server. The client finds and reads its sources, and the server only copies of them.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use es2_types::Result;
use serde::{Deserialize, Serialize};

use crate::export::target::{Pending, unwritable};
use crate::mysql::address::Login;
use crate::source::{Source, unreadable};
use crate::template::sidecar_of;
use crate::{FileFormat, Input, Request, manager};

/// What a file's name tells of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileLabel {
    /// What messages call it.
    pub name: String,
    pub(crate) stem: Option<String>,
    pub(crate) format: FileFormat,
}

/// A file that is to be sent.
pub struct Outgoing(Source);

/// An import's sources, as its client has found them.
pub struct Sources {
    /// Files and streams.
    pub files: Vec<Outgoing>,
    /// MySQL databases.
    pub logins: Vec<Login>,
    /// What a person should know.
    pub notices: Vec<String>,
    /// Where the bad rows go.
    pub rejects: Option<Rejects>,
}

/// The file for an import's bad rows. It replaces any before it once it is whole.
pub struct Rejects(Pending, PathBuf);

impl Rejects {
    /// Whether it is JSON Lines, and not CSV.
    pub fn is_json(&self) -> bool {
        crate::rejects::is_json(&self.1)
    }

    /// Adds to it.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes).map_err(|error| unwritable(&self.1, error))
    }

    /// Makes it appear.
    pub fn finish(self) -> Result<()> {
        self.0.finish()
    }
}

impl Sources {
    /// Finds them. Streams are read to their ends, into the system's temporary folder.
    pub fn find(inputs: Vec<Input>, request: &Request) -> Result<Self> {
        let mut notices = Vec::new();
        let (files, urls) = manager::gather(inputs, request, &std::env::temp_dir(), &mut notices)?;
        let rejects = request.rejects.as_deref().map(|path| Pending::create(path).map(|it| Rejects(it, path.into())));
        Ok(Self {
            files: files.into_iter().map(Outgoing).collect(),
            logins: urls.iter().map(|url| Login::resolve(url)).collect::<Result<_>>()?,
            notices,
            rejects: rejects.transpose()?,
        })
    }
}

impl Outgoing {
    /// What the server has to know of it.
    pub fn label(&self) -> FileLabel {
        FileLabel { name: self.0.name.clone(), stem: self.0.stem.clone(), format: self.0.format }
    }

    /// Its length, as it is stored.
    pub fn size_bytes(&self) -> Result<u64> {
        self.0.open_raw()?.file.metadata().map(|it| it.len()).map_err(|error| unreadable(&self.0.name, &error))
    }

    /// Its bytes, as they are stored, in pieces of `most_bytes`.
    pub fn pieces(&self, most_bytes: usize) -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
        let mut file = self.0.open_raw()?;
        let next = move || self.0.start(file.by_ref(), most_bytes);
        Ok(std::iter::repeat_with(next).take_while(|piece| !piece.as_ref().is_ok_and(Vec::is_empty)))
    }

    /// The definition that an export has put beside it.
    pub fn sidecar(&self) -> Result<Option<Vec<u8>>> {
        self.0.sidecar()
    }
}

impl FileLabel {
    /// For Arrow batches in a stream.
    pub fn of_arrow(name: &str) -> Self {
        Self { name: name.into(), stem: None, format: FileFormat::Arrow }
    }

    /// Where [`Outgoing::sidecar`] goes, for a copy at `path`.
    pub fn sidecar_path(path: &Path) -> PathBuf {
        sidecar_of(path)
    }
}
