//! The status page. It has no script, and every text in it passes [`escaped`].

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use es2_cluster::{ClusterStatus, NodeStatus, PartitionStatus};

use super::Survey;
use super::metrics::{BUCKETS, WORKS, bucket_end};
use crate::auth::Caller;
use crate::net::Protocol;

const HEAD: &str = include_str!("head.html");

fn escaped(text: &str) -> String {
    let escape = |c: char| match c {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(c)),
        // These would hide or reorder what follows them.
        _ if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') => {
            c.escape_default().collect()
        }
        _ => c.into(),
    };
    text.chars().map(escape).collect()
}

fn grouped(number: u64) -> String {
    let digits = number.to_string();
    digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect::<Vec<_>>().join(",")
}

fn size(size_bytes: u64) -> String {
    match size_bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{size_bytes} B"),
        power => format!(
            "{:.1} {}iB",
            size_bytes as f64 / 1024_f64.powi(power as i32),
            ["K", "M", "G", "T"][power as usize - 1]
        ),
    }
}

fn seconds(count: f64) -> String {
    humantime::format_duration(Duration::from_secs(count as u64)).to_string()
}

/// The end of the bucket that has this share of the counts at or below it.
fn percentile(counts: &[u64; BUCKETS], share: f64) -> String {
    let (wanted, mut so_far) = (counts.iter().sum::<u64>() as f64 * share, 0);
    let bucket = counts.iter().position(|count| {
        so_far += count;
        so_far as f64 >= wanted
    });
    match bucket.and_then(bucket_end) {
        _ if wanted == 0.0 => "–".into(),
        Some(end) => format!("≤ {end:.0?}"),
        None => "longer".into(),
    }
}

fn facts<const N: usize>(title: &str, facts: [(&str, String); N]) -> String {
    let rows: String =
        facts.iter().map(|(name, value)| format!("<dt>{name}</dt><dd>{}</dd>", escaped(value))).collect();
    format!("<section><h2>{title}</h2><dl>{rows}</dl></section>")
}

fn table<const N: usize>(title: &str, header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let header: String = header.iter().map(|name| format!("<th scope=\"col\">{name}</th>")).collect();
    let cells = |row: [String; N]| row.iter().map(|cell| format!("<td>{}</td>", escaped(cell))).collect::<String>();
    let rows: String = rows.map(|row| format!("<tr>{}</tr>", cells(row))).collect();
    let body = if rows.is_empty() {
        "<p>None.</p>".into()
    } else {
        format!("<table><thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table>")
    };
    format!("<section class=\"wide\"><h2>{title}</h2>{body}</section>")
}

/// The nodes, and for each table where its partitions are.
fn cluster(own: u32, status: &ClusterStatus) -> String {
    let (named, known) = (
        |node: Option<u32>| node.map_or("none".into(), |id| format!("node {id}")),
        |it: Option<String>| it.unwrap_or("–".into()),
    );
    let node = |it: &NodeStatus| {
        let name = format!("{}{}", it.id, if it.id == own { " (this one)" } else { "" });
        let [primaries, backups, joining] = [it.primaries, it.backups, it.joining].map(grouped);
        let (lag, cache) = (known(it.lag.map(grouped)), known(it.write_cache_bytes.map(size)));
        [name, it.address.clone(), it.state.to_string(), primaries, backups, joining, lag, cache]
    };
    let spread = |nodes: &mut dyn Iterator<Item = u32>| {
        let counts = nodes.fold(BTreeMap::new(), |mut counts, node| (*counts.entry(node).or_insert(0) += 1, counts).1);
        counts.iter().map(|(node, count)| format!("{count} on node {node}")).collect::<Vec<_>>().join(", ")
    };
    let placed = |all: &[PartitionStatus]| {
        let primaries = spread(&mut all.iter().filter_map(|it| it.primary));
        let backups = spread(&mut all.iter().flat_map(|it| it.backups.iter().copied()));
        [
            all[0].table.clone(),
            grouped(all.len() as u64),
            primaries,
            backups,
            grouped(all.iter().filter_map(|it| it.lag).sum()),
        ]
    };
    let failure = |it: &NodeStatus| {
        Some(format!("<p class=\"wide failure\">Node {}: {}</p>", it.id, escaped(it.failure.as_ref()?)))
    };
    let timestamps = [
        ("Authority", named(status.authority)),
        ("Standby", named(status.standby)),
        ("Published epoch", known(status.published_epoch.map(|epoch| epoch.to_string()))),
    ];
    let seats =
        [("Unavailable", status.unavailable), ("Short of backups", status.short_of_backups), ("Moving", status.moving)];
    [
        status.nodes.iter().filter_map(failure).collect(),
        facts("Timestamps", timestamps),
        facts("Virtual nodes", seats.map(|(name, count)| (name, format!("{count} of {}", status.virtual_nodes)))),
        table(
            "Nodes",
            ["Node", "Address", "State", "Primaries", "Backups", "Joining", "Lag", "Write cache"],
            status.nodes.iter().map(node),
        ),
        table(
            "Partitions",
            ["Table", "Partitions", "Primaries", "Backups", "Lag"],
            status.partitions.chunk_by(|a, b| a.table == b.table).map(placed),
        ),
    ]
    .concat()
}

