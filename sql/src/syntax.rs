//! Text to a tree, within limits that keep every later walk of it off the end of the stack.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use es2_types::{Error, Result, err, limits};
use sqlparser::ast::{
    AlterTableType, BinaryOperator, ColumnDef, DataType, Delete, Expr, ObjectName, Query, SetExpr, Statement, Update,
    Value, VisitMut, VisitorMut,
};
use sqlparser::dialect::{Dialect, MySqlDialect, PostgreSqlDialect};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, Whitespace};

use crate::errors::{Placed, unsupported};
use crate::template::Template;

/// A tree that is no deeper can be handled on any thread's stack.
const SHALLOW: usize = 32;
const STACK_BYTES: usize = 128 << 20;

/// Runs `work` on a stack that is large enough for the deepest statement. Only the pages that it uses cost anything.
pub(crate) fn on_large_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_BYTES / 2, STACK_BYTES, work)
}

pub(crate) struct Parsed {
    pub statement: Statement,
    /// The greatest number of a parameter.
    pub parameters: usize,
    pub is_deep: bool,
    pub template: Option<Arc<Template>>,
}

pub(crate) fn too_long() -> Error {
    err!(InvalidInput as TooLarge, "a statement may take {} MiB at most", limits::STATEMENT_BYTES >> 20)
}

pub(crate) fn tokens(text: &str, dialect: &dyn Dialect) -> Result<Vec<TokenWithSpan>> {
    Tokenizer::new(dialect, text).tokenize_with_location().map_err(|error| {
        err!(InvalidInput as Syntax, "{}", tidy(&error.message))
            .at(error.location.line as u32, error.location.column as u32)
    })
}

/// Parses one statement.
pub(crate) fn parse(text: &str) -> Result<Parsed> {
    if text.len() > limits::STATEMENT_BYTES {
        return Err(too_long());
    }
    parse_as(text, &PostgreSqlDialect {}).or_else(|error| {
        // A table may also be defined in MySQL's words. Of two errors, the later one is of the dialect that was meant.
        let first = text.trim_start().split(|c: char| !c.is_alphabetic()).next().unwrap_or_default();
        match ["create", "alter", "drop"].iter().any(|word| word.eq_ignore_ascii_case(first)) {
            true => match parse_as(text, &MySqlDialect {}) {
                Ok(Parsed { statement: Statement::CreateTable(create), .. }) if create.query.is_some() => Err(error),
                Ok(Parsed { statement: Statement::CreateView(_), .. }) => Err(error),
                Err(other) if other.position() <= error.position() => Err(error),
                outcome => outcome,
            },
            false => Err(error),
        }
    })
}

/// Gives the byte of a text at which a token begins, for tokens that ascend.
pub(crate) fn offsets(text: &str) -> impl FnMut(Location) -> usize {
    let (mut chars, mut at) = (text.char_indices().peekable(), Location::new(1, 1));
    move |wanted| {
        while at != wanted
            && let Some((_, c)) = chars.next()
        {
            at = if c == '\n' { Location::new(at.line + 1, 1) } else { Location::new(at.line, at.column + 1) };
        }
        chars.peek().map_or(text.len(), |(offset, _)| *offset)
    }
}

pub(crate) fn offset(text: &str, place: Location) -> usize {
    offsets(text)(place)
}

/// What marks an ALTER TABLE that was written as ALTER MATERIALIZED VIEW. Neither dialect has that kind of table.
pub(crate) const VIEW: AlterTableType = AlterTableType::Dynamic;

/// The parser lacks ALTER MATERIALIZED VIEW. Tells whether this was one.
fn alter_view_as_table(tokens: &mut [TokenWithSpan]) -> bool {
    let mut words = tokens.iter_mut().map(|it| &mut it.token).filter(|token| !matches!(token, Token::Whitespace(_)));
    let mut next = |keyword| words.next().filter(|token| matches!(token, Token::Word(word) if word.keyword == keyword));
    if let [Some(_), Some(first), Some(second)] = [Keyword::ALTER, Keyword::MATERIALIZED, Keyword::VIEW].map(&mut next)
    {
        (*first, *second) = (Token::Whitespace(Whitespace::Space), Token::make_keyword("TABLE"));
        return true;
    }
    false
}

