//! From a new connection to a session: TLS, SCRAM-SHA-256, and the first settings. Or else a request to cancel.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use es2_catalog::{UserId, Users};
use es2_sql::passwords::secret;
use es2_sql::{Canceller, SERVER_VERSION};
use es2_types::{err, excerpt};
use parking_lot::Mutex;
use pgwire::messages::response::{ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, NegotiateProtocolVersion, ParameterStatus, SecretKey, Startup,
};
use pgwire::messages::{PgWireFrontendMessage as Message, SslNegotiationMetaMessage as Negotiation};

use super::{Flow, Halt, Link};
use crate::auth::{self, Caller};
use crate::net::{self, Accepted};
use crate::node::{Node, OnDrop};
use crate::statements::Sql;

const MECHANISM: &str = "SCRAM-SHA-256";

/// What cancels each connection's statements, by its number and its secret key.
#[derive(Default)]
pub(crate) struct Backends(Mutex<HashMap<(i32, i32), Canceller>>);

fn violation(what: &str) -> Halt {
    Halt::Fatal(err!(InvalidInput as Protocol, "{what}"))
}

/// The session, and what must live as long as it does.
pub(super) async fn greet(Accepted { node, stream, peer, is_spare }: Accepted) -> Option<(Link, Sql, impl Send)> {
    let mut link = Link::new(Box::new(stream), node.config.limits.idle_timeout);
    let greeting = async {
        let startup = negotiate(&node, &mut link).await?;
        if is_spare {
            let limit = node.config.limits.connections;
            return Err(Halt::Fatal(err!(
                Unavailable as TooManyConnections,
                "the server has its limit of {limit} connections; try again"
            )));
        }
        let sql = sign_in(&node, &mut link, peer, &startup).await?;
        let backend = register(&node, &mut link, &sql).await?;
        link.send(&ReadyForQuery::new(TransactionStatus::Idle))?;
        link.flush().await.map(|()| (sql, backend))
    };
    match tokio::time::timeout(net::GREETING, greeting).await.ok()? {
        Ok((sql, backend)) => {
            link.most_bytes = node.message_bytes();
            return Some((link, sql, backend));
        }
        Err(Halt::Fatal(error) | Halt::Error(error, _)) => link.farewell(&error).await,
        Err(Halt::Gone) => {}
    }
    None
}

async fn next(link: &mut Link) -> Flow<Message> {
    link.receive(true).await?.map_err(|(error, _)| Halt::Fatal(error))
}

async fn negotiate(node: &Node, link: &mut Link) -> Flow<Startup> {
    let mut is_secure = false;
    loop {
        match next(link).await? {
            Message::SslNegotiation(Negotiation::PostgresSsl(_)) if node.tls.is_some() => {
                // Whatever came before TLS must not pass for a part of it.
                link.input.is_empty().then_some(()).ok_or_else(|| violation("bytes came after the request for TLS"))?;
                link.output.extend_from_slice(b"S");
                link.flush().await?;
                let plain = std::mem::replace(&mut link.stream, Box::new(tokio::io::empty()));
                link.stream = net::secure(node, plain, b"postgresql").await.ok_or(Halt::Gone)?;
                (is_secure, link.context.awaiting_frontend_ssl) = (true, false);
            }
            Message::SslNegotiation(Negotiation::None) => link.context.awaiting_frontend_ssl = false,
            Message::SslNegotiation(_) => link.output.extend_from_slice(b"N"),
            // Most clients send this without TLS, and it has no secret that serves for more.
            Message::CancelRequest(request) => {
                let key = if let SecretKey::I32(key) = request.secret_key { Some((request.pid, key)) } else { None };
                key.and_then(|key| node.backends.0.lock().get(&key).map(Canceller::cancel));
                return Err(Halt::Gone);
            }
            Message::Startup(_) if node.tls.is_some() && !is_secure => {
                return Err(Halt::Fatal(err!(
                    Denied as Password,
                    "the server requires TLS; connect with sslmode=require or more"
                )));
            }
            Message::Startup(startup) => {
                link.context.awaiting_frontend_startup = false;
                return Ok(startup);
            }
            _ => return Err(violation("a startup message was expected")),
        }
    }
}

