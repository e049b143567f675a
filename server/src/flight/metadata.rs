//! What Flight SQL tells of the server and of its tables.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};
use arrow_flight::error::FlightError;
use arrow_flight::sql::metadata::SqlInfoDataBuilder;
use arrow_flight::sql::{Command, SqlInfo, SqlSupportedTransaction};
use es2_catalog::{Privilege, TableDef};
use es2_types::column::{arrow_type, batch_of};
use es2_types::{Error, Result, Value, err, excerpt};

use crate::auth::Caller;

const CATALOG: &str = "es2";
const SCHEMA: &str = "public";
const KINDS: [&str; 2] = ["TABLE", "MATERIALIZED VIEW"];

pub(super) fn unsupported(command: &Command) -> Error {
    err!(
        InvalidInput as Unsupported,
        "{} is not supported",
        excerpt(command.type_url().rsplit('.').next().unwrap_or_default())
    )
}

/// Those that the caller may read.
pub(super) fn tables(caller: &Caller) -> Result<Vec<(Arc<TableDef>, Schema)>> {
    let (snapshot, rights) = (caller.catalog()?, caller.rights()?);
    let field = |it: &es2_types::Column| Field::new(it.name(), arrow_type(it.data_type()), it.is_nullable());
    let defs = snapshot.tables().map(|table| &table.def).filter(|def| rights.check(def, Privilege::Read).is_ok());
    Ok(defs.map(|def| (def.clone(), Schema::new(def.schema.columns().iter().map(field).collect::<Vec<_>>()))).collect())
}

fn server() -> SqlInfoDataBuilder {
    let mut info = SqlInfoDataBuilder::new();
    info.append(SqlInfo::FlightSqlServerName, CATALOG);
    info.append(SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
    info.append(SqlInfo::FlightSqlServerArrowVersion, arrow::ARROW_VERSION);
    info.append(SqlInfo::FlightSqlServerReadOnly, false);
    info.append(SqlInfo::FlightSqlServerSql, true);
    info.append(SqlInfo::FlightSqlServerSubstrait, false);
    info.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
    info.append(SqlInfo::FlightSqlServerBulkIngestion, true);
    info.append(SqlInfo::SqlIdentifierQuoteChar, "\"");
    info
}

fn key_of(caller: &Caller, table: &str) -> Result<RecordBatch> {
    let texts = [
        ("catalog_name", true),
        ("db_schema_name", true),
        ("table_name", false),
        ("column_name", false),
        ("key_name", true),
    ];
    let fields = texts.map(|(name, is_nullable)| Field::new(name, DataType::Utf8, is_nullable));
    let schema = Schema::new([&fields[..], &[Field::new("key_sequence", DataType::Int32, false)]].concat());
    let def = caller.catalog()?.table_named(table)?.def.clone();
    let row = |(column, number): (&String, i32)| -> [Value; 6] {
        [
            CATALOG.into(),
            SCHEMA.into(),
            (&def.name).into(),
            column.into(),
            format!("{}_pkey", def.name).into(),
            number.into(),
        ]
    };
    let rows: Vec<_> = def.schema.key_columns().iter().zip(1..).map(row).collect();
    batch_of(schema.into(), rows.iter().map(|row| &row[..]))
}

pub(super) fn batch(caller: &Caller, command: Command) -> Result<RecordBatch> {
    let built: Result<_, FlightError> = match command {
        Command::CommandGetSqlInfo(it) => server().build().and_then(|info| it.into_builder(&info).build()),
        Command::CommandGetCatalogs(it) => {
            let mut builder = it.into_builder();
            builder.append(CATALOG);
            builder.build()
        }
        Command::CommandGetDbSchemas(it) => {
            let mut builder = it.into_builder();
            builder.append(CATALOG, SCHEMA);
            builder.build()
        }
        Command::CommandGetTableTypes(it) => {
            let mut builder = it.into_builder();
            KINDS.iter().for_each(|kind| builder.append(kind));
            builder.build()
        }
        Command::CommandGetTables(it) => {
            let mut builder = it.into_builder();
            let add = |(def, schema): &(Arc<TableDef>, Schema)| {
                builder.append(CATALOG, SCHEMA, &def.name, KINDS[usize::from(def.view.is_some())], schema)
            };
            tables(caller)?.iter().try_for_each(add).and_then(|()| builder.build())
        }
        Command::CommandGetPrimaryKeys(it) => return key_of(caller, &it.table),
        other => return Err(unsupported(&other)),
    };
    built.map_err(|error| err!(InvalidInput, "{error}"))
}