fn parse_as(text: &str, dialect: &dyn Dialect) -> Result<Parsed> {
    let mut tokens = tokens(text, dialect)?;
    let alters_view = alter_view_as_table(&mut tokens);
    let (is_deep, end) = (greatest_depth(&tokens)? > SHALLOW, tokens.last().map(|token| token.span.end));
    let mut parameters = 0;
    for TokenWithSpan { token, span } in &tokens {
        let number = match token {
            Token::Placeholder(name) => parameter(name),
            Token::Question => None,
            _ => continue,
        };
        let unknown = || err!(InvalidInput, "parameters are written $1 to ${}", limits::PARAMETERS).placed(*span);
        parameters = parameters.max(number.ok_or_else(unknown)? + 1);
    }
    let is_droppable = |token: &&TokenWithSpan| {
        use Keyword::*;
        matches!(&token.token, Token::Word(word) if matches!(word.keyword, AUTO_INCREMENT | AUTOINCREMENT | IDENTITY | SRID | INVISIBLE | MATERIALIZED | EPHEMERAL | UPDATE | OPTIONS | ALIAS))
    };
    let droppable: Vec<_> = tokens.iter().filter(is_droppable).take(limits::EXPR_DEPTH).cloned().collect();
    let template = Template::of(&tokens);
    let work = || {
        // The depth is bounded already, and the parser would tell of its own limit as a syntax error.
        let parser = Parser::new(dialect).with_recursion_limit(4 * limits::STATEMENT_OPERATORS);
        let mut parser = parser.with_tokens_with_locations(tokens);
        let mut statement = parser.parse_statement().map_err(|error| {
            let error = malformed(error);
            end.filter(|_| error.position().is_none())
                .map_or(error.clone(), |end| error.at(end.line as u32, end.column as u32))
        })?;
        parse_ending(&mut parser, &mut statement).map_err(malformed)?;
        let has_ended = std::iter::from_fn(|| parser.consume_token(&Token::SemiColon).then_some(())).count() > 0;
        let TokenWithSpan { token, span } = parser.next_token();
        match token {
            Token::EOF => {}
            _ if has_ended => return Err(err!(InvalidInput as Syntax, "this call takes one statement").placed(span)),
            _ => {
                return Err(err!(InvalidInput as Syntax, "syntax error at {}", es2_types::excerpt(&token.to_string()))
                    .placed(span));
            }
        }
        statement.visit(&mut Shaper::default()).break_value().map_or(Ok(()), Err)?;
        if matches!(statement, Statement::CreateTable(_) | Statement::AlterTable(_)) {
            check_definition(&statement, &droppable)?;
        }
        if let (Statement::AlterTable(alter), true) = (&mut statement, alters_view) {
            alter.table_type = Some(VIEW);
        }
        Ok(Parsed { statement, parameters, is_deep, template })
    };
    if is_deep { on_large_stack(work) } else { work() }
}

/// The parser lacks a view's WITH DATA and UPDATE's ORDER BY, and takes RETURNING only before ORDER BY and LIMIT.
fn parse_ending(parser: &mut Parser<'_>, statement: &mut Statement) -> Result<(), ParserError> {
    if matches!(statement, Statement::CreateView(_)) && parser.parse_keyword(Keyword::WITH) {
        return match parser.parse_keywords(&[Keyword::NO, Keyword::DATA]) {
            true => Err(ParserError::ParserError("a view cannot be made WITH NO DATA".into())),
            false => parser.expect_keyword_is(Keyword::DATA),
        };
    }
    let (Statement::Update(Update { order_by, limit, returning, .. })
    | Statement::Delete(Delete { order_by, limit, returning, .. })) = statement
    else {
        return Ok(());
    };
    if order_by.is_empty() && limit.is_none() && parser.parse_keywords(&[Keyword::ORDER, Keyword::BY]) {
        *order_by = parser.parse_comma_separated(Parser::parse_order_by_expr)?;
        *limit = parser.parse_keyword(Keyword::LIMIT).then(|| parser.parse_expr()).transpose()?;
    }
    if returning.is_none() && parser.parse_keyword(Keyword::RETURNING) {
        *returning = Some(parser.parse_comma_separated(Parser::parse_select_item)?);
    }
    Ok(())
}

