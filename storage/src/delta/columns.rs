//! A column group as Delta sees it. Readers refuse column mapping, so they find a column by its name, and some do so
//! whatever its case.

use std::collections::{BTreeMap, HashMap};

use es2_catalog::TableDef;
use es2_types::cell::Cell;
use es2_types::{Type, Value, excerpt};
use serde::Serialize;
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use crate::Segment;

/// Delta's own default. More would make the log of a wide table large.
const COLUMNS_WITH_BOUNDS: usize = 32;
/// Some readers take a decimal's bounds for floats.
const BOUND_DIGITS: u8 = 15;
/// A longer bound may have been cut, also within a character.
const BOUND_BYTES: usize = 63;
/// From 1900 to 9998. Readers differ on the calendar and the zones before, and round up past the years after.
const BOUND_DAYS: std::ops::Range<i64> = -25_567..2_932_531;

/// The columns of one Delta table.
pub(super) struct Shape {
    pub group: usize,
    /// Among the stored ones.
    pub columns: Vec<usize>,
}

fn name_of(def: &TableDef, column: usize) -> &str {
    def.stored.field(column).name()
}

/// The columns of a group by their names in lower case, which is how Delta tells them apart.
fn by_folded_name(def: &TableDef, group: usize) -> HashMap<String, Vec<usize>> {
    let mut found = HashMap::<_, Vec<_>>::new();
    for &column in &def.groups.columns[group] {
        found.entry(name_of(def, column).to_lowercase()).or_default().push(column);
    }
    found
}

pub(super) fn notices(def: &TableDef) -> Vec<String> {
    let groups = (0..def.groups.columns.len()).flat_map(|group| by_folded_name(def, group).into_values());
    let twins: std::collections::BTreeSet<_> = groups.filter(|columns| columns.len() > 1).collect();
    let notice = |columns: Vec<usize>| {
        let names = columns.iter().map(|&it| excerpt(name_of(def, it))).collect::<Vec<_>>().join(" and ");
        let outcome = "which Delta cannot tell apart, so its readers see none of them until they are renamed";
        format!("table {}: the columns {names} differ only in case, {outcome}", excerpt(&def.name))
    };
    twins.into_iter().map(notice).collect()
}

fn delta_type(ty: Type) -> String {
    match ty {
        Type::SmallInt => "short".into(),
        Type::BigInt => "long".into(),
        Type::Real => "float".into(),
        Type::Text => "string".into(),
        Type::Timestamp => "timestamp_ntz".into(),
        Type::TimestampTz => "timestamp".into(),
        alike => alike.to_string().to_lowercase(),
    }
}

/// A least or a greatest value, in a form on whose meaning all readers agree.
fn bound(cell: Cell<'_>, ty: Type, is_greatest: bool) -> Option<Box<RawValue>> {
    match (cell, ty) {
        (Cell::Int(value), Type::SmallInt | Type::Integer | Type::BigInt) => to_raw_value(&value).ok(),
        (Cell::Wide(_), Type::Decimal { precision: ..=BOUND_DIGITS, .. }) => {
            RawValue::from_string(cell.to_value(ty).to_string()).ok()
        }
        (Cell::Bytes(bytes), Type::Text) if bytes.len() <= BOUND_BYTES => {
            to_raw_value(str::from_utf8(bytes).ok()?).ok()
        }
        (Cell::Int(days), Type::Date) if BOUND_DAYS.contains(&days) => {
            to_raw_value(&cell.to_value(ty).to_string()).ok()
        }
        (Cell::Int(micros), Type::Timestamp | Type::TimestampTz) => {
            BOUND_DAYS.contains(&micros.div_euclid(es2_types::time::DAY_MICROS)).then_some(())?;
            let millis = (micros + if is_greatest { 999 } else { 0 }).div_euclid(1000);
            let (second, zone) = (millis.div_euclid(1000) * 1_000_000, if ty == Type::Timestamp { "" } else { "Z" });
            to_raw_value(&format!("{}.{:03}{zone}", Value::Timestamp(second), millis.rem_euclid(1000))).ok()
        }
        _ => None,
    }
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Statistics<'a> {
    num_records: u32,
    min_values: BTreeMap<&'a str, Box<RawValue>>,
    max_values: BTreeMap<&'a str, Box<RawValue>>,
    null_count: BTreeMap<&'a str, u64>,
    tight_bounds: bool,
}

impl Shape {
    pub fn all(def: &TableDef) -> Vec<Self> {
        // Groups can be joined only by their key, even if that is hidden.
        let is_shown = |it: usize| it < def.names.len() || def.groups.columns.len() > 1 && def.key.contains(&it);
        let shape = |group| {
            let alone = by_folded_name(def, group).into_values().filter(|columns| columns.len() == 1);
            let mut columns: Vec<_> = alone.flatten().filter(|&column| is_shown(column)).collect();
            columns.sort_unstable();
            Self { group, columns }
        };
        (0..def.groups.columns.len()).map(shape).collect()
    }

    pub fn names(&self, def: &TableDef) -> Vec<String> {
        self.columns.iter().map(|&column| name_of(def, column).into()).collect()
    }

    /// Every column is nullable, since NOT NULL is a feature of its own.
    pub fn schema(&self, def: &TableDef) -> String {
        let field = |&column: &usize| {
            let ty = delta_type(def.types[column]);
            json!({ "name": name_of(def, column), "type": ty, "nullable": true, "metadata": {} })
        };
        json!({ "type": "struct", "fields": self.columns.iter().map(field).collect::<Vec<_>>() }).to_string()
    }

    /// Which of a segment's files gives a reader of this group what es2 would read, if one does.
    pub fn file_of(&self, segment: &Segment) -> Option<usize> {
        let (def, written) = (&*segment.def, &*segment.written);
        let serves = |&file: &usize| {
            let found = by_folded_name(written, file);
            self.columns.iter().all(|&column| {
                let name = name_of(def, column);
                match (segment.source(column), found.get(&name.to_lowercase())) {
                    (Some(own), Some(found)) => {
                        *found == [own] && name_of(written, own) == name && written.types[own] == def.types[column]
                    }
                    (None, None) => def.initial[column].is_null(),
                    _ => false,
                }
            })
        };
        // Readers look only below a table's folder. The first group's has the others in it.
        let mut within =
            (0..segment.files.len()).filter(|&it| self.group == 0 || segment.files[it].group == self.group);
        if def.revision == written.revision { within.find(|&file| file == self.group) } else { within.find(serves) }
    }

    /// Those of all a file's rows, which bound the ones that are not hidden.
    pub fn statistics(&self, segment: &Segment, hides_any: bool) -> String {
        let mut all = Statistics { num_records: segment.rows(), tight_bounds: !hides_any, ..Statistics::default() };
        for &column in self.columns.iter().take(COLUMNS_WITH_BOUNDS) {
            let (name, ty, own) =
                (name_of(&segment.def, column), segment.def.types[column], &segment.statistics()[column]);
            if segment.source(column).is_some() {
                all.null_count.insert(name, own.nulls);
                if let Some((least, greatest)) = bound(own.zone().min, ty, false).zip(bound(own.zone().max, ty, true)) {
                    all.min_values.insert(name, least);
                    all.max_values.insert(name, greatest);
                }
            }
        }
        serde_json::to_string(&all).unwrap_or_default()
    }
}
