//! The metrics in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use es2_cluster::NodeState;

use super::metrics::{WORKS, bucket_end};
use super::{Survey, Table};
use crate::auth::Caller;
use crate::net::Protocol;

struct Out(String);

impl Out {
    /// Each sample has what follows the family's name: any suffix and labels.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let _ = writeln!(self.0, "# HELP es2_{name} {help}\n# TYPE es2_{name} {kind}");
        samples.into_iter().for_each(|(rest, value)| _ = writeln!(self.0, "es2_{name}{rest} {value}"));
    }

    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help, [(String::new(), value)]);
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{{{name}=\"{}\"}}", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

pub(super) fn render(caller: &Caller, survey: &Survey) -> String {
    let (metrics, mut out, mut samples) = (&caller.node.metrics, Out(String::new()), Vec::new());
    for ((work, counts), micros) in WORKS.iter().zip(metrics.counts()).zip(&metrics.micros) {
        let mut total = 0;
        for (bucket, count) in counts.iter().enumerate() {
            let end = bucket_end(bucket).map_or("+Inf".into(), |end| end.as_secs_f64().to_string());
            total += count;
            samples.push((format!("_bucket{{kind=\"{work}\",le=\"{end}\"}}"), total as f64));
        }
        samples.push((format!("_sum{}", label("kind", work)), micros.load(Relaxed) as f64 / 1e6));
        samples.push((format!("_count{}", label("kind", work)), total as f64));
    }
    out.family("request_seconds", "histogram", "How long statements and calls took.", samples);
    let errors = metrics.errors.lock().clone().into_iter().map(|(code, count)| (label("sqlstate", code), count));
    out.family("errors_total", "counter", "Errors that clients were given.", errors);
    let open = Protocol::ALL.map(|it| (label("protocol", it.name()), metrics.connections[it as usize].load(Relaxed)));
    out.family("connections", "gauge", "Connections that are open.", open);
    out.one("refused_total", "Connections, calls and queries that came at a limit.", metrics.refused.load(Relaxed));
    out.one("wrong_passwords_total", "Passwords that were refused.", metrics.denied.load(Relaxed));
    out.one("rows_sent_total", "Rows of scans and statements that were sent.", metrics.rows_sent.load(Relaxed));
    out.one("commits_total", "Commits that went to the log.", survey.activity.commits);
    out.one("checkpoints_total", "Times that the write caches were written out.", survey.activity.checkpoints);
    out.one("compactions_total", "Compactions that were finished.", survey.activity.compactions);
    out.one("write_cache_bytes", "Memory of the commits that are not yet in segments.", survey.write_cache_bytes);
    out.one("epoch", "The current epoch.", survey.epoch);
    out.one("open_snapshots", "Scans and transactions that are open.", survey.snapshots);
    out.one("background_failing", "1 while flushing or compaction fails.", u8::from(survey.failure.is_some()));
    let each =
        |value: fn(&Table) -> u64| survey.tables.iter().map(move |table| (label("table", &table.name), value(table)));
    out.family("table_rows", "gauge", "About how many rows a table has.", each(|it| it.rows));
    out.family("table_bytes", "gauge", "The size of a table's current files.", each(|it| it.summary.file_bytes));
    out.family("table_segments", "gauge", "A table's segments.", each(|it| it.summary.segments as u64));
    out.family("table_dead_rows", "gauge", "Rows that await compaction.", each(|it| it.summary.dead_rows));
    if let Some((id, status)) = &survey.cluster {
        let (up, own) =
            (status.nodes.iter().filter(|it| it.state == NodeState::Up), status.nodes.iter().find(|it| it.id == *id));
        out.one("cluster_nodes_up", "Nodes that are at work.", up.count());
        out.one("cluster_unavailable", "Virtual nodes whose replicas are all down.", status.unavailable);
        out.one("cluster_short_of_backups", "Virtual nodes with too few backups.", status.short_of_backups);
        out.one("cluster_moving", "Virtual nodes that are not yet where they should be.", status.moving);
        out.one("cluster_prepared", "Commits that are prepared and not finished.", status.prepared);
        out.one("node_primaries", "Virtual nodes that this node is the primary of.", own.map_or(0, |it| it.primaries));
        out.one(
            "node_lag",
            "Records of this node that a backup has not confirmed.",
            own.and_then(|it| it.lag).unwrap_or(0),
        );
    }
    out.0
}