/// The parser drops some words of a column's definition that are not of its dialect, and takes MySQL's `KEY name (a)`
/// for a column.
fn check_definition(statement: &Statement, words: &[TokenWithSpan]) -> Result<()> {
    let printed = tokens(&statement.to_string(), &MySqlDialect {}).unwrap_or_default();
    let count = |all: &[TokenWithSpan], word: &Token| {
        all.iter().filter(|it| it.token.to_string().eq_ignore_ascii_case(&word.to_string())).count()
    };
    if let Some(lost) =
        words.iter().find(|word| !printed.is_empty() && count(&printed, &word.token) < count(words, &word.token))
    {
        return Err(unsupported(&lost.token).placed(lost.span));
    }
    let Statement::CreateTable(create) = statement else { return Ok(()) };
    let is_index = |it: &&ColumnDef| {
        matches!(it.data_type, DataType::Custom(..))
            && it.name.quote_style.is_none()
            && matches!(&*it.name.value.to_lowercase(), "key" | "index")
    };
    create.columns.iter().find(is_index).map_or(Ok(()), |index| Err(unsupported(index).placed(index.name.span)))
}

/// The index of the parameter with a name such as `$1`.
pub(crate) fn parameter(name: &str) -> Option<usize> {
    name.strip_prefix('$')?
        .parse()
        .ok()
        .filter(|number| (1..=limits::PARAMETERS).contains(number))
        .map(|it: usize| it - 1)
}

/// A query that es2 writes itself.
pub(crate) fn query(text: &str) -> Result<Query> {
    let mut parser = Parser::new(&PostgreSqlDialect {}).try_with_sql(text).map_err(malformed)?;
    Ok(*parser.parse_query().map_err(malformed)?)
}

fn tidy(message: &str) -> String {
    let mut message: String = message.chars().map(|c| if c.is_control() { ' ' } else { c }).take(300).collect();
    message.get_mut(..1).into_iter().for_each(str::make_ascii_lowercase);
    format!(
        "syntax error: {}",
        message.replace("expected:", "expected").replace("found: EOF", "found the end").replace("found:", "found")
    )
}

pub(crate) fn malformed(error: ParserError) -> Error {
    let (ParserError::TokenizerError(message) | ParserError::ParserError(message)) = error else { return too_deep() };
    let placed = message.rsplit_once(" at Line: ").and_then(|(cause, place)| {
        let (line, column) = place.split_once(", Column: ")?;
        Some(err!(InvalidInput as Syntax, "{}", tidy(cause)).at(line.parse().ok()?, column.parse().ok()?))
    });
    placed.unwrap_or_else(|| err!(InvalidInput as Syntax, "{}", tidy(&message)))
}

fn too_deep() -> Error {
    let (brackets, depth) = (limits::EXPR_DEPTH, limits::STATEMENT_DEPTH);
    err!(InvalidInput, "a statement may nest {brackets} brackets deep, and {depth} operators or UNIONs deep, at most")
}

/// What is between two brackets.
#[derive(Default)]
struct Level {
    /// Of the present item of its list: the operators, and the depth of the deepest bracket.
    operators: usize,
    inner: usize,
    /// The depth of its deepest item before that.
    deepest: usize,
    unions: usize,
}

impl Level {
    fn depth(&self) -> usize {
        self.unions + self.deepest.max(self.operators + self.inner)
    }
}

