//! PostgreSQL's patterns for `to_char`, `to_date` and `to_timestamp`, as the `%` codes that DataFusion takes.

use es2_types::{Result, err, excerpt};

/// The longer of two that begin alike comes first.
const CODES: [(&str, &str); 22] = [
    ("YYYY", "%Y"),
    ("YY", "%y"),
    ("IYYY", "%G"),
    ("IW", "%V"),
    ("FMMonth", "%B"),
    ("Mon", "%b"),
    ("FMMM", "%-m"),
    ("MM", "%m"),
    ("FMDay", "%A"),
    ("Dy", "%a"),
    ("DDD", "%j"),
    ("FMDD", "%-d"),
    ("DD", "%d"),
    ("HH24", "%H"),
    ("HH12", "%I"),
    ("HH", "%I"),
    ("MI", "%M"),
    ("SS", "%S"),
    ("MS", "%3f"),
    ("US", "%6f"),
    ("AM", "%p"),
    ("PM", "%p"),
];

/// A pattern that has a `%` is DataFusion's own already.
pub(super) fn translate(pattern: &str) -> Result<String> {
    let (mut rest, mut codes) = (pattern, String::new());
    while let Some(next) = rest.chars().next().filter(|_| !pattern.contains('%')) {
        // The case of a pattern for a word is that of the word.
        let is_there = |(name, code): &&(&str, &str)| {
            rest.get(..name.len()).is_some_and(|it| {
                it == *name || it.eq_ignore_ascii_case(name) && !matches!(*code, "%B" | "%b" | "%A" | "%a" | "%p")
            })
        };
        let (taken, length) =
            match (CODES.iter().find(is_there), rest.strip_prefix('"').and_then(|it| it.split_once('"'))) {
                (Some((name, code)), _) => (*code, name.len()),
                (_, Some((quoted, _))) => (quoted, quoted.len() + 2),
                _ if next.is_ascii_alphanumeric() => {
                    return Err(err!(InvalidInput, "{} is not supported from {} on", excerpt(pattern), excerpt(rest)));
                }
                _ => (&rest[..next.len_utf8()], next.len_utf8()),
            };
        codes += taken;
        rest = &rest[length..];
    }
    Ok(codes + rest)
}
