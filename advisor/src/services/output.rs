//! Services for people, as DDL, and as a diagram.

use std::collections::BTreeSet;

use super::Service;
use crate::one_line;

/// A report for people.
pub fn as_text(services: &[Service]) -> String {
    let service = |service: &Service| {
        let table = |part: &super::Part| {
            let mark = |column: &String| {
                let is_copy = service.replicated.contains(&format!("{}.{column}", part.table));
                format!("{column}{}", if is_copy { " (a copy)" } else { "" })
            };
            format!("{}: {}", part.name, part.columns.iter().map(mark).collect::<Vec<_>>().join(", "))
        };
        let rewrite = |rewrite: &super::Rewrite| {
            let step = |(number, step): (usize, &super::Step)| {
                let takes = step.takes.iter().map(|takes| format!("       with {takes}"));
                [format!("  {number}. on {}: {}", step.service, step.sql)].into_iter().chain(takes).collect::<Vec<_>>()
            };
            [format!("{}:", rewrite.request)]
                .into_iter()
                .chain((1..).zip(&rewrite.steps).flat_map(step))
                .chain(rewrite.notes.iter().map(|note| format!("  note: {note}")))
                .collect::<Vec<_>>()
        };
        let sections: [(_, Vec<_>); 5] = [
            ("tables", service.tables.iter().map(table).collect()),
            ("requests", Vec::from_iter((!service.requests.is_empty()).then(|| service.requests.join(", ")))),
            ("reasons", service.reasons.clone()),
            ("scaling", service.scaling.advice.clone()),
            ("rewrites", service.rewrites.iter().flat_map(rewrite).collect()),
        ];
        let lines = sections.iter().flat_map(|(label, lines)| {
            lines
                .iter()
                .enumerate()
                .map(move |(at, line)| format!("  {:9} {}\n", if at == 0 { label } else { "" }, one_line(line)))
        });
        format!("Service {}\n{}", one_line(&service.name), lines.collect::<String>())
    };
    services.iter().map(service).collect::<Vec<_>>().join("\n")
}

/// The tables of all services, with their layout for es2.
pub fn as_ddl(services: &[Service]) -> String {
    let service = |service: &Service| {
        let copies = (!service.replicated.is_empty()).then(|| format!("copies: {}", service.replicated.join(", ")));
        let notes =
            [format!("Service {}", service.name)].into_iter().chain(service.scaling.advice.clone()).chain(copies);
        let notes = notes.map(|note| format!("-- {}\n", one_line(&note)));
        notes.chain(service.tables.iter().map(|part| part.definition.clone())).collect::<String>()
    };
    services.iter().map(service).collect::<Vec<_>>().join("\n")
}

/// Whatever could mean something to Mermaid or to HTML becomes an entity.
fn label(text: &str) -> String {
    let escape =
        |c: char| if c.is_alphanumeric() || " .,_".contains(c) { c.into() } else { format!("#{};", u32::from(c)) };
    one_line(text).chars().map(escape).collect()
}

/// A flowchart: a box for each service with its tables, and arrows for copies and for calls between services.
pub fn as_mermaid(services: &[Service]) -> String {
    let (mut lines, mut arrows) = (vec!["flowchart LR".to_owned()], BTreeSet::new());
    for (number, service) in services.iter().enumerate() {
        lines.push(format!("  subgraph s{number}[\"{}, to {}\"]", label(&service.name), service.scaling.method));
        for (at, part) in service.tables.iter().enumerate() {
            let columns: Vec<_> = part.columns.chunks(4).map(|columns| label(&columns.join(", "))).collect();
            lines.push(format!("    s{number}t{at}[(\"{}<br>{}\")]", label(&part.name), columns.join("<br>")));
        }
        lines.push("  end".into());
        for (other, owner) in services.iter().enumerate().filter(|(other, _)| *other != number) {
            let is_key = |column: &String| {
                service.tables.iter().any(|part| part.key.iter().any(|key| *column == format!("{}.{key}", part.table)))
            };
            let copies: Vec<_> = service
                .replicated
                .iter()
                .filter(|it| owner.columns.contains(it) && !is_key(it))
                .map(|it| label(it))
                .collect();
            arrows.extend(
                (!copies.is_empty()).then(|| format!("  s{other} -. \"copy of {}\" .-> s{number}", copies.join(", "))),
            );
            let calls = service.rewrites.iter().filter(|it| it.steps.iter().any(|step| step.service == owner.name));
            let calls = Vec::from_iter(BTreeSet::from_iter(calls.map(|rewrite| label(&rewrite.request))));
            arrows
                .extend((!calls.is_empty()).then(|| format!("  s{number} -- \"{}\" --> s{other}", calls.join("<br>"))));
        }
    }
    lines.into_iter().chain(arrows).map(|line| line + "\n").collect()
}
