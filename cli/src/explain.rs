//! The output of `es2 scan --explain`.

use std::io::{self, Write};
use std::time::Duration;

use es2::{Candidate, Explanation, Type, Value};

use crate::Outcome;
use crate::args::Format;
use crate::print::{self, Grid};

fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

pub fn print(explanation: &Explanation, format: Option<Format>) -> Outcome {
    if format.is_some_and(|format| format != Format::Table) {
        return print_rows(explanation, format);
    }
    let (out, header) = (&mut io::stdout().lock(), ["", "path", "indexes", "estimated rows", "estimated cost"]);
    let mut grid = Grid::new(header.into_iter(), vec![false, false, false, true, true]);
    for Candidate { path, indexes, estimated_rows, estimated_cost, is_chosen, .. } in &explanation.candidates {
        let (mark, cost) = (if *is_chosen { "chosen" } else { "" }, format!("{:.3} ms", millis(*estimated_cost)));
        grid.push(out, [mark.into(), path.clone(), indexes.join(", "), estimated_rows.to_string(), cost])?;
    }
    grid.finish(out)?;
    let Explanation { estimated_rows, actual_rows, actual_time, .. } = explanation;
    Ok(writeln!(out, "\nrows: {estimated_rows} estimated, {actual_rows} actual, in {:.3} ms", millis(*actual_time))?)
}

/// One row for each candidate, for programs.
fn print_rows(explanation: &Explanation, format: Option<Format>) -> Outcome {
    use Type::{BigInt, Boolean, Double, Text};
    let columns = [
        ("path", Text),
        ("indexes", Text),
        ("chosen", Boolean),
        ("estimated_rows", BigInt),
        ("estimated_ms", Double),
        ("actual_rows", BigInt),
        ("actual_ms", Double),
    ];
    let row = |candidate: &Candidate| -> Vec<Value> {
        vec![
            (&candidate.path).into(),
            (!candidate.indexes.is_empty()).then(|| candidate.indexes.join(", ")).into(),
            candidate.is_chosen.into(),
            candidate.estimated_rows.into(),
            millis(candidate.estimated_cost).into(),
            candidate.is_chosen.then_some(explanation.actual_rows).into(),
            candidate.is_chosen.then(|| millis(explanation.actual_time)).into(),
        ]
    };
    print::values(&columns, &explanation.candidates.iter().map(row).collect::<Vec<_>>(), format)
}
