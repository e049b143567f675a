//! EXPLAIN: a plan as lines of text, for people.

use std::time::Instant;

use es2_access::Explanation;
use es2_types::Result;

use crate::Answer;
use crate::direct::Select;
use crate::run::Run;
use crate::statement::Kind;

pub(crate) const COLUMN: &str = "plan";

/// The path that was chosen, with its indexes.
pub(crate) fn access_path(explanation: &Explanation) -> String {
    let chosen = explanation.candidates.iter().find(|candidate| candidate.is_chosen);
    chosen.map_or("scan".into(), |chosen| match &chosen.indexes[..] {
        [] => chosen.path.clone(),
        indexes => format!("{} ({})", chosen.path, indexes.join(", ")),
    })
}

/// `None` if it is left to the planner, which may depend on how many rows it has.
fn direct(select: &Select, analyzes: bool, run: &Run<'_>) -> Result<Option<String>> {
    select.check_rights(run)?;
    let (started, names_key) = (Instant::now(), select.key(run.parameters).is_some());
    let (path, done) = match if names_key && select.may_scan { None } else { select.few(run)? } {
        Some(few) => {
            let path = few.index.map_or("key range".into(), |index| format!("index look-up ({})", index.name));
            let count = select.finish(&few.rows, run.parameters)?.rows_left().unwrap_or(0);
            (path, analyzes.then(|| (count as u64, started.elapsed())))
        }
        None => {
            let Some(scan) = select.scan(run, true) else { return Ok(None) };
            let scan = select.open(run, scan)?;
            let done = analyzes.then(|| scan.explain()).transpose()?;
            (access_path(scan.plan()), done.map(|done| (done.actual_rows, done.actual_time)))
        }
    };
    let metrics = done.map(|(rows, time)| format!(", metrics=[output_rows={rows}, elapsed={time:?}]"));
    let joined: String = select.tables().skip(1).map(|def| format!(", then {} by key", def.name)).collect();
    Ok(Some(format!("Direct: table={}, path={path}{joined}{}", select.def().name, metrics.unwrap_or_default())))
}

pub(crate) fn run(kind: &Kind, analyzes: bool, run: &Run<'_>) -> Result<Answer> {
    let text = match kind {
        Kind::Read(read) => {
            match read.select(run).map(|select| direct(&select, analyzes, run)).transpose()?.flatten() {
                Some(line) => line,
                None => read.query.explain(run, analyzes)?,
            }
        }
        Kind::Write(write) => write.explain(run)?,
        _ => String::new(),
    };
    Ok(Answer::of_lines(COLUMN, text.lines()))
}
