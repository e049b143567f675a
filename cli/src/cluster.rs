//! `es2 cluster`.

use std::time::Duration;

use clap::Subcommand;
use es2::blocking::Db;
use es2::{ClusterStatus, NodeState, Type, Value};
use es2_types::{err, excerpt};

use crate::args::{DbArg, Format};
use crate::print::{self, counted};
use crate::{Outcome, tell};

const POLL: Duration = Duration::from_millis(200);

#[derive(Subcommand)]
pub enum ClusterCommand {
    /// Show the nodes, with their replicas and their lag
    Status {
        #[command(flatten)]
        db: DbArg,
        /// Show each table's partitions and where they are, in place of the nodes
        #[arg(long)]
        partitions: bool,
    },
    /// Move all that a node has to the others, and take it out of the cluster; it then stops by itself
    Drain {
        #[command(flatten)]
        db: DbArg,
        /// The node's number or address, as `status` shows it
        node: String,
    },
    /// Give up the placement that was learned, and place all partitions by their hash again
    Unpin(DbArg),
}

fn listed(nodes: &[u32]) -> Value {
    nodes.iter().map(u32::to_string).collect::<Vec<_>>().join(" ").into()
}

fn number(number: impl Into<Option<u64>>) -> Value {
    number.into().map_or(Value::Null, |number| (number as i64).into())
}

fn summary(status: &ClusterStatus) -> String {
    let troubles =
        [(status.unavailable, "unavailable"), (status.short_of_backups, "short of backups"), (status.moving, "moving")];
    let troubles: Vec<_> =
        troubles.iter().filter(|it| it.0 > 0).map(|(count, state)| format!("{count} {state}")).collect();
    let troubles = if troubles.is_empty() { "all in place".into() } else { troubles.join(", ") };
    let published = status.published_epoch.map_or("no epoch yet".into(), |epoch| format!("epoch {epoch}"));
    let (count, backups) = (status.virtual_nodes, counted(status.backups, "backup"));
    let pinned = if status.pinned > 0 { format!(", {} of them pinned,", status.pinned) } else { String::new() };
    format!("{count} virtual nodes{pinned} with {backups} each: {troubles}. Readers of the store have {published}.")
}

pub fn status(db: &Db, partitions: bool, format: Option<Format>) -> Outcome {
    use Type::{BigInt, Text, TimestampTz};
    let status = db.cluster_status()?;
    if partitions {
        let row = |it: &es2::PartitionStatus| {
            let checkpointed = it.checkpointed.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
            let checkpointed = checkpointed.map_or(Value::Null, |since| Value::TimestampTz(since.as_micros() as i64));
            let (partition, primary) = (number(u64::from(it.partition)), number(it.primary.map(u64::from)));
            vec![
                (&it.table).into(),
                partition,
                primary,
                listed(&it.backups),
                listed(&it.joining),
                number(it.lag),
                checkpointed,
                number(u64::from(it.virtual_node)),
            ]
        };
        let columns = [
            ("table", Text),
            ("partition", BigInt),
            ("primary", BigInt),
            ("backups", Text),
            ("joining", Text),
            ("lag", BigInt),
            ("checkpointed", TimestampTz),
            ("virtual_node", BigInt),
        ];
        print::values(&columns, &status.partitions.iter().map(row).collect::<Vec<_>>(), format)?;
    } else {
        let row = |it: &es2::NodeStatus| {
            let roles = [(status.authority, "authority"), (status.standby, "standby")];
            let role = roles.iter().find(|role| role.0 == Some(it.id)).map_or(Value::Null, |role| role.1.into());
            let mut row = vec![number(u64::from(it.id)), (&it.address).into(), it.state.to_string().into(), role];
            row.extend(
                [Some(it.primaries), Some(it.backups), Some(it.joining), it.lag, it.write_cache_bytes].map(number),
            );
            row
        };
        let texts = [("node", BigInt), ("address", Text), ("state", Text), ("timestamps", Text)];
        let counts = ["primaries", "backups", "joining", "lag", "write_cache_bytes"].map(|name| (name, BigInt));
        print::values(&[&texts[..], &counts].concat(), &status.nodes.iter().map(row).collect::<Vec<_>>(), format)?;
    }
    tell(summary(&status));
    for node in &status.nodes {
        node.failure
            .iter()
            .for_each(|failure| tell(format_args!("warning: node {}: {}", node.id, print::printable(failure))));
    }
    Ok(())
}

pub fn unpin(db: &Db) -> Outcome {
    let status = db.cluster_status()?;
    db.pin_virtual_nodes((0..status.virtual_nodes as u32).map(|at| (at, None)))?;
    tell(format_args!("unpinned {}", counted(status.pinned, "virtual node")));
    Ok(())
}

pub fn drain(db: &Db, name: &str) -> Outcome {
    let nodes = db.cluster_status()?.nodes;
    // A new folder at an old address is another node.
    let mut named: Vec<_> = nodes.iter().filter(|node| node.id.to_string() == name || node.address == name).collect();
    let id = match (named.pop(), named.is_empty()) {
        (Some(node), true) => node.id,
        (Some(_), false) => {
            return Err(err!(InvalidInput, "several nodes have had {}; give a number", excerpt(name)).into());
        }
        (None, _) => {
            return Err(
                err!(NotFound, "the cluster has no node {}; es2 cluster status lists them", excerpt(name)).into()
            );
        }
    };
    db.drain_node(id)?;
    let mut told = std::time::Instant::now();
    loop {
        let status = db.cluster_status()?;
        let Some(node) = status.nodes.iter().find(|node| node.id == id) else {
            tell(format_args!("node {id} has left. {}", summary(&status)));
            return Ok(());
        };
        if node.state == NodeState::Down && status.unavailable > 0 {
            return Err(
                err!(Unavailable, "node {id} went down before it had handed everything over; start it again").into()
            );
        }
        if told.elapsed() > 25 * POLL {
            told = std::time::Instant::now();
            tell(format_args!("node {id} still has {}", counted(node.primaries + node.backups, "replica")));
        }
        std::thread::sleep(POLL);
    }
}
