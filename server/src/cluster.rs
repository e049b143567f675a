//! From a server's settings to its place in a cluster.

use std::net::SocketAddr;
use std::path::Path;

use es2_access::Database;
use es2_types::{Result, err};

use crate::Cluster;

/// `None` if the settings name no cluster. `listen` is where the server is about to serve gRPC.
pub(crate) fn open(
    folder: &Path,
    settings: &Cluster,
    sizes: &es2_storage::Config,
    listen: SocketAddr,
) -> Result<Option<Database>> {
    match (&settings.etcd, &settings.store) {
        _ if *settings == Cluster::default() => Ok(None),
        (Some(etcd), Some(store)) => join(folder, settings, (etcd, store), sizes, listen).map(Some),
        _ => Err(err!(InvalidInput, "a node of a cluster needs both --etcd and --store")),
    }
}

#[cfg(not(feature = "cluster"))]
fn join(_: &Path, _: &Cluster, _: (&str, &str), _: &es2_storage::Config, _: SocketAddr) -> Result<Database> {
    Err(err!(InvalidInput, "this es2 was built without clusters; install it with --features cluster"))
}

#[cfg(feature = "cluster")]
fn join(
    folder: &Path,
    settings: &Cluster,
    (etcd, store): (&str, &str),
    sizes: &es2_storage::Config,
    listen: SocketAddr,
) -> Result<Database> {
    use es2_cluster::{Network, Security};
    const CONNECTIONS: usize = 256;

    let security = match (settings.ca.clone(), settings.certificate.clone(), settings.key.clone()) {
        (Some(authority), Some(certificate), Some(key)) => Some(Security { authority, certificate, key }),
        (None, None, None) => None,
        _ => return Err(err!(InvalidInput, "TLS between nodes needs all of --peer-ca, --peer-cert and --peer-key")),
    };
    let peer = settings.peer.as_deref().map_or(Ok(SocketAddr::new(listen.ip(), 0)), crate::net::resolve)?;
    let advertised = settings.advertise.as_deref().map(|text| match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port),
        _ => (text, "0"),
    });
    let is_sound = |&(host, port): &(&str, &str)| {
        format!("{host}:1").parse::<http::uri::Authority>().is_ok_and(|it| !host.is_empty() && it.host() == host)
            && port.parse::<u16>().is_ok()
    };
    if !advertised.iter().all(is_sound) {
        return Err(err!(InvalidInput, "--advertise takes a host, or a host and the port for other nodes"));
    }
    let client_address = match advertised {
        Some((host, _)) => format!("{host}:{}", listen.port()),
        None if listen.ip().is_unspecified() => SocketAddr::new(peer.ip(), listen.port()).to_string(),
        None => listen.to_string(),
    };
    let network = Network {
        etcd: etcd.into(),
        store: store.into(),
        listen: peer,
        advertised: advertised.map(|(host, port)| format!("{host}:{port}")),
        security,
        connections: settings.connections.unwrap_or(CONNECTIONS),
    };
    Database::on_node(network.start(folder, sizes.clone(), client_address, settings.backups)?.into())
}