async fn scram(node: &Node, link: &mut Link, users: &Users, name: &str) -> Flow<Option<UserId>> {
    let (verifier, malformed) = (auth::verifier(node, users, name), || violation("a SCRAM message is malformed"));
    link.send(&Authentication::SASL(vec![MECHANISM.into()]))?;
    let Message::PasswordMessageFamily(first) = next(link).await? else { return Err(Halt::Gone) };
    let first = first.into_sasl_initial_response().ok().filter(|it| it.auth_method == MECHANISM).and_then(|it| it.data);
    let first = first.and_then(|bytes| String::from_utf8(bytes.into()).ok()).ok_or_else(malformed)?;
    let (header, bare) =
        first.split_at_checked(3).filter(|(header, _)| ["n,,", "y,,"].contains(header)).ok_or_else(malformed)?;
    let own = bare.split(',').find_map(|part| part.strip_prefix("r=")).ok_or_else(malformed)?;
    let nonce = format!("{own}{}", BASE64_STANDARD.encode(secret::<18>()?));
    let challenge = format!("r={nonce},s={},i={}", BASE64_STANDARD.encode(&verifier.salt), verifier.iterations);
    link.send(&Authentication::SASLContinue(challenge.clone().into()))?;

    let Message::PasswordMessageFamily(last) = next(link).await? else { return Err(Halt::Gone) };
    let last =
        last.into_sasl_response().ok().and_then(|it| String::from_utf8(it.data.into()).ok()).ok_or_else(malformed)?;
    let (signed, proof) = last.rsplit_once(",p=").ok_or_else(malformed)?;
    let (proof, expected) = (
        BASE64_STANDARD.decode(proof).map_err(|_| malformed())?,
        format!("c={},r={nonce}", BASE64_STANDARD.encode(header)),
    );
    let signature =
        verifier.answer(format!("{bare},{challenge},{signed}").as_bytes(), &proof).filter(|_| signed == expected);
    let Some((signature, user)) = signature.zip(users.named(name)) else { return Ok(None) };
    link.send(&Authentication::SASLFinal(format!("v={}", BASE64_STANDARD.encode(signature)).into()))?;
    Ok(Some(user.id))
}

/// The settings of a startup message, with those that are in its `options` as `-c name=value`.
fn settings(parameters: &BTreeMap<String, String>) -> Vec<(String, String)> {
    // Drivers send those of their machine. What is reported back tells them what holds.
    let is_passed_over = |name: &str| {
        ["user", "database", "options", "timezone", "datestyle"].iter().any(|own| own.eq_ignore_ascii_case(name))
            || name.starts_with("_pq_.")
    };
    let options = parameters.get("options").map_or(String::new(), |text| text.replace("\\ ", "\0"));
    let listed = options
        .split_whitespace()
        .filter_map(|it| it.trim_start_matches("-c").trim_start_matches("--").split_once('='));
    let listed = listed.map(|(name, value)| (name.replace('-', "_"), value.replace('\0', " ")));
    parameters.clone().into_iter().filter(|(name, _)| !is_passed_over(name)).chain(listed).collect()
}

async fn sign_in(node: &Arc<Node>, link: &mut Link, peer: SocketAddr, startup: &Startup) -> Flow<Sql> {
    const PROTOCOL: i32 = 3 << 16;
    let parameters = &startup.parameters;
    let unknown: Vec<_> = parameters.keys().filter(|name| name.starts_with("_pq_.")).cloned().collect();
    if startup.protocol_number_minor > 0 || !unknown.is_empty() {
        link.send(&NegotiateProtocolVersion::new(PROTOCOL, unknown))?;
    }
    let name = parameters.get("user").ok_or_else(|| violation("the startup message names no user"))?;
    let user = match auth::users(node)? {
        Some(users) => Some(scram(node, link, &users, name).await?.ok_or_else(|| auth::refuse(node, peer, name))?),
        None => None,
    };
    link.send(&Authentication::Ok)?;
    let sql = Sql::new(Caller { node: node.clone(), user, name: name.as_str().into(), connection: 0 }, false);
    for (name, value) in settings(parameters) {
        // psql asks for this one under the C locale, and then shows bytes as they come.
        let value = if name == "client_encoding" && value == "SQL_ASCII" { "UTF8" } else { value.trim_matches('\'') };
        sql.session()
            .await
            .set(&name, value)
            .map_err(|error| error.context(format_args!("the setting {}", excerpt(&name))))?;
    }
    let reported = [
        ("server_version", SERVER_VERSION),
        ("server_encoding", "UTF8"),
        ("client_encoding", "UTF8"),
        ("DateStyle", "ISO, MDY"),
        ("IntervalStyle", "postgres"),
        ("TimeZone", "UTC"),
        ("integer_datetimes", "on"),
        ("standard_conforming_strings", "on"),
        ("default_transaction_read_only", "off"),
        ("in_hot_standby", "off"),
        ("is_superuser", if sql.caller.rights()?.check_admin("").is_ok() { "on" } else { "off" }),
        ("session_authorization", name),
        ("application_name", parameters.get("application_name").map_or("", |name| name)),
    ];
    reported.iter().try_for_each(|&(name, value)| link.send(&ParameterStatus::new(name.into(), value.into())))?;
    Ok(sql)
}

async fn register(node: &Arc<Node>, link: &mut Link, sql: &Sql) -> Flow<impl Send + use<>> {
    let (node, key) = (node.clone(), (i32::from_le_bytes(secret()?) & i32::MAX, i32::from_le_bytes(secret()?)));
    link.send(&BackendKeyData::new(key.0, SecretKey::I32(key.1)))?;
    sql.session().await.number(key.0);
    node.backends.0.lock().insert(key, sql.canceller.clone());
    Ok(OnDrop(move || _ = node.backends.0.lock().remove(&key)))
}
