//! The refresh operator: adds a change table to a view, group by group.
//!
//! A group that HAVING holds back keeps its row in the view's workings, under its key. The nodes of its values are
//! there too, under that key, the measure's number and the node's id.

use arrow::datatypes::i256;
use es2_catalog::TableDef;
use es2_storage::{KeyBytes, Tuple, Write};
use es2_txn::Basis;
use es2_types::cell::Cell;
use es2_types::tuple::{self, Decoder, put_varint};
use es2_types::{Error, Result, Type, err, key, limits};
use smallvec::SmallVec;

use crate::aggregation::Measure;
use crate::change_table::{Total, append_measure};
use crate::float_sum::FloatSum;
use crate::formula::{Datum, exact, units};
use crate::plan::Plan;
use crate::spill::Sorted;
use crate::values::{Nodes, Root};

pub(crate) fn damaged() -> Error {
    err!(Corrupt, "its totals do not agree with its tables; drop it and create it again")
}

/// A row of a view or of its workings that comes, changes or goes.
pub(crate) struct Edit<'a> {
    pub table: &'a TableDef,
    pub key: KeyBytes,
    pub row: Tuple,
    pub is_gone: bool,
}

impl<'a> Edit<'a> {
    /// A row of a part; one that goes if it has no contents.
    pub fn of_part(table: &'a TableDef, name: Cell<'_>, contents: Option<&[u8]>) -> Self {
        let mut row = Vec::with_capacity(64 + contents.map_or(0, <[u8]>::len));
        [name, contents.map_or(Cell::Null, Cell::Bytes)].into_iter().for_each(|cell| tuple::encode(cell, &mut row));
        Self { table, key: key_of(name), row: Tuple::from(&row[..]), is_gone: contents.is_none() }
    }

    pub fn into_write(self) -> Write {
        let row = (!self.is_gone).then_some(self.row);
        Write { table: self.table.id, schema_version: self.table.version, key: self.key, row }
    }
}

pub(crate) fn key_of(name: Cell<'_>) -> KeyBytes {
    let mut key = Vec::with_capacity(32);
    key::encode(name, &mut key);
    KeyBytes::from_slice(&key)
}

pub(crate) type Edits<'a, 'p> = &'a mut dyn FnMut(Edit<'p>) -> Result<()>;

/// A group's row, and whether HAVING lets it be seen.
#[derive(Clone)]
pub(crate) struct Group {
    pub row: Tuple,
    pub is_shown: bool,
}

impl PartialEq for Group {
    fn eq(&self, other: &Self) -> bool {
        self.is_shown == other.is_shown && *self.row == *other.row
    }
}

/// The nodes of one tree of values.
pub(crate) struct StoredNodes<'a, 'p> {
    pub plan: &'p Plan,
    pub basis: &'a Basis<'a>,
    /// The group's key and the measure's number.
    pub prefix: &'a [u8],
    pub edits: Edits<'a, 'p>,
}

impl StoredNodes<'_, '_> {
    fn name(&self, id: u64) -> Vec<u8> {
        let mut name = self.prefix.to_vec();
        put_varint(id, &mut name);
        name
    }
}

impl Nodes for StoredNodes<'_, '_> {
    fn read(&self, id: u64) -> Result<Vec<u8>> {
        self.plan.working(self.basis, &self.name(id))?.ok_or_else(damaged)
    }

    fn write(&mut self, id: u64, node: Option<&[u8]>) -> Result<()> {
        let edit = Edit::of_part(&self.plan.workings, Cell::Bytes(&self.name(id)), node);
        (self.edits)(edit)
    }
}

/// Gives the values of a group after a change, from what names their nodes and from their root before it.
pub(crate) type Values<'a> = &'a mut dyn FnMut(&[u8], Root) -> Result<Root>;

fn count_in(cell: Cell<'_>) -> i64 {
    if let Cell::Int(count) = cell { count } else { 0 }
}

impl Plan {
    fn working(&self, basis: &Basis<'_>, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(row) = basis.get(self.workings.id, &key_of(Cell::Bytes(name)), None)? else { return Ok(None) };
        let mut input = Decoder(&row);
        if let (_, Cell::Bytes(contents)) = (input.cell()?, input.cell()?) {
            Ok(Some(contents.into()))
        } else {
            Err(damaged())
        }
    }

    pub fn stored_group(&self, basis: &Basis<'_>, key: &KeyBytes) -> Result<Option<Group>> {
        Ok(match basis.get(self.def.id, key, None)? {
            Some(row) => Some(Group { row, is_shown: true }),
            None if self.query.aggregation.having.is_none() => None,
            None => self.working(basis, key)?.map(|row| Group { row: Tuple::from(&row[..]), is_shown: false }),
        })
    }

