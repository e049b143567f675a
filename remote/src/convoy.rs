//! Small calls to one node that are made at about the same time go as one gRPC call, which costs more than most of
//! them do. Each is answered as soon as it has ended.

use std::collections::VecDeque;
use std::sync::Arc;

use es2_types::{Result, err};
use parking_lot::Mutex;
use serde_bytes::ByteBuf;
use tokio::sync::oneshot;

use crate::encode;
use crate::transport::Transport;

/// A larger call goes by itself.
pub(crate) const SMALL_BYTES: usize = 8 << 10;
/// With one more call, it is within the least limit that a server can have.
const MOST_BYTES: usize = 48 << 10;

struct Waiting {
    call: Vec<u8>,
    may_commit: bool,
    answer: oneshot::Sender<Result<Vec<u8>>>,
}

pub(crate) struct Convoy {
    pub transport: Transport,
    /// A task is on its way to send them, unless there is none.
    waiting: Mutex<VecDeque<Waiting>>,
}

impl Convoy {
    pub fn new(transport: Transport) -> Arc<Self> {
        Arc::new(Self { transport, waiting: Mutex::default() })
    }

    pub async fn send(self: Arc<Self>, call: Vec<u8>, may_commit: bool) -> Result<Vec<u8>> {
        let (answer, answered) = oneshot::channel();
        let is_first = {
            let mut waiting = self.waiting.lock();
            waiting.push_back(Waiting { call, may_commit, answer });
            waiting.len() == 1
        };
        is_first.then(|| self.start());
        answered.await.unwrap_or_else(|_| Err(err!(OutcomeUnknown, "a fault in es2 stopped the call")))
    }

    fn start(self: Arc<Self>) {
        tokio::spawn(async move {
            // The callers that are ready to run get to join.
            tokio::task::yield_now().await;
            let (mut calls, mut answers, mut size_bytes) = (Vec::new(), Vec::new(), 0);
            {
                let mut waiting = self.waiting.lock();
                while size_bytes < MOST_BYTES
                    && let Some(Waiting { call, may_commit, answer }) = waiting.pop_front()
                {
                    size_bytes += call.len() + 8;
                    calls.push(ByteBuf::from(call));
                    answers.push(Some((may_commit, answer)));
                }
                (!waiting.is_empty()).then(|| self.clone().start());
            }
            let mut pass_on = |mut answer: Vec<u8>| {
                let number = answer.pop().zip(answer.pop()).map(|(high, low)| u16::from_le_bytes([low, high]));
                let waiting = number.and_then(|number| answers.get_mut(usize::from(number))?.take());
                waiting.map(|(_, sender)| sender.send(Ok(answer)));
            };
            let failure = self.transport.send_several(encode(&calls), &mut pass_on).await;
            answers.into_iter().flatten().for_each(|(may_commit, sender)| _ = sender.send(Err(failure(may_commit))));
        });
    }
}
