//! Where a server is and how to sign in. No message and no stored row ever has the password.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use es2_types::{Error, Result, err, excerpt};
use mysql::prelude::Queryable;
use mysql::{ClientIdentity, Conn, DriverError, OptsBuilder, SslOpts};
use percent_encoding::NON_ALPHANUMERIC;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::source::{shown, unreadable};

const SETTINGS: [&str; 8] =
    ["user", "password", "socket", "ssl-mode", "ssl-ca", "ssl-cert", "ssl-key", "defaults-file"];
/// The most that a server sends or takes at once.
const PACKET_BYTES: usize = 1 << 30;
/// A silence this long is taken for a lost connection.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);
const SESSION: &str = "SET NAMES utf8mb4, SESSION time_zone = '+00:00', \
    sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO', sql_quote_show_create = 1, autocommit = 1, \
    sql_select_limit = 18446744073709551615, net_write_timeout = 28800, wait_timeout = 604800";

pub(crate) struct Address {
    /// `host:port/database`.
    pub name: String,
    pub database: String,
    options: OptsBuilder,
    tls: Option<SslOpts>,
    /// It does without TLS if the server has none.
    may_be_plain: bool,
}

/// The account, the place and the settings after a URL's scheme. A password may have any character, also unescaped.
fn parts(url: &str) -> [&str; 3] {
    let is_setting =
        |at: usize| url[at + 1..].split_once('=').is_some_and(|(name, _)| SETTINGS.contains(&&*name.replace('_', "-")));
    let end = url.match_indices('?').map(|(at, _)| at).find(|&at| is_setting(at)).unwrap_or(url.len());
    let start = url[..end].rfind('@').map_or(0, |at| at + 1);
    let (place, settings) = url[start..].split_once('?').unwrap_or((&url[start..], ""));
    [&url[..start.saturating_sub(1)], place, settings]
}

/// The passwords in what may be a URL, even a mistyped one, as they are written there.
pub fn passwords(text: &str) -> impl Iterator<Item = &str> {
    let rest = ["mysql:", "mariadb:", "es2:/"].iter().find_map(|scheme| Some(text.split_once(scheme)?.1));
    let [account, _, settings] = parts(rest.unwrap_or_default());
    let named = settings.split('&').filter_map(|pair| pair.strip_prefix("password="));
    account
        .split_once(':')
        .map(|(_, password)| password)
        .into_iter()
        .chain(named)
        .filter(|password| !password.is_empty())
}

/// A URL as it may be shown.
pub fn without_password(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let [account, place, _] = parts(rest);
    let user = account.split(':').next().unwrap_or_default();
    format!("{scheme}://{user}{}{place}", if user.is_empty() { "" } else { "@" })
}

fn decoded(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// The client's settings in an option file such as `~/.my.cnf`.
fn read_options(text: &str) -> HashMap<String, String> {
    let (mut settings, mut is_ours) = (HashMap::new(), false);
    for line in text.trim_start_matches('\u{feff}').lines().map(str::trim) {
        if let Some((group, _)) = line.strip_prefix('[').and_then(|line| line.split_once(']')) {
            is_ours = matches!(&*group.trim().to_lowercase(), "client" | "client-mariadb" | "es2");
        } else if let Some((name, value)) = line.split_once('=').filter(|_| is_ours) {
            let (value, mut plain) = (value.trim(), String::new());
            let quote = value.chars().next().filter(|first| "\"'".contains(*first) && value[1..].contains(*first));
            let value = match quote {
                Some(quote) => value[1..].rsplit_once(quote).unwrap_or_default().0,
                None => value.split('#').next().unwrap_or_default().trim_end(),
            };
            let mut chars = value.chars();
            while let Some(c) = chars.next() {
                let escape = chars.clone().next().filter(|_| c == '\\').and_then(|next| "ntrbs\\\"'".find(next));
                plain.push(escape.inspect(|_| _ = chars.next()).map_or(c, |at| b"\n\t\r\x08 \\\"'"[at].into()));
            }
            settings.insert(name.trim().replace('_', "-"), plain);
        }
    }
    settings
}

/// The server and database that a URL names, and its settings with those of the environment and the option file.
struct Resolved<'a> {
    place: &'a str,
    host: &'a str,
    port: u16,
    database: String,
    settings: HashMap<String, String>,
}

