//! The file of one index of one segment: blocks, and a tail with their checksums and the index's root. Storage keeps
//! and caches these, and leaves what they mean to its [`Indexer`](crate::Indexer).

use std::io::{BufWriter, Write};
use std::ops::Range;
use std::sync::Arc;

use es2_catalog::{IndexId, TableId};
use es2_types::tuple::{Decoder, put_varint};
use es2_types::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::cache::{PageKey, not_cached};
use crate::context::Context;
use crate::envelope::{Attempt, damaged, seal, unseal};
use crate::files::{FileId, FileKind, StoredFile};
use crate::fs::NewFile;
use crate::source::{Piece, Source};

/// Blocks that are not in memory are read this many at once, or this much.
const READ_BLOCKS: usize = 256;
const READ_BYTES: u64 = 2 << 20;

/// What the manifest says of an index file.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct IndexMeta {
    pub index: IndexId,
    pub id: FileId,
    pub tail: Piece,
}

/// One index of one segment.
pub struct IndexFile {
    pub(crate) meta: IndexMeta,
    pub(crate) file: StoredFile,
}

/// Writes an index file's blocks, which are numbered from 0.
pub struct BlockWriter {
    sink: BufWriter<Box<dyn NewFile>>,
    file: StoredFile,
    blocks: Vec<Piece>,
    written_bytes: u64,
}

impl BlockWriter {
    pub(crate) fn create(context: &Arc<Context>, table: TableId) -> Result<Self> {
        let file = StoredFile::stage(context, (table, 0), FileKind::Index)?;
        Ok(Self {
            sink: BufWriter::with_capacity(256 << 10, file.create()?),
            file,
            blocks: Vec::new(),
            written_bytes: 0,
        })
    }

    /// Appends a block.
    pub fn block(&mut self, bytes: &[u8]) -> Result<()> {
        self.blocks.push(Piece::of(self.written_bytes, bytes));
        self.written_bytes += bytes.len() as u64;
        self.sink.write_all(bytes).attempt("write", &*self.file.context.env.store, &self.file.path)
    }

    pub(crate) fn finish(mut self, index: IndexId, root: &[u8]) -> Result<IndexFile> {
        let mut body = Vec::new();
        put_varint(self.blocks.len() as u64, &mut body);
        for block in &self.blocks {
            put_varint(block.bytes, &mut body);
            body.extend_from_slice(&block.checksum.to_le_bytes());
        }
        let tail = seal("index", &[&body, root].concat());
        let written =
            self.sink.write_all(&tail).and_then(|()| self.sink.flush()).and_then(|()| self.sink.get_mut().sync());
        written.attempt("write", &*self.file.context.env.store, &self.file.path)?;
        Ok(IndexFile {
            meta: IndexMeta { index, id: self.file.id, tail: Piece::of(self.written_bytes, &tail) },
            file: self.file,
        })
    }
}

/// An index file's tail, decoded.
pub struct Root<T> {
    blocks: Vec<Piece>,
    /// What the indexer made of its root.
    pub contents: T,
}

impl<T> Root<T> {
    /// The size of some blocks in the file.
    pub fn size_bytes(&self, blocks: Range<usize>) -> u64 {
        let blocks = self.blocks.get(blocks).unwrap_or_default();
        blocks.first().zip(blocks.last()).map_or(0, |(first, last)| last.range().end - first.offset)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    MemoryOnly,
    Cached,
    StoreOnly,
}

/// Reads an index file. A decoder gives what it has made and the memory that this takes, and must be the same for
/// every read of one block.
#[derive(Clone, Copy)]
pub struct IndexReader<'a> {
    of: &'a IndexFile,
    access: Access,
}

impl IndexFile {
    /// Its size.
    pub fn size_bytes(&self) -> u64 {
        self.meta.tail.range().end
    }

