//! A table that an export finds in place. The server rounds some values without a word, so they are checked here.

use es2_catalog::TableDef;
use es2_types::cell::Cell;
use es2_types::{Result, Type, err, excerpt, names};
use mysql::Conn;

use super::address::Address;
use super::live::{define, describe};
use super::rows;
use super::script::{Catalog, Customs};
use super::table::{Column, Kind};
use crate::ImportMode;
use crate::collect::Collector;

/// For each column that is exported, the one that it goes to.
pub(crate) struct Target(Vec<Column>);

impl Target {
    pub fn open(
        connection: &mut Conn,
        address: &Address,
        name: &str,
        def: &TableDef,
        mode: ImportMode,
    ) -> Result<Self> {
        let (place, failed) =
            (format!("mysql://{}, table {}", address.name, excerpt(name)), |error| address.failed(error));
        let mut catalog = Catalog::default();
        define(&mut catalog, &describe(connection, name).map_err(failed)?, &place, Customs::default())?;
        let Some(table) = catalog.tables.pop().filter(|table| table.is_transactional()) else {
            return Err(err!(
                InvalidInput,
                "{place}: its engine has no transactions, so a failed export could not be undone"
            ));
        };
        let cascading = "SELECT table_name FROM information_schema.referential_constraints WHERE unique_constraint_schema = DATABASE() \
            AND referenced_table_name = ? AND delete_rule IN ('CASCADE', 'SET NULL') AND table_name <> referenced_table_name";
        if mode == ImportMode::Replace
            && let Some(child) =
                rows::<String>(connection, cascading, vec![table.name.as_str().into()]).map_err(failed)?.first()
        {
            return Err(err!(
                Constraint,
                "{place}: deleting its rows would change those of {}; use --mode upsert",
                excerpt(child)
            ));
        }
        let column = |name: &str| match table.position(name) {
            Some(index) => Ok(table.columns[index].clone()),
            None => Err(names::unknown("column", name, table.columns.iter().map(|it| &*it.name)).context(&place)),
        };
        def.names.iter().map(|name| column(name)).collect::<Result<_>>().map(Self)
    }

    /// Fails if a column would not hold a value of the type `ty` as it is.
    pub fn check(&self, column: usize, cell: Cell<'_>, ty: Type) -> Result<()> {
        let (column, own) = (&self.0[column], self.0[column].own_type());
        let changed = |how: &dyn std::fmt::Display| Err(err!(InvalidInput, "MySQL would change a value: {how}"));
        if let (
            Kind::DateTime(digits) | Kind::Timestamp(digits),
            Cell::Int(micros),
            Type::Timestamp | Type::TimestampTz,
        ) = (&column.kind, cell, ty)
        {
            let is_kept = micros % 10_i64.pow(6 - u32::from(*digits)) == 0;
            return if is_kept {
                Ok(())
            } else {
                changed(&format_args!("{} has more than {digits} decimals", cell.to_value(ty)))
            };
        }
        if own == ty || matches!(own, Type::Text | Type::Binary) {
            return Ok(());
        }
        let mut collector = Collector::new(own, 1);
        collector.push_as(cell, ty);
        match (collector.faults.first(), collector.tally.change()) {
            (Some((_, error)), _) => changed(error),
            (_, change) => change.map_or(Ok(()), |change| changed(&change)),
        }
    }
}
