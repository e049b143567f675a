//! Reading one field of a block as a type, and learning from its cells meanwhile.

use arrow::array::{ArrayRef, new_null_array};
use es2_types::cell::Cell;
use es2_types::coerce;
use es2_types::column::arrow_type;
use es2_types::{Error, Result, Type, err};

use super::habits::{self, Reading};
use super::infer::Profile;
use super::layout::{Choice, Layout};
use crate::block::{Block, Cells};
use crate::collect::{Collector, Tally};
use crate::spelling::is_null_marker;

/// What one thread has learned of the fields.
pub(super) struct FieldReader<'a> {
    pub layout: &'a Layout<'a>,
    pub profiles: Vec<Profile>,
    pub tallies: Vec<Tally>,
    /// A cell has not fitted, and may fit what its field will be found to be.
    pub has_doubt: bool,
}

/// A field's cells, with NULL for each that does not fit.
pub(super) struct Read {
    pub array: ArrayRef,
    pub faults: Vec<(usize, Error)>,
    pub zero_dates: Vec<usize>,
}

impl<'a> FieldReader<'a> {
    pub fn new(layout: &'a Layout<'a>, profiles: &[Profile]) -> Self {
        Self { layout, profiles: profiles.to_vec(), tallies: vec![Tally::default(); profiles.len()], has_doubt: false }
    }

    /// Only takes a field's cells into account.
    pub fn observe(&mut self, field: usize, source: usize, block: &Block<'_>) -> Result<()> {
        let (own, profile) = (&self.layout.fields[field], &mut self.profiles[field]);
        let Some(cell) = own.cells[source] else { return Ok(()) };
        match (block.cells, own.declared) {
            (Cells::Text(texts), None) => {
                for text in texts.column(cell).flatten() {
                    if profile.is_settled() {
                        break;
                    }
                    profile.observe(text, Type::Text);
                }
            }
            (Cells::Text(_), Some(Type::Text | Type::Binary | Type::Boolean)) | (_, None) => {}
            (Cells::Text(texts), Some(ty)) => {
                for text in texts.column(cell).flatten().map(<[u8]>::trim_ascii) {
                    profile.observe_given(text, ty, coerce::parse(text, ty).is_some());
                }
            }
            (Cells::Typed(_), Some(ty)) if own.fallback.is_some() || own.is_required => {
                self.read(
                    field,
                    Choice { ty, reading: Reading::Plain, has_nulls: true, is_dropped: false },
                    source,
                    block,
                )?;
            }
            (Cells::Typed(_), _) => {}
        }
        Ok(())
    }

    /// Converts a field, and takes its cells into account.
    pub fn read(&mut self, field: usize, choice: Choice, source: usize, block: &Block<'_>) -> Result<Read> {
        let (own, rows) = (&self.layout.fields[field], block.lines.len());
        let (mut collector, mut whole) = (Collector::new(choice.ty, rows), None);
        match (own.cells[source], block.cells) {
            (None, _) => whole = Some(new_null_array(&arrow_type(choice.ty), rows)),
            (Some(cell), Cells::Typed(typed)) => {
                whole = typed.column(cell, &mut collector)?;
                let profile = &mut self.profiles[field];
                if own.fallback.is_some_and(|fallback| fallback != choice.ty) && profile.misfit.is_none() {
                    let zero_key = (own.is_key && !collector.zero_dates.is_empty())
                        .then(|| "a key cannot lose its zero date".into());
                    profile.misfit = collector.faults.first().map(|(_, error)| error.to_string()).or(zero_key);
                }
                profile.has_zero_date |= !collector.zero_dates.is_empty();
                self.has_doubt |= profile.misfit.is_some() && own.fallback != Some(choice.ty)
                    || !collector.zero_dates.is_empty() && own.is_required && !choice.has_nulls;
            }
            (Some(cell), Cells::Text(texts)) if choice.ty == Type::Text => {
                texts.column(cell).for_each(|text| collector.push(text.map_or(Cell::Null, Cell::Bytes)));
                self.observe(field, source, block)?;
            }
            (Some(cell), Cells::Text(texts)) => {
                let profile = &mut self.profiles[field];
                let before = profile.evidence.read_as(choice.ty, profile.habits, Default::default());
                if own.declared.is_none() && choice.reading == Reading::Plain {
                    read_inferred(texts.column(cell), profile, &mut collector);
                } else {
                    read_as_chosen(texts.column(cell), own.declared.is_some(), choice, profile, &mut collector);
                }
                let has_moved = before != profile.evidence.read_as(choice.ty, profile.habits, Default::default());
                let is_open = own.declared.is_none() || has_moved || profile.evidence.is_spelled();
                self.has_doubt |= !collector.faults.is_empty() && is_open;
            }
        }
        let array = whole.map_or_else(|| collector.finish(), Ok)?;
        self.tallies[field].merge(collector.tally);
        Ok(Read { array, faults: collector.faults, zero_dates: collector.zero_dates })
    }
}

fn read_inferred<'a>(cells: impl Iterator<Item = Option<&'a [u8]>>, profile: &mut Profile, collector: &mut Collector) {
    let ty = collector.ty;
    for text in cells {
        match text.map(|text| (text, profile.observe(text, ty))) {
            None => collector.push(Cell::Null),
            Some((text, None)) => collector.fail_text(text),
            Some((_, Some(cell))) => {
                collector.tally.markers += u64::from(cell.is_null());
                collector.push(cell);
            }
        }
    }
}

/// Reads cells whose type is given, or that are not in the plain spelling.
fn read_as_chosen<'a>(
    cells: impl Iterator<Item = Option<&'a [u8]>>,
    is_declared: bool,
    Choice { ty, reading, .. }: Choice,
    profile: &mut Profile,
    collector: &mut Collector,
) {
    let is_time = matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz);
    for text in cells {
        let Some((whole, text)) = text.map(|text| (text, text.trim_ascii())) else {
            collector.push(Cell::Null);
            continue;
        };
        if let Some(bytes) = (ty == Type::Binary).then(|| coerce::parse_hex(text)).flatten() {
            collector.push(Cell::Bytes(&bytes));
            continue;
        }
        let plain = coerce::parse(text, ty);
        if !is_declared {
            profile.observe(whole, Type::Text);
        } else if is_time || coerce::is_number(ty) {
            profile.observe_given(text, ty, plain.is_some());
        }
        if let Some(cell) = plain.filter(|_| !matches!(reading, Reading::Mark(',') | Reading::Unclear)) {
            collector.push_read(text, cell);
        } else if is_null_marker(text) {
            collector.tally.markers += 1;
            collector.push(Cell::Null);
        } else if let Some(plain) = reading.respell(text, profile.habits)
            && let Some(cell) = coerce::parse(plain.as_bytes(), ty)
        {
            collector.push_read(plain.as_bytes(), cell);
        } else if let Some(cell) = habits::compact_date(text, ty).filter(|_| is_time) {
            collector.push(cell);
        } else {
            collector.fail_text(whole);
            if let Some(((_, error), hint)) = collector.faults.last_mut().zip(habits::hint(text, ty, profile.habits)) {
                *error = err!(InvalidInput, "{error}; {hint}");
            }
        }
    }
}
