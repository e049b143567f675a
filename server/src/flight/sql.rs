//! Flight SQL's statements. Each is a transaction of its own.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow_flight::sql::{
    ActionCreatePreparedStatementResult, Command, CommandStatementIngest, DoPutPreparedStatementResult,
    DoPutUpdateResult, ProstMessageExt, TableExistsOption, TableNotExistOption,
};
use arrow_flight::{IpcMessage, SchemaAsIpc};
use bytes::Bytes;
use es2_catalog::{Alter, Privilege};
use es2_import::Request;
use es2_remote::Handle;
use es2_sql::{Answer, Prepared, Token, sample};
use es2_types::column::arrow_type;
use es2_types::{Result, Value, err, excerpt};
use parking_lot::Mutex;
use prost::Message;

use super::{Incoming, command, metadata};
use crate::auth::Caller;
use crate::handles::{InUse, Resource};
use crate::monitor::Work;
use crate::native::Rows;
use crate::node::discard;
use crate::statements::Sql;

/// A prepared statement, with the parameters that it was last given.
struct Statement(Arc<Prepared>, Mutex<Vec<Value>>);

impl Resource for Statement {
    fn is_pinning(&self) -> bool {
        false
    }
}

fn handle(bytes: &[u8]) -> Handle {
    Handle(String::from_utf8_lossy(bytes).into())
}

fn statement(caller: &Caller, name: &[u8]) -> Result<InUse<Statement>> {
    caller.using(&handle(name))
}

async fn prepare(sql: &Sql, text: &str) -> Result<Arc<Prepared>> {
    let prepared = sql.prepare(text).await?;
    match prepared.is_setting()
        || matches!(prepared.tag(), "BEGIN" | "START TRANSACTION" | "COMMIT" | "ROLLBACK" | "SAVEPOINT")
    {
        true => Err(err!(
            InvalidInput as Unsupported,
            "over Flight SQL each statement is a session and a transaction of its own, so {} has no use",
            prepared.tag()
        )),
        false => Ok(prepared),
    }
}

async fn execute(sql: &Sql, prepared: &Arc<Prepared>, parameters: Vec<Value>) -> Result<Answer> {
    let _running = sql.start(prepared).await;
    sql.execute(prepared, parameters).await.inspect_err(|error| sql.caller.node.metrics.fail(error))
}

/// The statement that a command names, with its parameters. Any other command is given back.
async fn named(sql: &Sql, command: Command) -> Result<Result<(Arc<Prepared>, Vec<Value>), Box<Command>>> {
    Ok(match command {
        Command::CommandStatementQuery(it) => Ok((prepare(sql, &it.query).await?, Vec::new())),
        Command::CommandPreparedStatementQuery(it) => {
            let statement = statement(&sql.caller, &it.prepared_statement_handle)?;
            Ok((statement.0.clone(), statement.1.lock().clone()))
        }
        other => Err(other.into()),
    })
}

pub(super) async fn rows(caller: &Caller, command: Command) -> Result<Rows> {
    let sql = Sql::new(caller.clone(), false);
    caller.check_not_draining()?;
    Ok(match named(&sql, command).await? {
        Ok((prepared, parameters)) => Rows::of_answer(execute(&sql, &prepared, parameters).await?),
        Err(command) => Rows::of_batch(metadata::batch(caller, *command)?),
    })
}

/// The columns of a statement, and its parameters.
async fn describe(sql: &Sql, prepared: &Arc<Prepared>) -> Result<(SchemaRef, Schema)> {
    let own = prepared.clone();
    let parameters = sql.aside(false, move |session| session.parameters(&own)).await?;
    let shape = sql.shape(prepared, parameters.iter().map(|it| sample(it.ty)).collect()).await?;
    let field = |(it, number): (&es2_sql::Parameter, u32)| {
        Field::new(format!("${number}"), it.ty.map_or(DataType::Utf8, arrow_type), true)
    };
    let fields: Vec<_> = parameters.iter().zip(1..).map(field).collect();
    Ok((shape.map_or_else(|| Schema::empty().into(), |shape| shape.schema.clone()), Schema::new(fields)))
}

pub(super) async fn schema(caller: &Caller, command: Command) -> Result<SchemaRef> {
    let sql = Sql::new(caller.clone(), false);
    Ok(match named(&sql, command).await? {
        Ok((prepared, _)) => describe(&sql, &prepared).await?.0,
        Err(command) => metadata::batch(caller, *command)?.schema(),
    })
}