impl<'a> Resolved<'a> {
    fn of(url: &'a str) -> Result<Self> {
        // A URL that cannot be read is not shown, since any part of it may be the password.
        let invalid =
            |cause: &str| err!(InvalidInput, "{cause}; write the URL as mysql://user[:password]@host[:port]/database");
        let rest = ["mysql://", "mariadb://"].iter().find_map(|scheme| url.strip_prefix(scheme));
        let rest = rest.ok_or_else(|| invalid("it is no MySQL URL"))?;
        let [account, place, query] = parts(rest);
        let (server, database) =
            place.split_once('/').filter(|it| !it.1.is_empty()).ok_or_else(|| invalid("the URL names no database"))?;
        let (host, port) = server.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((server, "3306"));
        let (port, database) = (
            port.parse::<u16>().map_err(|_| invalid("the port is not a number"))?,
            decoded(database.trim_end_matches('/')),
        );
        url::Host::parse(host).map_err(|_| invalid("the URL names no host"))?;

        let mut settings = HashMap::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let pair =
                pair.split_once('=').map(|(name, value)| (name.to_lowercase().replace('_', "-"), decoded(value)));
            let known = pair.filter(|(name, _)| SETTINGS.contains(&&**name));
            settings.extend([known.ok_or_else(|| {
                err!(InvalidInput, "a MySQL URL takes only these settings: {}", SETTINGS.join(", "))
            })?]);
        }
        let (user, password) =
            account.split_once(':').map_or((account, None), |(user, password)| (user, Some(password)));
        settings.extend(Some(user).filter(|user| !user.is_empty()).map(|user| ("user".into(), decoded(user))));
        settings.extend(password.map(|password| ("password".into(), decoded(password))));
        if settings.get("defaults-file").is_some_and(String::is_empty) {
            return Ok(Self { place, host, port, database, settings });
        }
        if let Ok(password) = std::env::var("MYSQL_PWD") {
            settings.entry("password".into()).or_insert(password);
        }
        let own_file = std::env::home_dir().map(|home| home.join(".my.cnf")).filter(|path| path.is_file());
        if let Some(path) = settings.get("defaults-file").map(PathBuf::from).or(own_file) {
            let text = std::fs::read(&path).map_err(|error| unreadable(&shown(&path), &error))?;
            // The URL alone says where the server is.
            for (name, value) in
                read_options(&String::from_utf8_lossy(&text)).into_iter().filter(|(name, _)| name != "socket")
            {
                settings.entry(name).or_insert(value);
            }
        }
        if let Ok(user) = std::env::var("USER") {
            settings.entry("user".into()).or_insert(user);
        }
        Ok(Self { place, host, port, database, settings })
    }
}

/// How to sign in to MySQL, with nothing left to read from a file or from the environment.
#[derive(Serialize, Deserialize)]
pub struct Login {
    place: String,
    /// In the order of [`TOLD`], and the contents of those of [`FILES`].
    told: [Option<String>; 3],
    files: [Option<ByteBuf>; 3],
}

const TOLD: [&str; 3] = ["user", "password", "ssl-mode"];
const FILES: [&str; 3] = ["ssl-ca", "ssl-cert", "ssl-key"];

impl Login {
    pub(crate) fn resolve(url: &str) -> Result<Self> {
        let Resolved { place, settings, .. } = Resolved::of(url)?;
        if settings.contains_key("socket") {
            return Err(err!(InvalidInput, "an es2 server reaches MySQL by its host and port, and not by a socket"));
        }
        let read = |path: &String| std::fs::read(path).map_err(|error| unreadable(&shown(path.as_ref()), &error));
        let [a, b, c] = FILES.map(|name| settings.get(name).map(|path| read(path).map(ByteBuf::from)).transpose());
        Ok(Self { place: place.into(), told: TOLD.map(|name| settings.get(name).cloned()), files: [a?, b?, c?] })
    }

    /// Its URL. `keep` puts some bytes into a file, and gives its path.
    pub fn url(&self, mut keep: impl FnMut(&[u8]) -> Result<PathBuf>) -> Result<String> {
        let encoded = |text: &str| percent_encoding::utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        // Either would let the place pass for settings.
        let mut url = format!("mysql://{}?defaults-file=", self.place.replace('?', "%3F").replace('@', "%40"));
        for (name, value) in TOLD.iter().zip(&self.told) {
            url.extend(value.as_ref().map(|value| format!("&{name}={}", encoded(value))));
        }
        for (name, bytes) in FILES.iter().zip(&self.files) {
            let path = bytes.as_ref().map(|bytes| keep(bytes)).transpose()?;
            url.extend(path.map(|path| format!("&{name}={}", encoded(&path.to_string_lossy()))));
        }
        Ok(url)
    }
}

impl Address {
    pub fn parse(url: &str) -> Result<Self> {
        let Resolved { host, port, database, settings, .. } = Resolved::of(url)?;
        let options = OptsBuilder::new()
            .ip_or_hostname(Some(host))
            .tcp_port(port)
            .socket(settings.get("socket"))
            .prefer_socket(false)
            .user(settings.get("user"))
            .pass(settings.get("password").filter(|password| !password.is_empty()))
            .db_name(Some(&database))
            .max_allowed_packet(Some(PACKET_BYTES))
            .tcp_connect_timeout(Some(Duration::from_secs(15)));
        let (tls, may_be_plain) = tls(&settings)?;
        Ok(Self { name: format!("{host}:{port}/{}", database.escape_debug()), database, options, tls, may_be_plain })
    }

