//! Finding tables and columns by name.

use crate::cause::Cause;
use crate::{Error, Result, caused, err, excerpt, limits};

/// Names that begin with this belong to the engine's hidden columns.
pub const RESERVED_PREFIX: &str = "__es2";

/// The position of `wanted`, or of the only name that differs from it just in letter case.
pub fn find<'a>(what: &str, wanted: &str, names: impl Iterator<Item = &'a str> + Clone) -> Result<usize> {
    position(wanted, names.clone()).ok_or_else(|| unknown(what, wanted, names))
}

/// [`find`] without the error.
pub fn position<'a>(wanted: &str, names: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
    names.clone().position(|name| name == wanted).or_else(|| {
        let wanted = wanted.to_lowercase();
        let mut alike = names.enumerate().filter(|(_, name)| name.to_lowercase() == wanted);
        alike.next().filter(|_| alike.next().is_none()).map(|(index, _)| index)
    })
}

/// The error for a name that is not among `names`, with the nearest of them.
pub fn unknown<'a>(what: &str, wanted: &str, names: impl Iterator<Item = &'a str>) -> Error {
    let lowered: String = wanted.to_lowercase().chars().take(100).collect();
    let nearest = names
        .map(|name| (strsim::jaro_winkler(&lowered, &name.to_lowercase()), name))
        .reduce(|best, next| if next.0 > best.0 { next } else { best });
    let hint = match nearest {
        Some((likeness, name)) if likeness >= 0.7 => format!("did you mean {}?", excerpt(name)),
        Some((_, name)) => format!("the nearest name is {}", excerpt(name)),
        None => format!("there is no {what} yet"),
    };
    let cause = match what {
        "table" | "view" => Cause::NoTable,
        "column" => Cause::NoColumn,
        "prepared statement" => Cause::NoStatement,
        _ => Cause::Other,
    };
    caused(err!(NotFound, "no {what} {}; {hint}", excerpt(wanted)), cause)
}

/// Refuses a name that a new table or column cannot have.
pub fn validate(what: &str, name: &str) -> Result<()> {
    if name.is_empty() || name.len() > limits::NAME_BYTES || name.contains('\0') {
        let most = limits::NAME_BYTES;
        return Err(err!(
            InvalidInput,
            "{} cannot be the name of the {what}: use 1 to {most} bytes and no NUL",
            excerpt(name)
        ));
    }
    if name.starts_with(RESERVED_PREFIX) {
        return Err(err!(
            InvalidInput,
            "{} cannot be the name of the {what}: {RESERVED_PREFIX} is reserved",
            excerpt(name)
        ));
    }
    Ok(())
}

/// A name as SQL has to spell it.
pub fn in_sql(name: &str) -> String {
    use sqlparser::keywords::{ALL_KEYWORDS, ALL_KEYWORDS_INDEX, RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS};
    // The parser's other keywords serve as names wherever es2 writes one.
    const SPECIAL: &str = "ALL AND ANY ARRAY AS ASC BETWEEN CASE CAST CHECK COLUMN CONSTRAINT CONVERT CURRENT_CATALOG \
        CURRENT_DATE CURRENT_TIME CURRENT_TIMESTAMP CURRENT_USER DEFAULT DESC DISTINCT ELSE EXISTS EXTRACT FALSE FOREIGN \
        FULLTEXT IF IN INDEX INTERVAL IS KEY LIKE LOCALTIME LOCALTIMESTAMP NOT NULL ONLY OR PRIMARY PRIOR SESSION_USER \
        SOME SPATIAL STRUCT TABLE THEN TRIM TRUE UNIQUE USER VALUES WHEN";
    let upper = name.to_ascii_uppercase();
    let is_reserved = ALL_KEYWORDS.binary_search(&&*upper).is_ok_and(|at| {
        [RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS].iter().any(|it| it.contains(&ALL_KEYWORDS_INDEX[at]))
            || SPECIAL.split(' ').any(|word| word == upper)
    });
    let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    if is_plain && !is_reserved { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letter_case_is_forgiven_only_when_one_name_fits() {
        let names = ["total", "Status", "ab", "AB"].into_iter();
        assert_eq!(position("STATUS", names.clone()), Some(1));
        assert_eq!(position("AB", names.clone()), Some(3));
        assert_eq!(position("Ab", names.clone()), None);
        let error = find("column", "totl", names).unwrap_err();
        assert_eq!(error.to_string(), r#"no column "totl"; did you mean "total"?"#);
    }
}
