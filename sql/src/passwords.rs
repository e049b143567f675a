//! What a password is checked against: the verifier of SCRAM-SHA-256 (RFC 5802 and 7677), written as PostgreSQL does.

use std::fmt;
use std::num::NonZeroU32;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::{digest, hmac, pbkdf2, rand};
use base64::prelude::{BASE64_STANDARD, Engine};
use es2_types::{Result, err};

const PREFIX: &str = "SCRAM-SHA-256$";
const ITERATIONS: NonZeroU32 = NonZeroU32::MIN.saturating_add(4095);
/// Anyone can have a server check a password, and so spend this many.
const MOST_ITERATIONS: u32 = 1 << 18;
const SALT_BYTES: usize = 16;

/// Bytes that no one can guess.
pub fn secret<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    rand::fill(&mut bytes).map(|()| bytes).map_err(|_| err!(Unavailable, "the system gives no random numbers"))
}

/// HMAC-SHA-256.
pub fn sign(key: &[u8], message: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message).as_ref().into()
}

/// Whether two secrets are equal, in a time that does not tell where they differ.
pub fn same(a: &[u8], b: &[u8]) -> bool {
    verify_slices_are_equal(a, b).is_ok()
}

fn hash(bytes: &[u8]) -> Vec<u8> {
    digest::digest(&digest::SHA256, bytes).as_ref().into()
}

/// It lets a password be checked, and not be learned or replayed.
pub struct Verifier {
    /// How often the password is hashed.
    pub iterations: NonZeroU32,
    /// What it is hashed with.
    pub salt: Vec<u8>,
    stored_key: Vec<u8>,
    server_key: Vec<u8>,
}

impl Verifier {
    fn derive(password: &str, salt: Vec<u8>, iterations: NonZeroU32) -> Self {
        let (prepared, mut salted) = (stringprep::saslprep(password).unwrap_or(password.into()), [0; 32]);
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, &salt, prepared.as_bytes(), &mut salted);
        let (stored_key, server_key) = (hash(&sign(&salted, b"Client Key")), sign(&salted, b"Server Key"));
        Self { iterations, salt, stored_key, server_key }
    }

    /// For a new password, which a client may have made into a verifier itself.
    pub(crate) fn new(password: &str) -> Result<Self> {
        match password {
            "" => Err(err!(InvalidInput, "a password cannot be empty")),
            _ if password.starts_with(PREFIX) => Self::parse(password).ok_or_else(|| {
                err!(InvalidInput, "that is no SCRAM-SHA-256 verifier of up to {MOST_ITERATIONS} iterations")
            }),
            _ => Ok(Self::derive(password, secret::<SALT_BYTES>()?.into(), ITERATIONS)),
        }
    }

    /// One that no password meets, so that a name which is unknown is treated as one that is known.
    pub fn decoy(key: &[u8], name: &str) -> Self {
        let salt = sign(key, name.as_bytes())[..SALT_BYTES].into();
        Self { iterations: ITERATIONS, salt, stored_key: Vec::new(), server_key: Vec::new() }
    }

    /// Reads it as it is displayed.
    pub fn parse(text: &str) -> Option<Self> {
        let [iterations, salt, stored_key, server_key] =
            text.strip_prefix(PREFIX)?.split([':', '$']).collect::<Vec<_>>().try_into().ok()?;
        let key = |text| BASE64_STANDARD.decode(text).ok().filter(|key: &Vec<u8>| key.len() == 32);
        Some(Self {
            iterations: iterations.parse().ok().filter(|count: &NonZeroU32| count.get() <= MOST_ITERATIONS)?,
            salt: BASE64_STANDARD.decode(salt).ok()?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }

    /// Whether this is the password. It takes about a millisecond.
    pub fn admits(&self, password: &str) -> bool {
        same(&Self::derive(password, self.salt.clone(), self.iterations).stored_key, &self.stored_key)
    }

    /// The server's own proof for an exchange of messages, if the client's is right.
    pub fn answer(&self, exchange: &[u8], proof: &[u8]) -> Option<Vec<u8>> {
        let client_key: Vec<_> = sign(&self.stored_key, exchange).iter().zip(proof).map(|(a, b)| a ^ b).collect();
        (proof.len() == 32 && same(&hash(&client_key), &self.stored_key)).then(|| sign(&self.server_key, exchange))
    }
}

impl fmt::Display for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [salt, stored, server] =
            [&self.salt, &self.stored_key, &self.server_key].map(|it| BASE64_STANDARD.encode(it));
        write!(f, "{PREFIX}{}:{salt}${stored}:{server}", self.iterations)
    }
}
