//! Advice from a workload. Internal: people run `es2 advise`. `docs/advisor.md` has the methods and their limits.
//!
//! Files and a database's record both become an [`Application`]: tables, and requests whose names are resolved. Advice
//! is a plain report, and the same input always gives the same. Nothing here changes a database.

mod application;
mod binding;
pub mod columns;
mod dump;
pub mod placement;
mod requests;
mod schema;
mod script;
pub mod services;
mod statement;
mod tables;
#[cfg(test)]
mod tests;

pub use application::Application;
pub use script::Script;

/// A user's text on one line, where it can end no comment and steer no terminal.
pub fn one_line(text: &str) -> String {
    text.chars().map(|c| if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') { ' ' } else { c }).collect()
}

/// The first few of some names.
fn listed(names: impl IntoIterator<Item: AsRef<str>>) -> String {
    const SHOWN: usize = 6;
    let mut names: Vec<_> = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
    if names.len() > SHOWN + 1 {
        let rest = names.split_off(SHOWN);
        names.push(format!("{} more", rest.len()));
    }
    match names.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
        _ => names.concat(),
    }
}

/// A name with only letters, digits and underscores, which `is_taken` does not know.
fn fresh_name(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let plain = wanted.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "_").chars().take(60).collect::<String>();
    let numbered = (2..).map(|number| format!("{plain}_{number}"));
    std::iter::once(plain.clone()).chain(numbered).find(|name| !is_taken(name)).unwrap_or_default()
}

/// Disjoint sets of numbers, each known by its least.
#[derive(Clone)]
struct Sets(Vec<usize>);

impl Sets {
    fn new(count: usize) -> Self {
        Self((0..count).collect())
    }

    fn find(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    /// Tells whether they were in more than one.
    fn join(&mut self, members: impl IntoIterator<Item = usize>) -> bool {
        let roots: Vec<_> = members.into_iter().map(|member| self.find(member)).collect();
        let least = roots.iter().copied().min().unwrap_or(0);
        roots.iter().for_each(|&root| self.0[root] = least);
        roots.iter().any(|&root| root != least)
    }
}
