//! `es2 serve`.

use std::path::PathBuf;

use clap::{Args, ValueHint};
use es2_server::{Cluster, Config, Publish, Tls};

use crate::Outcome;

#[derive(Args)]
pub struct ServeArgs {
    /// The database's folder
    #[arg(value_name = "DB", value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// Where to serve gRPC, Arrow Flight and Flight SQL [default: 127.0.0.1:7432]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where to serve the PostgreSQL protocol, such as 127.0.0.1:5432
    #[arg(long, value_name = "ADDR")]
    pg: Option<String>,
    /// Where to serve metrics, health and the status page
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// Require TLS on every port, with this chain of certificates in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// This often, publish the tables as `es2 publish` would; in a cluster, give it to every node
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    publish: Option<std::time::Duration>,
    /// Be a node of a cluster, through this etcd; several of its members with commas between them
    #[arg(long, value_name = "URL", help_heading = "Cluster")]
    etcd: Option<String>,
    /// The cluster's store: an hdfs://, s3:// or file:// URL that is the same for every node
    #[arg(long, value_name = "URL", help_heading = "Cluster")]
    store: Option<String>,
    /// How many other nodes have each partition's commits, from now on [default: as it is; at first 1]
    #[arg(long, value_name = "N", help_heading = "Cluster", value_parser = clap::value_parser!(u8).range(..=4))]
    backups: Option<u8>,
    /// This often, move partitions as `es2 advise placement --apply` would; give it to every node
    #[arg(long, value_name = "DURATION", help_heading = "Cluster", value_parser = humantime::parse_duration)]
    rebalance: Option<std::time::Duration>,
    /// Where to listen for other nodes [default: a free port on the host of --listen]
    #[arg(long, value_name = "ADDR", help_heading = "Cluster")]
    peer: Option<String>,
    /// This node's host as nodes and clients reach it, and after a colon any other port than that of --peer
    #[arg(long, value_name = "HOST", help_heading = "Cluster")]
    advertise: Option<String>,
    /// The authority whose certificates make a node, in PEM
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    peer_ca: Option<PathBuf>,
    /// This node's certificate from that authority
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    peer_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    peer_key: Option<PathBuf>,
    /// A TOML file with these settings and with limits. The options here override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: ServeArgs, memory_bytes: Option<u64>) -> Outcome {
    let file = args.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
    let tls = args.tls_cert.zip(args.tls_key).map(|(certificate, key)| Tls { certificate, key });
    let cluster = Cluster {
        etcd: args.etcd.or(file.cluster.etcd),
        store: args.store.or(file.cluster.store),
        backups: args.backups.map(usize::from).or(file.cluster.backups),
        rebalance: args.rebalance.or(file.cluster.rebalance),
        peer: args.peer.or(file.cluster.peer),
        advertise: args.advertise.or(file.cluster.advertise),
        ca: args.peer_ca.or(file.cluster.ca),
        certificate: args.peer_cert.or(file.cluster.certificate),
        key: args.peer_key.or(file.cluster.key),
        ..file.cluster
    };
    let config = Config {
        cluster,
        listen: args.listen.unwrap_or(file.listen),
        pg: args.pg.or(file.pg),
        http: args.http.or(file.http),
        memory: memory_bytes.or(file.memory),
        publish: Publish { every: args.publish.or(file.publish.every), ..file.publish },
        tls: tls.or(file.tls),
        ..file
    };
    Ok(es2_server::serve(&args.folder, config)?)
}
