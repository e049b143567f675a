//! Who a client is. A wrong name and a wrong password get the same answer, after the same work.

use std::net::SocketAddr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use es2_catalog::{Rights, User, UserId, Users};
use es2_sql::passwords::{Verifier, same, sign};
use es2_types::{Error, Result, err, excerpt};
use parking_lot::Mutex;

use crate::node::{Node, blocking};

/// A client that has signed in.
#[derive(Clone)]
pub(crate) struct Caller {
    pub node: Arc<Node>,
    /// `None` if the database had no user then.
    pub user: Option<UserId>,
    pub name: Arc<str>,
    /// The number of its gRPC connection.
    pub connection: u64,
}

impl Caller {
    pub fn rights(&self) -> Result<Rights> {
        self.node.database.store.rights(self.user)
    }

    /// What stands for its password, until that changes or the server stops.
    pub fn token(&self) -> Result<String> {
        Ok(self.rights()?.0.map_or("none".into(), |user| token_of(&self.node, &user)))
    }
}

fn token_of(node: &Node, user: &User) -> String {
    format!("{}.{}", user.id.0, hex::encode(sign(&node.key, format!("{} {}", user.id.0, user.verifier).as_bytes())))
}

/// The users, unless anyone may come in.
pub(crate) fn users(node: &Node) -> Result<Option<Users>> {
    Ok(Some(node.database.store.catalog()?.settings().users.clone())
        .filter(|users| node.is_public || !users.is_empty()))
}

pub(crate) fn verifier(node: &Node, users: &Users, name: &str) -> Verifier {
    users
        .named(name)
        .and_then(|user| Verifier::parse(&user.verifier))
        .unwrap_or_else(|| Verifier::decoy(&node.key, name))
}

pub(crate) fn refuse(node: &Node, peer: SocketAddr, name: &str) -> Error {
    node.metrics.deny();
    tracing::warn!(%peer, user = %excerpt(name), "a password was refused");
    err!(Denied as Password, "password authentication failed for user {}", excerpt(name))
}

/// Checks the header `authorization` of the calls on one connection.
pub(crate) struct Gate {
    pub node: Arc<Node>,
    pub peer: SocketAddr,
    pub connection: u64,
    /// The last header that was right, with the user as it was then. Hashing it at every call would take too long.
    admitted: Mutex<Option<(Vec<u8>, Arc<User>)>>,
}

impl Gate {
    pub fn new(node: Arc<Node>, peer: SocketAddr, connection: u64) -> Self {
        Self { node, peer, connection, admitted: Mutex::default() }
    }

    pub fn caller(&self, user: Option<UserId>, name: &str) -> Caller {
        Caller { node: self.node.clone(), user, name: name.into(), connection: self.connection }
    }

    pub async fn admit(&self, headers: &http::HeaderMap) -> Result<Caller> {
        let header = headers.get(http::header::AUTHORIZATION).and_then(|it| it.to_str().ok()).unwrap_or_default();
        let (scheme, secret) = header.split_once(' ').unwrap_or_default();
        let basic = BASE64_STANDARD.decode(padded(secret)).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"));
        let basic = basic.and_then(|bytes| String::from_utf8(bytes).ok());
        let (name, password) = basic.as_deref().and_then(|text| text.split_once(':')).unwrap_or_default();
        let Some(users) = users(&self.node)? else {
            return Ok(self.caller(None, if name.is_empty() { "es2" } else { name }));
        };
        let known = match (&*self.admitted.lock(), scheme.eq_ignore_ascii_case("bearer")) {
            (_, true) => {
                let user = secret.split('.').next().and_then(|id| users.get(UserId(id.parse().ok()?)));
                let user = user.filter(|user| same(token_of(&self.node, user).as_bytes(), secret.as_bytes()));
                Some(user.ok_or_else(|| err!(Denied as Password, "the token has ended; sign in again"))?)
            }
            (Some((own, was)), _) if same(own, header.as_bytes()) => {
                users.get(was.id).filter(|now| now.verifier == was.verifier)
            }
            _ if basic.is_none() => return Err(err!(Denied as Password, "the server needs a user and a password")),
            _ => None,
        };
        if let Some(user) = known {
            return Ok(self.caller(Some(user.id), &user.name));
        }
        let (verifier, password) = (verifier(&self.node, &users, name), password.to_owned());
        let is_right = blocking(move || Ok(verifier.admits(&password))).await?;
        let user = users.named(name).filter(|_| is_right).ok_or_else(|| refuse(&self.node, self.peer, name))?;
        *self.admitted.lock() = Some((header.into(), user.clone()));
        Ok(self.caller(Some(user.id), name))
    }
}

/// Some Flight clients leave the padding out.
fn padded(base64: &str) -> String {
    format!("{base64:=<width$}", width = base64.len().next_multiple_of(4))
}
