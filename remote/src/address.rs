//! A server's URL: `es2://[user[:password]@]host[:port][?tls=true|ca=FILE]`. No message has the password.
#![cfg_attr(not(feature = "grpc"), allow(dead_code))]

use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use es2_types::{Result, err};

const SCHEME: &str = "es2://";
const PORT: u16 = 7432;

/// Whether a database's location is a server.
pub fn is_server(location: &Path) -> bool {
    location.to_str().is_some_and(|text| text.starts_with(SCHEME))
}

#[derive(Clone)]
pub(crate) struct Address {
    pub host: String,
    pub port: u16,
    /// The value of the header `authorization`.
    pub credentials: Option<String>,
    pub uses_tls: bool,
    /// The certificates to trust, in place of the system's.
    pub authority: Option<PathBuf>,
}

fn decoded(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl Address {
    pub fn parse(url: &str) -> Result<Self> {
        let invalid = |cause: &str| err!(InvalidInput, "{cause}; write the URL as es2://[user[:password]@]host[:port]");
        let rest = url.strip_prefix(SCHEME).unwrap_or(url);
        let (rest, settings) =
            ["?tls=", "?ca="].iter().filter_map(|it| rest.rfind(it)).max().map_or((rest, "?"), |at| rest.split_at(at));
        let (account, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let place = place.trim_end_matches('/');
        let (host, port) = match place.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
            Some((host, port)) => {
                (host, port.parse().map_err(|_| invalid("the port is not a number, or has more behind it"))?)
            }
            None => (place, PORT),
        };
        url::Host::parse(host).map_err(|_| invalid("the URL names no host"))?;
        let (mut uses_tls, mut authority) = (false, None);
        for pair in settings[1..].split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("tls", value @ ("true" | "false"))) => uses_tls = value == "true",
                Some(("ca", path)) => authority = Some(decoded(path).into()),
                _ => return Err(err!(InvalidInput, "a server's URL takes only the settings tls=true and ca=FILE")),
            }
        }
        let (user, password) = account.split_once(':').map_or((account, None), |(user, it)| (user, Some(decoded(it))));
        let password = password.or_else(|| std::env::var("ES2_PASSWORD").ok()).unwrap_or_default();
        let credentials = format!("Basic {}", BASE64_STANDARD.encode(format!("{}:{password}", decoded(user))));
        let (credentials, uses_tls) = (Some(credentials).filter(|_| !user.is_empty()), uses_tls || authority.is_some());
        Ok(Self { host: host.into(), port, credentials, uses_tls, authority })
    }

    /// What messages call it.
    pub fn shown(&self) -> String {
        format!("{SCHEME}{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_may_have_any_character_and_is_never_shown() {
        let address = Address::parse("es2://ann:s:e/c?r@et%21@[::1]:9?ca=a%20b.pem").unwrap();
        assert_eq!(address.credentials, Some(format!("Basic {}", BASE64_STANDARD.encode("ann:s:e/c?r@et!"))));
        assert_eq!((address.shown(), address.authority), ("es2://[::1]:9".into(), Some("a b.pem".into())));
        for url in ["es2://ann:secret", "es2://ann:secret@", "es2://h?tls=secret", "es2://h:1/secret"] {
            assert!(!Address::parse(url).err().unwrap().to_string().contains("secret"), "{url}");
        }
    }
}