pub(super) fn render(caller: &Caller, survey: &Survey) -> String {
    let (metrics, activity) = (&caller.node.metrics, survey.activity);
    let open = |protocol: Protocol| grouped(metrics.connections[protocol as usize].load(Relaxed));
    let (recent, window) = metrics.recent();
    let work = |(name, counts): (&&str, &[u64; BUCKETS])| {
        let rate = counts.iter().sum::<u64>() as f64 / window.as_secs_f64().max(1.0);
        let rate = if rate < 100.0 { format!("{rate:.1}") } else { grouped(rate as u64) };
        [(*name).into(), rate, percentile(counts, 0.5), percentile(counts, 0.99)]
    };
    let row = |super::Table { name, is_view, rows, summary: it }: &super::Table| {
        let name = if *is_view { format!("{name} (view)") } else { name.clone() };
        [
            name,
            grouped(*rows),
            size(it.file_bytes),
            size(it.write_cache_bytes),
            grouped(it.segments as u64),
            grouped(it.dead_rows),
            size(it.history_bytes),
        ]
    };
    let sections = [
        survey
            .failure
            .iter()
            .map(|it| format!("<p class=\"wide failure\">Background work is failing: {}</p>", escaped(&it.to_string())))
            .collect(),
        facts(
            "Connections",
            [
                ("PostgreSQL", open(Protocol::Postgres)),
                ("gRPC and Flight", open(Protocol::Grpc)),
                ("Open snapshots", grouped(survey.snapshots as u64)),
            ],
        ),
        facts(
            "Write cache",
            [
                ("Holds", size(survey.write_cache_bytes)),
                ("Limit", size(survey.write_cache_limit_bytes)),
                ("Commits", grouped(activity.commits)),
            ],
        ),
        facts(
            "Compaction",
            [
                ("Now", if activity.is_compacting { "running" } else { "idle" }.into()),
                ("Compactions", grouped(activity.compactions)),
                ("Checkpoints", grouped(activity.checkpoints)),
            ],
        ),
        facts(
            "Epochs",
            [
                ("Current", survey.epoch.to_string()),
                ("Oldest readable", survey.oldest_epoch.to_string()),
                (
                    "Last checkpoint",
                    survey.checkpoint_age_s.map_or("none yet".into(), |age| format!("{} ago", seconds(age))),
                ),
            ],
        ),
        survey.cluster.iter().map(|(own, status)| cluster(*own, status)).collect(),
        table(
            "Requests in the last minute",
            ["Kind", "A second", "Median", "99th percentile"],
            WORKS.iter().zip(&recent).map(work),
        ),
        table(
            "Tables",
            ["Name", "Rows, about", "Size", "Write cache", "Segments", "Dead rows", "History"],
            survey.tables.iter().map(row),
        ),
    ];
    let (version, uptime) = (env!("CARGO_PKG_VERSION"), seconds(metrics.started.elapsed().as_secs_f64()));
    format!(
        "{HEAD}<header><h1>es2</h1><p>{version}, up for {uptime}</p></header><main>{}</main></html>\n",
        sections.concat()
    )
}
