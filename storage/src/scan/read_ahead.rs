//! Fetching the next row groups from a remote store while the present one is decoded.
//!
//! It begins only once a scan has had to wait for the store, so a scan that the caches can serve pays nothing for it.
//! A fetch that fails is dropped: the scan then reads for itself, and reports what is wrong.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;

use es2_types::Result;
use roaring::RoaringBitmap;

use super::ScanSpec;
use super::segment_rows::pages_to_read;
use crate::Segment;
use crate::segment::Fetched;

/// The fetches for one stretch of a segment.
#[derive(Default)]
pub(super) struct ReadAhead {
    /// With the position at which each begins.
    pending: VecDeque<(u32, JoinHandle<Result<Fetched>>)>,
    /// Where the last one that was ever started begins.
    last_start: Option<u32>,
}

impl Clone for ReadAhead {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl ReadAhead {
    pub fn has_begun(&self) -> bool {
        self.last_start.is_some()
    }

    /// Starts to fetch `rows`, up to the end of their first row group, unless that was done. Of the columns that the
    /// condition does not test, a scan needs only pages with a match, so they come only if matches are `dense`.
    pub fn request(
        &mut self,
        segment: &Arc<Segment>,
        rows: Range<u32>,
        only: &Option<Arc<RoaringBitmap>>,
        spec: &ScanSpec,
        is_dense: bool,
    ) {
        if rows.is_empty() || self.last_start >= Some(rows.start) {
            return;
        }
        let (segment, only, spec, start) = (segment.clone(), only.clone(), spec.clone(), rows.start);
        let fetch = move || {
            let reader = segment.open(spec.involved())?;
            let directory = reader.directory();
            let rows = start..rows.end.min(directory.groups[directory.group_of_row(start)].rows.end);
            let columns: Vec<_> =
                spec.involved().take(if is_dense { usize::MAX } else { spec.tested().len() }).collect();
            reader.fetch(&pages_to_read(&reader, rows, only.as_deref(), spec.predicate.as_ref()), &columns)
        };
        self.last_start = Some(start);
        self.pending
            .extend(std::thread::Builder::new().name("es2-read-ahead".into()).spawn(fetch).map(|it| (start, it)));
    }

    /// Waits for the fetch that a step from `position` on can use, if one is new.
    pub fn take(&mut self, position: u32) -> Option<Fetched> {
        let due = self.pending.partition_point(|(start, _)| *start <= position);
        self.pending.drain(..due).next_back()?.1.join().ok()?.ok()
    }
}
