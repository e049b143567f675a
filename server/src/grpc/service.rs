//! The service of the .proto that is for all clients.

use es2_remote::{Handle, Which, Write, Written};
use es2_txn::Isolation;
use es2_types::selector::Target;
use tonic::{Request, Response, Status};

use super::messages::{assignments, batch, expression, given, key, of_key, of_rows, row, transaction};
use super::{open, proto, status};
use crate::auth::Caller;
use crate::monitor::Work;

pub(super) struct Service;

pub(super) type Answer<T> = Result<Response<T>, Status>;

/// Each request has a type of its own for the same choice.
macro_rules! target {
    ($module:ident, $rows:expr) => {
        match given($rows, "key or condition")? {
            proto::$module::Rows::Key(it) => Target::Key(key(it)?),
            proto::$module::Rows::Condition(it) => Target::Where(expression(it)?),
        }
    };
}

async fn answer<M: Send + 'static, T: Send + 'static>(
    request: Request<M>,
    kind: Work,
    work: fn(&Caller, M) -> es2_types::Result<T>,
) -> Answer<T> {
    let (caller, message) = open(request)?;
    caller.run(kind, move |caller| work(caller, message)).await.map(Response::new).map_err(status)
}

fn write(caller: &Caller, id: String, table: String, write: &Write) -> es2_types::Result<proto::WriteResponse> {
    let Written { changed, key } = caller.write(transaction(id).as_ref(), &Which::Named(table), write)?;
    Ok(proto::WriteResponse { changed, key: key.map(of_key) })
}

#[tonic::async_trait]
impl proto::es2_server::Es2 for Service {
    async fn get(&self, request: Request<proto::GetRequest>) -> Answer<proto::GetResponse> {
        answer(request, Work::Get, |caller, it| {
            let rows = target!(get_request, it.rows);
            caller.get(transaction(it.transaction).as_ref(), &Which::Named(it.table), rows, &it.columns).map(of_rows)
        })
        .await
    }

    async fn put(&self, request: Request<proto::PutRequest>) -> Answer<proto::WriteResponse> {
        answer(request, Work::Write, |caller, it| {
            let row = row(given(it.row, "row")?)?;
            write(caller, it.transaction, it.table, &if it.if_absent { Write::Insert(row) } else { Write::Put(row) })
        })
        .await
    }

    async fn update(&self, request: Request<proto::UpdateRequest>) -> Answer<proto::WriteResponse> {
        answer(request, Work::Write, |caller, it| {
            write(
                caller,
                it.transaction,
                it.table,
                &Write::Update(target!(update_request, it.rows), assignments(it.set)?),
            )
        })
        .await
    }

    async fn delete(&self, request: Request<proto::DeleteRequest>) -> Answer<proto::WriteResponse> {
        answer(request, Work::Write, |caller, it| {
            write(caller, it.transaction, it.table, &Write::Delete(target!(delete_request, it.rows)))
        })
        .await
    }

    async fn apply(&self, request: Request<proto::ApplyRequest>) -> Answer<proto::ApplyResponse> {
        answer(request, Work::Commit, |caller, it| {
            let outcome = caller.apply(&batch(it)?)?;
            let found = outcome.rows.into_iter().map(of_rows).collect();
            Ok(proto::ApplyResponse { found, changed: outcome.changed, generated_keys: outcome.generated_keys })
        })
        .await
    }

    async fn begin(&self, request: Request<proto::BeginRequest>) -> Answer<proto::Transaction> {
        let (caller, message) = open(request)?;
        let begun = caller.begin(if message.snapshot { Isolation::Snapshot } else { Isolation::Serializable }).await;
        Ok(Response::new(proto::Transaction { id: begun.map_err(status)?.0 }))
    }

    async fn commit(&self, request: Request<proto::Transaction>) -> Answer<proto::EndResponse> {
        answer(request, Work::Commit, |caller, it| caller.commit(&Handle(it.id)).map(|()| proto::EndResponse {})).await
    }

    async fn rollback(&self, request: Request<proto::Transaction>) -> Answer<proto::EndResponse> {
        answer(request, Work::Other, |caller, it| {
            drop(caller.release(&Handle(it.id)));
            Ok(proto::EndResponse {})
        })
        .await
    }
}