/// Prepares or closes a statement, and gives the action's results.
pub(super) async fn act(caller: &Caller, body: &[u8]) -> Result<Vec<Vec<u8>>> {
    let text = match command(body)? {
        Command::ActionCreatePreparedStatementRequest(it) => it.query,
        Command::ActionClosePreparedStatementRequest(it) => {
            discard(caller.release(&handle(&it.prepared_statement_handle)));
            return Ok(Vec::new());
        }
        other => return Err(metadata::unsupported(&other)),
    };
    let sql = Sql::new(caller.clone(), false);
    let prepared = prepare(&sql, &text).await?;
    let (columns, parameters) = describe(&sql, &prepared).await?;
    let encoded = |schema: &Schema| -> Result<Bytes> {
        Ok(IpcMessage::try_from(SchemaAsIpc::new(schema, &Default::default()))?.0)
    };
    let result = ActionCreatePreparedStatementResult {
        dataset_schema: encoded(&columns)?,
        parameter_schema: encoded(&parameters)?,
        prepared_statement_handle: caller.hold(Statement(prepared, Mutex::default()), None)?.0.into(),
    };
    Ok(vec![result.as_any().encode_to_vec()])
}

/// Runs a statement for each row of parameters, all as one transaction, and tells how many rows that changed.
async fn update(sql: &Sql, prepared: &Arc<Prepared>, mut rows: Vec<Vec<Value>>) -> Result<u64> {
    if rows.is_empty() && prepared.parameters() == 0 {
        rows.push(Vec::new());
    }
    if let [only] = &mut rows[..] {
        return Ok(execute(sql, prepared, std::mem::take(only)).await?.changed.unwrap_or(0));
    }
    let (_running, own, token) = (sql.start(prepared).await, prepared.clone(), Token::of(&sql.canceller));
    let all = move |session: &mut es2_sql::Session| {
        session.begin();
        let counts = rows.iter().map(|row| {
            let changed = session.execute(&own, row)?.changed;
            token.check().map(|()| changed.unwrap_or(0))
        });
        let changed = counts.sum::<Result<u64>>()?;
        session.sql("COMMIT", &[]).map(|_| changed)
    };
    sql.aside(false, all).await
}

async fn ingest(caller: &Caller, command: CommandStatementIngest, incoming: Incoming) -> Result<u64> {
    if command.temporary || command.schema.is_some_and(|it| !["", "public"].contains(&&*it)) {
        return Err(err!(InvalidInput as Unsupported, "a table is never temporary, and is in the schema public"));
    }
    let (options, name) = (command.table_definition_options.unwrap_or_default(), excerpt(&command.table));
    let existing = caller.catalog()?.table_named(&command.table).map(|table| table.def.clone());
    let replaced = match (existing, options.if_exists()) {
        (Err(missing), _) if options.if_not_exist() == TableNotExistOption::Fail => return Err(missing),
        (Err(_), _) | (_, TableExistsOption::Append) => None,
        (Ok(def), TableExistsOption::Replace) => Some(caller.rights()?.check(&def, Privilege::Admin).map(|()| def)?),
        _ => return Err(err!(Constraint as TableExists, "the table {name} exists already")),
    };
    // The columns are replaced too, so the old table goes, once the new one is whole.
    let table = match replaced {
        Some(_) => format!("replacement_{}", hex::encode(es2_sql::passwords::secret::<8>()?)),
        None => command.table,
    };
    let report = incoming.import(caller, Request { table: Some(table.clone()), ..Request::default() }, None).await?;
    if let Some(old) = replaced {
        let swap = move |caller: &Caller| {
            let (database, rights) = (&caller.node.database, caller.rights()?);
            database
                .drop_one(&rights, &old.name, false)
                .inspect_err(|_| _ = database.drop_one(&rights, &table, false))?;
            let renamed = database.alter_table(&rights, &table, &Alter::new().rename(&*old.name));
            renamed.map_err(|error| err!(OutcomeUnknown, "the new rows may still be in the table {table}: {error}"))
        };
        caller.run(Work::Other, swap).await?;
    }
    Ok(report.tables.iter().map(|table| table.rows).sum())
}

/// Does what a stream that is put asks for, and gives the result's metadata.
pub(super) async fn put(caller: &Caller, command: Command, incoming: Incoming) -> Result<Vec<u8>> {
    let sql = Sql::new(caller.clone(), false);
    let changed = match command {
        Command::CommandStatementUpdate(it) => update(&sql, &prepare(&sql, &it.query).await?, vec![Vec::new()]).await?,
        Command::CommandPreparedStatementUpdate(it) => {
            let prepared = statement(caller, &it.prepared_statement_handle)?.0.clone();
            update(&sql, &prepared, incoming.parameters().await?).await?
        }
        Command::CommandStatementIngest(it) => ingest(caller, it, incoming).await?,
        Command::CommandPreparedStatementQuery(it) => {
            let mut rows = incoming.parameters().await?;
            if rows.len() > 1 {
                return Err(err!(InvalidInput as Unsupported, "a query takes one row of parameters"));
            }
            *statement(caller, &it.prepared_statement_handle)?.1.lock() = rows.pop().unwrap_or_default();
            let prepared_statement_handle = Some(it.prepared_statement_handle);
            return Ok(DoPutPreparedStatementResult { prepared_statement_handle }.encode_to_vec());
        }
        other => return Err(metadata::unsupported(&other)),
    };
    Ok(DoPutUpdateResult { record_count: changed as i64 }.encode_to_vec())
}
