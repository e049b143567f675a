//! The services of the .proto.

use es2_remote::{Call, Handle, Which, Write, Written, decode, encode};
use es2_txn::Isolation;
use es2_types::selector::Target;
use tonic::{Request, Response, Status};

use super::messages::{assignments, batch, expression, given, key, of_key, of_rows, row, transaction};
use super::{Lapsed, open, proto, status};
use crate::auth::Caller;
use crate::monitor::Work;
use crate::node::blocking;

pub(super) struct Service;

type Answer<T> = Result<Response<T>, Status>;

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

#[tonic::async_trait]
impl proto::rust_client_server::RustClient for Service {
    async fn call(&self, request: Request<proto::Packet>) -> Answer<proto::Packet> {
        const QUICK_BYTES: usize = 64 << 10;
        let lapsed = request.extensions().get::<Lapsed>().cloned();
        let (caller, proto::Packet { body }) = open(request)?;
        let call = if body.len() < QUICK_BYTES { decode(&body) } else { blocking(move || decode(&body)).await };
        let own = caller.node.database.cluster.as_ref();
        let (call, id) = match call {
            Ok(Call::InCluster { cluster, id, call }) if own.is_some_and(|it| it.identity() == cluster) => {
                (Ok(*call), id)
            }
            other => (other, None),
        };
        let outcome = match (call, lapsed) {
            (Ok(call @ (Call::Sql { .. } | Call::Next(_) | Call::Cancel(_) | Call::Release(_))), _)
            | (Ok(call), None) => caller.answer(call, id).await,
            (_, Some(Lapsed(error))) | (Err(error), _) => Err(error),
        };
        Ok(Response::new(proto::Packet { body: outcome.unwrap_or_else(|error| encode(&Err::<(), _>(error))) }))
    }
}