    /// Adds a change table to the rows in `basis`, or to none if it `is_anew`.
    pub fn refresh<'p>(
        &'p self,
        mut changes: Sorted,
        basis: &Basis<'_>,
        is_anew: bool,
        edits: Edits<'_, 'p>,
    ) -> Result<()> {
        while let Some((key, totals)) = changes.next_group()? {
            let old = if is_anew { None } else { self.stored_group(basis, &key)? };
            let mut values = |prefix: &[u8], root: Root| {
                root.updated(&mut || changes.next_value(prefix), &mut StoredNodes { plan: self, basis, prefix, edits })
            };
            let new = self.group_after(&key, old.as_ref(), totals, &mut values)?;
            if new == old {
                continue;
            }
            let left = old.filter(|old| new.as_ref().is_none_or(|new| new.is_shown != old.is_shown));
            for (Group { row, is_shown }, is_gone) in
                left.map(|it| (it, true)).into_iter().chain(new.map(|it| (it, false)))
            {
                edits(match is_shown {
                    true => Edit { table: &self.def, key: KeyBytes::from_slice(&key), row, is_gone },
                    false => Edit::of_part(&self.workings, Cell::Bytes(&key), (!is_gone).then_some(&row)),
                })?;
            }
        }
        Ok(())
    }

    /// A group with `totals` added; `None` if no row is left in it.
    pub fn group_after(
        &self,
        key: &[u8],
        old: Option<&Group>,
        totals: Box<[Total]>,
        values: Values<'_>,
    ) -> Result<Option<Group>> {
        let (aggregation, def) = (&self.query.aggregation, &self.def);
        let mut row: SmallVec<[Datum<'_>; 12]> = smallvec::smallvec![Datum::NULL; def.types.len()];
        if let Some(old) = old {
            let mut input = Decoder(&old.row);
            for datum in &mut row {
                *datum = Datum::Borrowed(input.cell()?);
            }
        } else {
            let group = key::decode(key, &def.key.iter().map(|&column| def.types[column]).collect::<Vec<_>>())?;
            def.key.iter().zip(group.values()).for_each(|(&column, value)| row[column] = Datum::of(Cell::of(value)));
        }
        for (number, (measure, total)) in aggregation.measures.iter().zip(totals).enumerate() {
            add_total(measure, total, &def.types, &mut row)?;
            if let Some(column) = measure.values {
                let mut prefix = key.to_vec();
                append_measure(number, &mut prefix);
                let root =
                    if let Cell::Bytes(root) = row[column].cell() { Root::decode(root)? } else { Root::default() };
                set_values(measure, &values(&prefix, root)?, &mut row)?;
            }
        }
        if !aggregation.is_whole && aggregation.measures[0].count.is_none_or(|it| count_in(row[it].cell()) == 0) {
            return Ok(None);
        }
        let cells: SmallVec<[Cell<'_>; 12]> = row.iter().map(Datum::cell).collect();
        let is_shown = aggregation.having.as_ref().map_or(Ok(true), |having| having.holds(&cells))?;
        let (mut computed, mut bytes) = (aggregation.computed.iter().peekable(), Vec::with_capacity(128));
        for (column, &cell) in cells.iter().enumerate() {
            match computed.next_if(|(own, _)| *own == column) {
                // HAVING may be what keeps it from failing.
                Some(_) if !is_shown => tuple::encode(Cell::Null, &mut bytes),
                Some((_, formula)) => tuple::encode(formula.evaluate(&cells)?.cell(), &mut bytes),
                None => tuple::encode(cell, &mut bytes),
            }
        }
        if bytes.len() > limits::ROW_BYTES {
            return Err(err!(InvalidInput, "a row may take {} MiB at most", limits::ROW_BYTES >> 20));
        }
        Ok(Some(Group { row: Tuple::from(&bytes[..]), is_shown }))
    }
}

fn add_total(measure: &Measure, total: Total, types: &[Type], row: &mut [Datum<'_>]) -> Result<()> {
    let Some(counted) = measure.count else { return Ok(()) };
    let count = Some(count_in(row[counted].cell()) + total.count).filter(|&count| count >= 0).ok_or_else(damaged)?;
    row[counted] = Datum::Borrowed(Cell::Int(count));
    let Some(column) = measure.sum else { return Ok(()) };
    let sum = if let Some(stored) = measure.exact_sum {
        let (mut sum, mut bytes) = (total.floats.map(|sum| *sum).unwrap_or_default(), Vec::new());
        if let Cell::Bytes(old) = row[stored].cell() {
            sum.merge(FloatSum::decode(&mut Decoder(old))?);
        }
        sum.encode(&mut bytes);
        row[stored] = Datum::Owned(bytes);
        Cell::Float(sum.rounded())
    } else {
        let sum = total.units.wrapping_add(i256::from_i128(units(row[column].cell()).unwrap_or(0))).to_i128();
        sum.and_then(|sum| exact(sum, types[column]).ok())
            .ok_or_else(|| err!(InvalidInput, "a sum has too many digits"))?
    };
    row[column] = Datum::Borrowed(if count == 0 { Cell::Null } else { sum });
    Ok(())
}

fn set_values(measure: &Measure, root: &Root, row: &mut [Datum<'_>]) -> Result<()> {
    let least = measure.least.iter().map(|&column| (column, &root.least));
    for (column, encoded) in least.chain(measure.greatest.map(|column| (column, &root.greatest))) {
        row[column] =
            key::decode(encoded, &[measure.ty])?.values().first().map_or(Datum::NULL, |it| Datum::of(Cell::of(it)));
    }
    measure.values.into_iter().for_each(|column| row[column] = root.encode().map_or(Datum::NULL, Datum::Owned));
    Ok(())
}
