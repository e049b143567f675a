//! A file that appears whole or not at all.

use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use es2_types::{Error, Result, err};
use tempfile::TempPath;

use crate::source::shown;

/// These lead to files that someone else has opened.
const DESCRIPTORS: [&str; 4] = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"];

pub(crate) struct Pending {
    path: PathBuf,
    file: BufWriter<File>,
    /// `None` for a pipe or a device, which is written in place.
    temporary: Option<TempPath>,
}

pub(crate) fn unwritable(path: &Path, error: impl std::fmt::Display) -> Error {
    err!(Unavailable, "cannot write {}: {error}", shown(path))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Pending {
    pub fn create(given: &Path) -> Result<Self> {
        // A link is followed, and a file that is replaced keeps its permissions.
        let (path, existing) = (given.canonicalize().unwrap_or(given.into()), given.metadata().ok());
        let opened = if existing.as_ref().is_some_and(|it| !it.is_file())
            || DESCRIPTORS.iter().any(|it| given.starts_with(it))
        {
            OpenOptions::new().append(true).open(given).map(|file| (file, None))
        } else {
            let permissions = existing.map_or(Permissions::from_mode(0o666), |it| it.permissions());
            let made = folder_of(&path).metadata().and_then(|_| {
                tempfile::Builder::new().prefix(".es2-").permissions(permissions).tempfile_in(folder_of(&path))
            });
            made.map(|file| file.into_parts()).map(|(file, temporary)| (file, Some(temporary)))
        };
        let (file, temporary) = opened.map_err(|error| unwritable(given, error))?;
        Ok(Self { path, file: BufWriter::with_capacity(1 << 16, file), temporary })
    }

    pub fn is_file(&self) -> bool {
        self.temporary.is_some()
    }

    /// Makes it durable under its name.
    pub fn finish(mut self) -> Result<()> {
        let finish = || {
            self.file.flush()?;
            let Some(temporary) = self.temporary else { return Ok(()) };
            self.file.get_ref().sync_all()?;
            temporary.persist(&self.path)?;
            File::open(folder_of(&self.path))?.sync_all()
        };
        finish().map_err(|error: io::Error| unwritable(&self.path, error))
    }
}

impl Write for Pending {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
