//! The service for the Rust client, whose calls are its own types in MessagePack.

use es2_remote::{Call, decode, encode};
use es2_types::{Result, err};
use futures::StreamExt;
use futures::stream::{BoxStream, FuturesUnordered};
use serde_bytes::ByteBuf;
use tonic::{Request, Response, Status};

use super::proto::Packet;
use super::service::{Answer, Service};
use super::{Lapsed, busy, open, proto, status};
use crate::auth::Caller;
use crate::node::blocking;

const QUICK_BYTES: usize = 64 << 10;

async fn answer(caller: &Caller, body: Vec<u8>, lapsed: Option<Lapsed>) -> Result<Vec<u8>> {
    let call = if body.len() < QUICK_BYTES { decode(&body) } else { blocking(move || decode(&body)).await };
    let own = caller.node.database.cluster.as_ref();
    let (call, id) = match call {
        Ok(Call::InCluster { cluster, id, call }) if own.is_some_and(|it| it.identity() == cluster) => (Ok(*call), id),
        other => (other, None),
    };
    match (call, lapsed) {
        (Ok(call @ (Call::Sql { .. } | Call::Next(_) | Call::Cancel(_) | Call::Release(_))), _) | (Ok(call), None) => {
            match caller.try_answer(&call, id).await {
                Some(answer) => answer,
                // Its future is large, and would be copied with every quick call's.
                None => Box::pin(caller.answer(call, id)).await,
            }
        }
        (_, Some(Lapsed(error))) | (Err(error), _) => Err(error),
    }
}

fn packet(outcome: Result<Vec<u8>>) -> Packet {
    Packet { body: outcome.unwrap_or_else(|error| encode(&Err::<(), _>(error))) }
}

#[tonic::async_trait]
impl proto::rust_client_server::RustClient for Service {
    type CallSeveralStream = BoxStream<'static, Result<Packet, Status>>;

    async fn call(&self, request: Request<Packet>) -> Answer<Packet> {
        let lapsed = request.extensions().get::<Lapsed>().cloned();
        let (caller, Packet { body }) = open(request)?;
        Ok(Response::new(packet(answer(&caller, body, lapsed).await)))
    }

    async fn call_several(&self, request: Request<Packet>) -> Answer<Self::CallSeveralStream> {
        let (caller, Packet { body }) = open(request)?;
        if body.len() > QUICK_BYTES {
            return Err(status(err!(
                InvalidInput as TooLarge,
                "calls that go together take {QUICK_BYTES} bytes at most"
            )));
        }
        let calls: Vec<ByteBuf> = decode(&body).map_err(status)?;
        let answers = calls.into_iter().zip(0..=u16::MAX).map(|(call, number)| {
            let caller = caller.clone();
            async move {
                let mut packet = packet(match caller.node.calls.try_acquire() {
                    Ok(_permit) => answer(&caller, call.into_vec(), None).await,
                    Err(_) => Err(busy(&caller.node)),
                });
                packet.body.extend(number.to_le_bytes());
                Ok(packet)
            }
        });
        Ok(Response::new(answers.collect::<FuturesUnordered<_>>().boxed()))
    }
}