/// A bound on the depth of the tree. The parser makes a chain of operators as deep as it is long, with no check.
fn greatest_depth(tokens: &[TokenWithSpan]) -> Result<usize> {
    let (mut outer, mut level) = (Vec::new(), Level::default());
    for TokenWithSpan { token, span } in tokens {
        match token {
            Token::LParen | Token::LBracket => outer.push(std::mem::take(&mut level)),
            Token::RParen | Token::RBracket => {
                let inner = level.depth() + 1;
                level = outer.pop().unwrap_or_default();
                level.inner = level.inner.max(inner);
                level.operators += usize::from(*token == Token::RBracket);
            }
            Token::Comma => {
                level = Level { deepest: level.depth() - level.unions, unions: level.unions, ..Level::default() };
            }
            Token::Word(word) => match word.keyword {
                Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT | Keyword::MINUS => level.unions += 1,
                Keyword::NoKeyword => {}
                _ => level.operators += 1,
            },
            Token::Whitespace(_) | Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_) => {}
            _ => level.operators += 1,
        }
        if outer.len() > limits::EXPR_DEPTH {
            return Err(too_deep().placed(*span));
        }
        if level.depth() > limits::STATEMENT_OPERATORS {
            let most = limits::STATEMENT_OPERATORS;
            let error = err!(
                InvalidInput,
                "an expression may have {most} operators and keywords at most; use IN for long lists"
            );
            return Err(error.placed(*span));
        }
    }
    Ok(outer.iter().map(Level::depth).sum::<usize>() + outer.len() + level.depth())
}

/// Balances chains of AND and OR, and then measures what is left.
#[derive(Default)]
struct Shaper {
    depth: usize,
    tables: usize,
    /// The WITH queries that have been met, by address; and how many tables each name stands for.
    named: HashMap<*const Query, String>,
    weights: HashMap<String, usize>,
    /// For each query that is being visited, the depth and the tables before it.
    entered: Vec<(usize, usize)>,
}

impl Shaper {
    fn descend(&mut self, levels: usize) -> ControlFlow<Error> {
        self.depth += levels;
        if self.depth > limits::STATEMENT_DEPTH { ControlFlow::Break(too_deep()) } else { ControlFlow::Continue(()) }
    }
}

fn unions(body: &SetExpr) -> usize {
    if let SetExpr::SetOperation { left, right, .. } = body { 1 + unions(left).max(unions(right)) } else { 0 }
}

pub(crate) fn balanced(mut operands: Vec<Expr>, op: &BinaryOperator) -> Expr {
    if operands.len() < 2 {
        return operands.pop().unwrap_or(Expr::value(Value::Null));
    }
    let right = balanced(operands.split_off(operands.len() / 2), op).into();
    Expr::BinaryOp { left: balanced(operands, op).into(), op: op.clone(), right }
}

impl VisitorMut for Shaper {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            self.named.insert(&raw const *cte.query, cte.alias.name.value.to_lowercase());
        }
        self.entered.push((self.depth, self.tables));
        self.descend(1 + unions(&query.body))
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let (depth, tables) = self.entered.pop().unwrap_or_default();
        self.depth = depth;
        if let Some(name) = self.named.remove(&&raw const *query) {
            self.weights.insert(name, 1 + std::mem::replace(&mut self.tables, tables) - tables);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> ControlFlow<Error> {
        let Some(ident) = name.0.last().and_then(|part| part.as_ident()) else { return ControlFlow::Continue(()) };
        self.tables += self.weights.get(&ident.value.to_lowercase()).unwrap_or(&1);
        if self.tables > limits::STATEMENT_TABLES {
            let error = err!(InvalidInput, "a statement may read tables {} times at most", limits::STATEMENT_TABLES);
            return ControlFlow::Break(error.placed(ident.span));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        const LONG_CHAIN: usize = 16;
        if let Expr::BinaryOp { op: op @ (BinaryOperator::And | BinaryOperator::Or), .. } = expr {
            let op = op.clone();
            let chain = std::iter::successors(Some(&*expr), |expr| match expr {
                Expr::BinaryOp { left, op: next, .. } if *next == op => Some(left),
                _ => None,
            });
            if chain.count() > LONG_CHAIN {
                let (mut rest, mut operands) = (std::mem::replace(expr, Expr::value(Value::Null)), Vec::new());
                loop {
                    match rest {
                        Expr::BinaryOp { left, op: next, right } if next == op => {
                            operands.push(*right);
                            rest = *left;
                        }
                        first => break operands.push(first),
                    }
                }
                operands.reverse();
                *expr = balanced(operands, &op);
            }
        }
        self.descend(1)
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}
