//! Renaming a column in the text of a condition, which is otherwise left as it was written.

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Location, Token, Tokenizer};

use super::Expr;
use crate::{Result, err};

/// The condition with `to` in place of each column name that `is_meant`.
pub fn rename_column(condition: &str, is_meant: impl Fn(&str) -> bool, to: &str) -> Result<String> {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, condition).tokenize_with_location();
    let (mut text, quoted) = (condition.to_owned(), format!("\"{}\"", to.replace('"', "\"\"")));
    // From the end, so that the places of the others stay as they are.
    for token in tokens.map_err(|error| err!(InvalidInput, "{error}"))?.iter().rev() {
        if matches!(&token.token, Token::Word(word) if is_meant(&word.value)) {
            let mut renamed = text.clone();
            renamed.replace_range(offset(condition, token.span.start)..offset(condition, token.span.end), &quoted);
            // A word in quotes can only be a column, so this fails where it was a function, a type or an operator.
            if renamed.parse::<Expr>().is_ok_and(|new| text.parse().is_ok_and(|old| same_shape(&old, &new))) {
                text = renamed;
            }
        }
    }
    Ok(text)
}

/// Tells a column from a constant such as TRUE.
fn same_shape(a: &Expr, b: &Expr) -> bool {
    use super::Node::Call;
    match (&a.node, &b.node) {
        (Call(_, a), Call(_, b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_shape(a, b)),
        (a, b) => std::mem::discriminant(a) == std::mem::discriminant(b),
    }
}

/// The tokenizer counts lines and characters from 1.
fn offset(text: &str, at: Location) -> usize {
    let line: usize = text.split_inclusive('\n').take((at.line as usize).saturating_sub(1)).map(str::len).sum();
    line + text[line..].chars().take((at.column as usize).saturating_sub(1)).map(char::len_utf8).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_columns_are_renamed() {
        for (condition, from, expected) in [
            ("é = 'é' AND\n \"é\" <> ''", "é", "\"n\"\"\" = 'é' AND\n \"n\"\"\" <> ''"),
            ("length(length) > 0", "length", "length(\"n\"\"\") > 0"),
            ("date > date '2024-01-01'", "date", "\"n\"\"\" > date '2024-01-01'"),
            ("\"true\" = true", "true", "\"n\"\"\" = true"),
        ] {
            assert_eq!(rename_column(condition, |name| name == from, "n\"").unwrap(), expected);
        }
    }
}
