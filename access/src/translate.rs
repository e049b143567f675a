//! The format translator: columns to rows, and rows to key-value pairs.

use std::sync::Arc;

use es2_storage::Rows;
use es2_types::column::ColumnView;
use es2_types::row::{self, Names};
use es2_types::{Key, Result, Row, err, excerpt};

use crate::Projection;

/// Columns of a projection as rows.
pub fn rows(projection: &Projection, (count, columns): &Rows) -> Result<Vec<Row>> {
    let types = projection.columns().into_iter().map(|column| projection.def.types[column]);
    let views =
        columns.iter().zip(types).map(|(column, ty)| Ok((ColumnView::new(column)?, ty))).collect::<Result<Vec<_>>>()?;
    let values = |index: usize| views.iter().map(|(view, ty)| view.cell(index).to_value(*ty)).collect();
    Ok((0..*count).map(|index| row::from_parts(projection.names.clone(), values(index))).collect())
}

/// Takes the rows of one projection apart into their keys and the rest.
pub struct Pairing {
    key_slots: Vec<usize>,
    other_names: Names,
}

impl Pairing {
    /// Fails unless the projection has the key.
    pub fn new(projection: &Projection) -> Result<Self> {
        let (def, columns) = (&projection.def, projection.columns());
        let slot = |key: &usize| match (columns.iter().position(|column| column == key), def.names.get(*key)) {
            (Some(slot), _) => Ok(slot),
            (None, Some(name)) => {
                Err(def.locate(err!(InvalidInput, "pairs need the key, so scan the column {} too", excerpt(name))))
            }
            (None, None) => Err(def.locate(err!(InvalidInput, "it has no key to make pairs with"))),
        };
        let key_slots = def.key.iter().map(slot).collect::<Result<Vec<_>>>()?;
        let others = projection.names.iter().enumerate().filter(|(slot, _)| !key_slots.contains(slot));
        Ok(Self { other_names: Arc::new(others.map(|(_, name)| name.clone()).collect()), key_slots })
    }

    /// The row's key, and its other columns.
    pub fn split(&self, row: Row) -> (Key, Row) {
        let key: Vec<_> = self.key_slots.iter().map(|&slot| row.values()[slot].clone()).collect();
        let others = row.into_values().into_iter().enumerate().filter(|(slot, _)| !self.key_slots.contains(slot));
        (key.into(), row::from_parts(self.other_names.clone(), others.map(|(_, value)| value).collect()))
    }
}
