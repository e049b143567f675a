//! `es2 serve`.

use std::path::PathBuf;

use clap::{Args, ValueHint};
use es2_server::{Config, Tls};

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
    /// A TOML file with these settings and with limits. The options here override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: ServeArgs, memory_bytes: Option<u64>) -> Outcome {
    let file = args.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
    let tls = args.tls_cert.zip(args.tls_key).map(|(certificate, key)| Tls { certificate, key });
    let config = Config {
        listen: args.listen.unwrap_or(file.listen),
        pg: args.pg.or(file.pg),
        http: args.http.or(file.http),
        memory: memory_bytes.or(file.memory),
        tls: tls.or(file.tls),
        ..file
    };
    Ok(es2_server::serve(&args.folder, config)?)
}
