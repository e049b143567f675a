//! A server's settings, and their TOML file.
#![allow(missing_docs)]

use std::path::{Path, PathBuf};
use std::time::Duration;

use es2_types::{Result, err};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: String,
    pub pg: Option<String>,
    pub http: Option<String>,
    #[serde(deserialize_with = "some_size")]
    pub memory: Option<u64>,
    pub record_workload: bool,
    pub tls: Option<Tls>,
    pub cluster: Cluster,
    pub publish: Publish,
    pub limits: Limits,
    pub log: Log,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Publish {
    #[serde(deserialize_with = "some_span")]
    pub every: Option<Duration>,
    /// With none, all are published.
    pub tables: Vec<String>,
}

/// It is a node of a cluster if it has `etcd`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cluster {
    pub etcd: Option<String>,
    pub store: Option<String>,
    pub backups: Option<usize>,
    /// Where it listens for other nodes.
    pub peer: Option<String>,
    /// Its host as others know it, perhaps with another port for `peer`.
    pub advertise: Option<String>,
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// The most that it keeps to other nodes.
    pub connections: Option<usize>,
    /// How often it asks the advisor whether partitions should move.
    #[serde(deserialize_with = "some_span")]
    pub rebalance: Option<Duration>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Of gRPC and PostgreSQL together, and also the gRPC calls that are under way.
    pub connections: u32,
    #[serde(deserialize_with = "size")]
    pub message_size: u64,
    /// Those that are being planned, or are on their way to their first rows.
    pub queries: u32,
    #[serde(deserialize_with = "span")]
    pub queue_timeout: Duration,
    #[serde(deserialize_with = "some_size")]
    pub query_memory: Option<u64>,
    #[serde(deserialize_with = "span")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "span")]
    pub drain_timeout: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    #[serde(deserialize_with = "level")]
    pub level: tracing::Level,
    #[serde(deserialize_with = "span")]
    pub slow_statement: Duration,
}

impl Default for Config {
    fn default() -> Self {
        let (cluster, publish, limits, log) = Default::default();
        Self {
            listen: "127.0.0.1:7432".into(),
            pg: None,
            http: None,
            memory: None,
            record_workload: true,
            tls: None,
            cluster,
            publish,
            limits,
            log,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 2000,
            message_size: 64 << 20,
            queries: 64,
            queue_timeout: Duration::from_secs(30),
            query_memory: None,
            idle_timeout: Duration::from_secs(5 * 60),
            drain_timeout: Duration::from_secs(10),
        }
    }
}

impl Default for Log {
    fn default() -> Self {
        Self { level: tracing::Level::INFO, slow_statement: Duration::from_secs(1) }
    }
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    parse_size::parse_size(String::deserialize(input)?).map_err(|_| Error::custom("expected a size such as \"64MiB\""))
}

fn some_size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    size(input).map(Some)
}

fn span<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    humantime::parse_duration(&String::deserialize(input)?)
        .map_err(|_| Error::custom("expected a time such as \"30s\""))
}

fn some_span<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    span(input).map(Some)
}

fn level<'de, D: Deserializer<'de>>(input: D) -> Result<tracing::Level, D::Error> {
    String::deserialize(input)?.parse().map_err(|_| Error::custom("expected error, warn, info or debug"))
}

impl Config {
    /// Reads a file. Paths in it begin at its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let unsound =
            |cause: &dyn std::fmt::Display| err!(InvalidInput, "{}: {}", path.display(), cause.to_string().trim_end());
        let bytes = std::fs::read(path).map_err(|error| unsound(&error))?;
        let text = std::str::from_utf8(&bytes).map_err(|_| unsound(&"a TOML file is in UTF-8, and this is not"))?;
        let mut config: Self = toml::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| unsound(&error))?;
        let Cluster { ca, certificate, key, .. } = &mut config.cluster;
        let of_cluster = [ca, certificate, key].into_iter().flatten();
        for file in config.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]).chain(of_cluster) {
            *file = path.parent().unwrap_or(path).join(&*file);
        }
        config.check().map_err(|error| unsound(&error)).map(|()| config)
    }

    pub(crate) fn check(&self) -> Result<()> {
        const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        let Limits { connections, message_size, queries, queue_timeout, query_memory, idle_timeout, drain_timeout } =
            self.limits;
        if self
            .cluster
            .rebalance
            .is_some_and(|it| !(Duration::from_secs(1)..=YEAR).contains(&it) || !self.record_workload)
        {
            return Err(err!(InvalidInput, "rebalance must be from a second to a year, and needs record_workload"));
        }
        if self
            .publish
            .every
            .map_or(!self.publish.tables.is_empty(), |it| !(Duration::from_secs(1)..=YEAR).contains(&it))
        {
            return Err(err!(
                InvalidInput,
                "publish: the time between publications, `every`, must be from a second to a year"
            ));
        }
        let rules = [
            ((1..=1_000_000).contains(&connections), "connections must be from 1 to 1,000,000"),
            ((1..=1_000_000).contains(&queries), "queries must be from 1 to 1,000,000"),
            ((64 << 10..=1 << 30).contains(&message_size), "message_size must be from 64KiB to 1GiB"),
            (query_memory.is_none_or(|size_bytes| size_bytes >= 4 << 20), "query_memory must be 4MiB or more"),
            (idle_timeout >= Duration::from_millis(100), "idle_timeout must be 100ms or more"),
            (idle_timeout.max(queue_timeout).max(drain_timeout) <= YEAR, "timeouts must be a year or less"),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(err!(InvalidInput, "limits: {rule}")))
    }
}
