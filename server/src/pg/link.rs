//! Messages in and out. Those that go out wait until the client is due an answer, so that a round is one write.
//! So are rounds that were sent together, unless one of them takes long.

use std::pin::Pin;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use es2_types::{Error, err, message_of};
use pgwire::messages::response::{ErrorResponse, NoticeResponse};
use pgwire::messages::{DecodeContext, Message as Encoded, PgWireFrontendMessage as Message, ProtocolVersion};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::{Flow, Halt};
use crate::net::Stream;

/// What an idle connection keeps of each buffer.
const IDLE_BYTES: usize = 4 << 10;
const BUFFER_BYTES: usize = 64 << 10;
/// How long answers that are due wait for a later one, such as that of a commit, to share their write.
const HOLD: Duration = Duration::from_millis(5);
/// The most that a message takes before its client has signed in.
const GREETING_BYTES: usize = 10_000;

/// A message, or why one that is well framed cannot be used, and whether that was a simple query.
pub(super) type Received = Result<Message, (Error, bool)>;

pub(super) struct Link {
    pub stream: Box<dyn Stream>,
    pub input: BytesMut,
    pub output: BytesMut,
    pub context: DecodeContext,
    pub most_bytes: usize,
    /// How long a client may stall.
    pub patience: Duration,
    /// The output has the end of a round.
    pub is_due: bool,
    peeked: Option<Received>,
    /// Moving one timer later costs far less than making one for each message.
    timer: Pin<Box<Sleep>>,
}

fn fields(severity: &str, code: &str, message: &str) -> Vec<(u8, String)> {
    const MOST_CHARS: usize = 2000;
    let message = message.chars().take(MOST_CHARS).map(|c| if c == '\0' { ' ' } else { c }).collect();
    vec![(b'S', severity.into()), (b'V', severity.into()), (b'C', code.into()), (b'M', message)]
}

fn stalled() -> Halt {
    Halt::Fatal(err!(
        Unavailable as Stalled,
        "the connection was idle for too long within a transaction or a statement"
    ))
}

/// `None` if the work takes longer. Most is done at once, and then the timer is not even set.
async fn within<T>(timer: &mut Pin<Box<Sleep>>, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        timer.as_mut().reset(Instant::now() + patience);
        timer.await;
    };
    tokio::select! {
        biased;
        done = work => Some(done),
        () = expiry => None,
    }
}

impl Link {
    pub fn new(stream: Box<dyn Stream>, patience: Duration) -> Self {
        let (input, output, context) =
            (BytesMut::new(), BytesMut::new(), DecodeContext::new(ProtocolVersion::PROTOCOL3_0));
        Self {
            stream,
            input,
            output,
            context,
            most_bytes: GREETING_BYTES,
            patience,
            is_due: false,
            peeked: None,
            timer: Box::pin(sleep(patience)),
        }
    }

    pub fn send(&mut self, message: &impl Encoded) -> Flow {
        let length = self.output.len();
        message.encode(&mut self.output).map_err(|error| {
            self.output.truncate(length);
            err!(InvalidInput as TooLarge, "the answer cannot be sent: {error}").into()
        })
    }

    /// `text` is the statement that the error's position is in.
    pub fn send_error(&mut self, severity: &str, error: &Error, text: Option<&str>) {
        let mut fields = fields(severity, error.sqlstate(), message_of(error));
        if let Some(((line, column), text)) = error.position().zip(text) {
            let before: usize =
                text.split_inclusive('\n').take(line as usize - 1).map(|line| line.chars().count()).sum();
            fields.push((b'P', (before + column as usize).to_string()));
        }
        // Drivers prepare a statement anew when they see the name of PostgreSQL's own routine.
        fields.extend(
            message_of(error).starts_with(super::results::CHANGED).then(|| (b'R', "RevalidateCachedQuery".into())),
        );
        let _ = self.send(&ErrorResponse::new(fields));
    }

    pub fn send_notice(&mut self, severity: &str, code: &str, message: &str) -> Flow {
        self.send(&NoticeResponse::new(fields(severity, code, message)))
    }

    /// Tells why the connection ends, if the client listens.
    pub async fn farewell(&mut self, error: &Error) {
        self.patience = Duration::from_secs(1);
        self.send_error("FATAL", error, None);
        if self.flush().await.is_ok() {
            let _ = timeout(self.patience, self.stream.shutdown()).await;
        }
    }

