//! Where sorts and aggregates spill. The files have no name, so a crash leaves none behind.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::execution::spill_file::{SpillFile, SpillWriter, TempFileFactory};
use futures::Stream;

const READ_BYTES: usize = 64 << 10;

/// With the folder that they are in.
pub(crate) struct SpillFiles(pub PathBuf);

impl TempFileFactory for SpillFiles {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        // A process that only reads may have no right to write there.
        Ok(Arc::new(Spilled(Arc::new(tempfile::tempfile_in(&self.0).or_else(|_| tempfile::tempfile())?))))
    }
}

struct Spilled(Arc<File>);

impl SpillFile for Spilled {
    fn size(&self) -> Option<u64> {
        self.0.metadata().ok().map(|metadata| metadata.len())
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        let (file, mut offset) = (self.0.clone(), 0);
        let mut read = move || -> Result<Option<Bytes>> {
            let mut bytes = vec![0; READ_BYTES];
            let count = file.read_at(&mut bytes, offset)?;
            bytes.truncate(count);
            offset += count as u64;
            Ok((count > 0).then(|| bytes.into()))
        };
        Ok(Box::pin(futures::stream::iter(std::iter::from_fn(move || read().transpose()))))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Self(self.0.clone())))
    }
}

impl Write for Spilled {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Spilled {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