    /// A reader that keeps what it decodes in the page cache. Without `may_read`, it fails where that lacks something.
    #[inline]
    pub fn reader(&self, may_read: bool) -> IndexReader<'_> {
        IndexReader { of: self, access: if may_read { Access::Cached } else { Access::MemoryOnly } }
    }

    /// A reader that goes past all caches.
    pub fn uncached_reader(&self) -> IndexReader<'_> {
        IndexReader { of: self, access: Access::StoreOnly }
    }

    /// Whether its root is in memory.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.file.context.caches.has(PageKey::IndexRoot(self.file.id))
    }

    /// The share of it that the disk cache has.
    pub fn share_on_disk(&self) -> f64 {
        self.file.share_on_disk(self.size_bytes())
    }

    /// Gives `take` all its bytes in turn, verified.
    pub(crate) fn read_whole(&self, take: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let (root, source) = (self.uncached_reader().root(|_| Ok(((), 0)))?, Source::new(&self.file, false));
        for pieces in root.blocks.chunks(READ_BLOCKS).chain([&[self.meta.tail][..]]) {
            source.read_pieces(&self.file, pieces)?.iter().try_for_each(|bytes| take(bytes))?;
        }
        Ok(())
    }
}

impl IndexReader<'_> {
    /// The error for a file that is not as it should be.
    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        damaged(&self.of.file.locate(), cause)
    }

    fn source(&self) -> Result<Arc<Source>> {
        let file = &self.of.file;
        match self.access {
            Access::MemoryOnly => Err(not_cached()),
            Access::Cached => Ok(file.context.caches.source(file)),
            Access::StoreOnly => Ok(Arc::new(Source::new(file, false))),
        }
    }

    #[inline]
    fn cached<T: Send + Sync + 'static>(&self, key: PageKey) -> Option<Arc<T>> {
        if self.access == Access::StoreOnly { None } else { self.of.file.context.caches.get(key) }
    }

    fn keep<T: Send + Sync + 'static>(&self, key: PageKey, (value, size_bytes): (T, usize)) -> Arc<T> {
        if self.access == Access::StoreOnly {
            Arc::new(value)
        } else {
            self.of.file.context.caches.keep(key, value, size_bytes)
        }
    }

    /// The tail.
    #[inline]
    pub fn root<T: Send + Sync + 'static>(
        &self,
        decode: impl FnOnce(&[u8]) -> Result<(T, usize)>,
    ) -> Result<Arc<Root<T>>> {
        let (file, key) = (&self.of.file, PageKey::IndexRoot(self.of.file.id));
        if let Some(root) = self.cached(key) {
            return Ok(root);
        }
        let tail = self.source()?.read_tail(file, self.of.meta.tail)?;
        let (mut input, mut blocks, mut offset) = (Decoder(unseal("index", &tail, &file.locate())?), Vec::new(), 0);
        let decoded = || {
            for _ in 0..input.varint::<u64>()? {
                offset = blocks
                    .push_mut(Piece { offset, bytes: input.varint()?, checksum: u32::from_le_bytes(input.array()?) })
                    .range()
                    .end;
            }
            let (contents, size_bytes) = decode(input.0)?;
            let size_bytes = size_bytes + blocks.capacity() * size_of::<Piece>();
            Ok((Root { blocks, contents }, size_bytes))
        };
        Ok(self.keep(key, decoded().map_err(|error: Error| self.damaged(error))?))
    }

    /// Whether a block is in memory.
    pub fn is_cached(&self, block: usize) -> bool {
        self.of.file.context.caches.has(PageKey::IndexBlock(self.of.file.id, block))
    }

    /// Gives `each` some blocks in turn.
    #[inline]
    pub fn blocks<R, T: Send + Sync + 'static>(
        &self,
        root: &Root<R>,
        mut blocks: Range<usize>,
        decode: impl Fn(&[u8]) -> Result<(T, usize)>,
        mut each: impl FnMut(Arc<T>),
    ) -> Result<()> {
        let key = |block: usize| PageKey::IndexBlock(self.of.file.id, block);
        while let Some(first) = blocks.next() {
            if let Some(block) = self.cached(key(first)) {
                each(block);
                continue;
            }
            let is_wanted = |&next: &usize| !self.is_cached(next) && root.size_bytes(first..next) < READ_BYTES;
            blocks.start += blocks.clone().take(READ_BLOCKS).take_while(is_wanted).count();
            let pieces = root.blocks.get(first..blocks.start).ok_or_else(|| self.damaged("a block is missing"))?;
            for (bytes, block) in self.source()?.read_pieces(&self.of.file, pieces)?.iter().zip(first..) {
                each(self.keep(key(block), decode(bytes).map_err(|error| self.damaged(error))?));
            }
        }
        Ok(())
    }
}