    pub fn connect(&self, patience: Duration) -> Result<Conn> {
        let options = self.options.clone().read_timeout(Some(patience)).write_timeout(Some(patience));
        let mut connection = match Conn::new(options.clone().ssl_opts(self.tls.clone())) {
            Err(mysql::Error::DriverError(DriverError::TlsNotSupported)) if self.may_be_plain => Conn::new(options),
            connected => connected,
        }
        .map_err(|error| self.failed(error))?;
        connection.query_drop(SESSION).map_err(|error| self.failed(error))?;
        // Each server has only one of these limits.
        let _ = ["max_statement_time", "max_execution_time"]
            .map(|limit| connection.query_drop(format!("SET SESSION {limit} = 0")));
        Ok(connection)
    }

    /// `Unavailable` if trying again may help.
    pub fn failed(&self, error: mysql::Error) -> Error {
        let lost = |cause: &dyn std::fmt::Display| match cause.to_string() {
            cause
                if cause.contains("certificate")
                    || cause.contains("peer is incompatible")
                    || cause.contains("fatal alert") =>
            {
                err!(InvalidInput, "TLS failed: {cause}; see ssl-mode and ssl-ca")
            }
            cause => err!(Unavailable, "the connection was lost: {cause}"),
        };
        let error = match error {
            mysql::Error::MySqlError(mysql::MySqlError { code, message, .. }) => {
                let message: String = message.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
                match code {
                    1045 | 1698 => {
                        err!(InvalidInput, "{message}; a password comes from the URL, MYSQL_PWD or ~/.my.cnf")
                    }
                    1049 | 1146 => err!(NotFound, "{message}"),
                    1062 => err!(Constraint, "{message}"),
                    1040 | 1053 | 1203 | 1205 | 1213 | 1226 | 1317 | 1927 => err!(Unavailable, "{message}"),
                    _ => err!(InvalidInput, "{message}"),
                }
            }
            mysql::Error::IoError(error) => lost(&error),
            mysql::Error::CodecError(error) => lost(&error),
            mysql::Error::DriverError(DriverError::TlsNotSupported) => {
                err!(InvalidInput, "the server has no TLS, which ssl-mode demands")
            }
            mysql::Error::DriverError(error) => err!(Unavailable, "{error}"),
            error => err!(InvalidInput, "{error}"),
        };
        error.context(format_args!("mysql://{}", self.name))
    }
}

/// How to use TLS, and whether to do without where the server has none.
fn tls(settings: &HashMap<String, String>) -> Result<(Option<SslOpts>, bool)> {
    let file = |name: &str| {
        let path = settings.get(name).map(PathBuf::from);
        path.map(|path| path.metadata().map_err(|error| unreadable(&shown(&path), &error)).map(|_| path)).transpose()
    };
    let (authority, identity) = (file("ssl-ca")?, file("ssl-cert")?.zip(file("ssl-key")?));
    let usual = if authority.is_some() { "verify-identity" } else { "preferred" };
    let mode = settings.get("ssl-mode").map_or(usual.into(), |mode| mode.to_lowercase().replace('_', "-"));
    let identity = identity.map(|(certificate, key)| ClientIdentity::new(certificate, key));
    let options = SslOpts::default().with_root_cert_path(authority).with_client_identity(identity);
    Ok(match &*mode {
        "disabled" => (None, true),
        "preferred" | "required" => (Some(options.with_danger_accept_invalid_certs(true)), mode == "preferred"),
        // The client also trusts the public authorities, so without the host's name it would trust anyone.
        "verify-ca" | "verify-identity" => (Some(options), false),
        _ => {
            return Err(err!(
                InvalidInput,
                "ssl-mode {} is not disabled, preferred, required or verify-identity",
                excerpt(&mode)
            ));
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_may_have_any_character_and_is_never_shown() {
        for (written, meant) in [("se:c/r?e#t@x", "se:c/r?e#t@x"), ("sec%40ret", "sec@ret")] {
            let url = format!("mysql://ann:{written}@db.example:3307/shop?ssl-mode=required");
            let address = Address::parse(&url).unwrap();
            assert_eq!(
                (mysql::Opts::from(address.options).get_pass(), &*address.name),
                (Some(meant), "db.example:3307/shop")
            );
            assert_eq!(without_password(&url), "mysql://ann@db.example:3307/shop");
        }
        for url in
            ["mysql://ann:secret", "mysql://ann:secret/shop", "mysql://ann:secret@/shop", "mysql://h/shop?secret"]
        {
            assert!(!Address::parse(url).err().unwrap().to_string().contains("secret"), "{url}");
        }
    }

    #[test]
    fn an_option_file_gives_only_the_clients_settings() {
        let settings =
            read_options("[mysqld]\nuser=mysql\n[client]\n ssl_mode = required # why\npassword = \"a#b\\\\c\\sd\"\n");
        assert_eq!((settings.len(), &*settings["ssl-mode"], &*settings["password"]), (2, "required", "a#b\\c d"));
    }
}