    pub async fn flush(&mut self) -> Flow {
        let was_large = self.output.len() > BUFFER_BYTES;
        while !self.output.is_empty() {
            match within(&mut self.timer, self.patience, self.stream.write(&self.output)).await {
                Some(Ok(count @ 1..)) => self.output.advance(count),
                _ => return Err(Halt::Gone),
            }
        }
        self.is_due = false;
        was_large.then(|| self.output = BytesMut::new());
        within(&mut self.timer, self.patience, self.stream.flush()).await.and_then(Result::ok).ok_or(Halt::Gone)
    }

    /// Sends the answers to earlier rounds, before work that may take long.
    pub async fn flush_if_due(&mut self) -> Flow {
        if self.is_due { self.flush().await } else { Ok(()) }
    }

    pub async fn flush_if_full(&mut self) -> Flow {
        if self.output.len() >= BUFFER_BYTES { self.flush().await } else { Ok(()) }
    }

    /// Reads more. Unless it `is_patient`, the client has a limit of time for that.
    async fn fill(&mut self, is_patient: bool) -> Flow {
        // It grows with what has come, and not with what a length says is to come.
        self.input.reserve(self.input.len().clamp(IDLE_BYTES, 16 * BUFFER_BYTES) / 2);
        let read = self.stream.read_buf(&mut self.input);
        let read = if is_patient { Some(read.await) } else { within(&mut self.timer, self.patience, read).await };
        if matches!(read.ok_or_else(stalled)?, Ok(1..)) { Ok(()) } else { Err(Halt::Gone) }
    }

    /// Runs beside work that has to wait, and sends what is due. If it `watches`, it ends when the client has gone.
    pub async fn attend(&mut self, watches: bool) {
        if self.is_due {
            sleep(HOLD).await;
            if self.flush().await.is_err() && watches {
                return;
            }
        }
        while watches && self.input.len() < BUFFER_BYTES {
            if self.fill(true).await.is_err() {
                return;
            }
        }
        std::future::pending().await
    }

    /// The next message, if it has come whole.
    fn decode(&mut self) -> Flow<Option<Received>> {
        let start = usize::from(!self.context.awaiting_frontend_startup);
        let Some(length) =
            self.input.get(start..).and_then(|rest| rest.first_chunk()).map(|it| u32::from_be_bytes(*it) as usize)
        else {
            return Ok(None);
        };
        if length > self.most_bytes || length < 4 {
            return Err(Halt::Fatal(err!(
                InvalidInput as Protocol,
                "a message may take 4 to {} bytes, and not {length}",
                self.most_bytes
            )));
        }
        let (kind, Some(body)) = (self.input[0], self.input.get(start + 4..start + length)) else { return Ok(None) };
        // pgwire would put other characters in place of bytes that are not UTF-8, and take a text that has no end for none.
        let count =
            if start == 1 { [b'Q', b'P'].iter().position(|&own| own == kind).map_or(0, |at| at + 1) } else { 0 };
        let mut texts = body.splitn(count + 1, |&byte| byte == 0);
        let is_text =
            texts.by_ref().take(count).fold(true, |is_text, text| is_text & std::str::from_utf8(text).is_ok());
        let is_ended = texts.next().is_some_and(|rest| kind != b'Q' || count == 0 || rest.is_empty());
        let message = Message::decode(&mut self.input, &self.context).ok().flatten().filter(|_| is_ended);
        let message = message.ok_or_else(|| Halt::Fatal(err!(InvalidInput as Protocol, "a message is malformed")))?;
        if length > BUFFER_BYTES {
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(Some(if is_text {
            Ok(message)
        } else {
            Err((err!(InvalidInput as BadValue, "the statement is not UTF-8"), kind == b'Q'))
        }))
    }

    /// The next message. A client that `is_pinning` something may not take long for it, and nor may one that has begun it.
    pub async fn receive(&mut self, is_pinning: bool) -> Flow<Received> {
        if let Some(message) = self.peeked.take() {
            return Ok(message);
        }
        loop {
            self.flush_if_full().await?;
            if let Some(message) = self.decode()? {
                return Ok(message);
            }
            if !self.output.is_empty() {
                self.flush().await?;
            }
            self.fill(!is_pinning && self.input.is_empty()).await?;
        }
    }

    /// The next message, which stays the next. `None` if it cannot be used.
    pub async fn peek(&mut self) -> Flow<Option<&Message>> {
        let message = self.receive(true).await?;
        Ok(self.peeked.insert(message).as_ref().ok())
    }
}
