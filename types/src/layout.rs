//! Partitions, column groups and lists of columns as text, in the forms that the command line and SQL share.

use crate::{Key, Partitioning, Result, err, excerpt};

/// Reads `hash(a,b)`, `range(a)` or `none`, with a number of partitions or a table to be collocated with. `None` if
/// nothing is given.
pub fn partitioning(text: Option<&str>, count: Option<u32>, beside: Option<&str>) -> Result<Option<Partitioning>> {
    if count.is_some() && (text.is_none() || beside.is_some()) {
        return Err(err!(InvalidInput, "a number of \"partitions\" goes with hash(columns), and not with collocation"));
    }
    let Some(text) = text.map(str::trim) else {
        return Ok(beside.map(|table| Partitioning::collocated([""; 0], table)));
    };
    let (kind, columns) = text.strip_suffix(')').and_then(|text| text.split_once('(')).unwrap_or((text, ""));
    Ok(Some(match (&*kind.trim().to_lowercase(), count, beside) {
        ("hash" | "range", _, Some(table)) => Partitioning::collocated(names(columns), table),
        ("hash", count, _) => Partitioning::hash(names(columns), count.unwrap_or(16)),
        ("range", None, _) => Partitioning::range(names(columns), Vec::<Key>::new()),
        ("none", None, None) => Partitioning::None,
        ("range", ..) => return Err(err!(InvalidInput, "ranges have no fixed number: they split as they grow")),
        _ => return Err(err!(InvalidInput, "{} is not hash(columns), range(columns) or none", excerpt(text))),
    }))
}

/// Cuts at each `separator` that is not between double quotes.
fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    text.split(move |next: char| {
        is_quoted ^= next == '"';
        next == separator && !is_quoted
    })
}

/// Reads `a,"b,c"`.
pub fn names(list: &str) -> Vec<String> {
    let unquoted = |name: &str| {
        name.strip_prefix('"').and_then(|it| it.strip_suffix('"')).map_or(name.into(), |it| it.replace("\"\"", "\""))
    };
    split(list, ',').map(str::trim).filter(|name| !name.is_empty()).map(unquoted).collect()
}

/// Reads `a,b; c`.
pub fn column_groups(text: &str) -> Vec<Vec<String>> {
    split(text, ';').map(names).collect()
}
