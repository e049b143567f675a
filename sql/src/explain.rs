//! EXPLAIN: a plan as lines of text, for people.

use es2_access::Explanation;
use es2_catalog::Privilege;
use es2_types::Result;

use crate::Answer;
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

pub(crate) fn run(kind: &Kind, analyzes: bool, run: &Run<'_>) -> Result<Answer> {
    let text = match kind {
        Kind::Read(read) => match read.select(run).and_then(|select| Some((select.scan(run, true)?, select))) {
            Some((scan, select)) => {
                run.rights.check(&select.scope.def, Privilege::Read)?;
                let (scan, table) = (select.open(run, scan)?, &select.scope.def.name);
                let line = format!("Direct: table={table}, path={}", access_path(scan.plan()));
                match analyzes.then(|| scan.explain()).transpose()? {
                    Some(done) => {
                        format!("{line}, metrics=[output_rows={}, elapsed={:?}]", done.actual_rows, done.actual_time)
                    }
                    None => line,
                }
            }
            None => read.query.explain(run, analyzes)?,
        },
        Kind::Write(write) => write.explain(run)?,
        _ => String::new(),
    };
    Ok(Answer::of_lines(COLUMN, text.lines()))
}
