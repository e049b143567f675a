//! A column's or a table's definition as a list of parts, which CREATE and ALTER each apply in their way.

use es2_types::coerce::assign;
use es2_types::{ForeignKey, Index, IndexKind, Result, Type, Value, err, excerpt};
use sqlparser::ast::{
    self, ColumnDef, ColumnOption, Expr, GeneratedAs, Ident, IndexColumn, IndexOption, IndexType, NullsDistinctOption,
    Spanned, TableConstraint,
};

use super::types::column_type;
use crate::errors::{Placed, refuse, unsupported};
use crate::names::{self, spelled};
use crate::query::Constants;
use crate::run::Run;

pub(super) enum Part {
    Key(Vec<String>),
    Index(Index),
    Check(String),
    Foreign(ForeignKey),
}

pub(super) struct Column {
    pub name: String,
    pub ty: Type,
    pub is_nullable: bool,
    /// `None` for the present time.
    pub default: Option<Value>,
    pub is_generated: bool,
}

/// Reads the definitions of one table.
pub(super) struct Reader<'a> {
    pub run: &'a Run<'a>,
    pub table: String,
    pub parts: Vec<Part>,
    pub notices: Vec<String>,
}

/// The direction of a column is left out, because a B+-tree is read both ways.
fn columns(listed: &[IndexColumn]) -> Result<Vec<String>> {
    let name = |column: &IndexColumn| match &column.column.expr {
        Expr::Identifier(name) if column.operator_class.is_none() => Ok(spelled(name)),
        other => {
            Err(err!(InvalidInput, "a key or an index is on plain columns, not on {}", excerpt(&column.to_string()))
                .placed(other.span()))
        }
    };
    listed.iter().map(name).collect()
}

pub(super) fn index(
    name: Option<&Ident>,
    kind: Option<&IndexType>,
    listed: &[IndexColumn],
    included: &[Ident],
    options: &[IndexOption],
) -> Result<Index> {
    let later = options.iter().find_map(|option| if let IndexOption::Using(kind) = option { Some(kind) } else { None });
    let kind = kind.or(later).map_or(Ok(IndexKind::BTree), |kind| kind.to_string().parse())?;
    let index = Index::new(kind, columns(listed)?).include(included.iter().map(spelled));
    Ok(name.map(spelled).into_iter().fold(index, Index::named))
}

/// A default's value; `None` for the present time.
pub(super) fn default(tree: &Expr, ty: Type, run: &Run<'_>) -> Result<Option<Value>> {
    let text = tree.to_string().to_lowercase();
    let name = text.trim_matches(['(', ')']).split('(').next().unwrap_or_default();
    let is_call = matches!(tree, Expr::Function(_))
        || matches!(tree, Expr::Nested(inner) if matches!(**inner, Expr::Function(_)));
    if is_call
        && (matches!(name, "now" | "current_timestamp" | "localtimestamp")
            || name == "current_date" && ty == Type::Date)
    {
        return Ok(None);
    }
    // It is calculated once, so it must not be anything that could differ from row to row.
    let varies = ast::visit_expressions(tree, |node| match node {
        Expr::Function(_) | Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => {
            std::ops::ControlFlow::Break(())
        }
        _ => std::ops::ControlFlow::Continue(()),
    });
    if varies.is_break() {
        return Err(err!(InvalidInput, "a default is a constant or now(), not {}", excerpt(&tree.to_string()))
            .placed(tree.span()));
    }
    let value = Constants::new(vec![tree], None)?.values(run)?.pop().unwrap_or(Value::Null);
    assign(value, ty).map(Some).placed(tree.span())
}

impl Reader<'_> {
    pub fn column(&mut self, given: &ColumnDef) -> Result<Column> {
        let (name, kind) = (spelled(&given.name), column_type(&given.data_type).placed(given.name.span)?);
        let mut column =
            Column { name, ty: kind.ty, is_nullable: true, default: Some(Value::Null), is_generated: kind.is_serial };
        let shown = excerpt(&column.name);
        self.notices.extend(kind.caveat.map(|caveat| format!("column {shown} is {}, {caveat}", kind.ty)));
        for ast::ColumnOptionDef { name, option } in &given.options {
            let own = || vec![IndexColumn::from(given.name.clone())];
            match option {
                ColumnOption::Null => column.is_nullable = true,
                ColumnOption::NotNull => column.is_nullable = false,
                ColumnOption::Default(tree) => column.default = default(tree, kind.ty, self.run)?,
                ColumnOption::PrimaryKey(it) => {
                    self.constraint(&ast::PrimaryKeyConstraint { columns: own(), ..it.clone() }.into())?
                }
                ColumnOption::Unique(it) => {
                    self.constraint(&ast::UniqueConstraint { name: name.clone(), columns: own(), ..it.clone() }.into())?
                }
                ColumnOption::Check(it) => self.constraint(&it.clone().into())?,
                ColumnOption::ForeignKey(it) => {
                    self.constraint(
                        &ast::ForeignKeyConstraint {
                            name: name.clone(),
                            columns: vec![given.name.clone()],
                            ..it.clone()
                        }
                        .into(),
                    )?;
                }
                ColumnOption::DialectSpecific(_) if option.to_string().eq_ignore_ascii_case("auto_increment") => {
                    column.is_generated = true
                }
                ColumnOption::Generated { generated_as, generation_expr: None, sequence_options, .. }
                    if sequence_options.iter().all(Vec::is_empty) =>
                {
                    column.is_generated = true;
                    let is_always = *generated_as == GeneratedAs::Always;
                    self.notices
                        .extend(is_always.then(|| format!("column {shown} also takes a value that a row gives it")));
                }
                ColumnOption::Comment(_) => self.notices.push("comments are not kept".into()),
                ColumnOption::CharacterSet(_) | ColumnOption::Collation(_) => {
                    self.notices.push(super::options::BYTEWISE.into())
                }
                other => return Err(unsupported(other).placed(given.name.span)),
            }
        }
        // MySQL's usual key, of which none that is generated needs the last bit.
        if column.is_generated && matches!(given.data_type, ast::DataType::BigIntUnsigned(_)) {
            column.ty = Type::BigInt;
        }
        self.parts.extend(kind.check(&column.name).map(Part::Check));
        Ok(column)
    }

    pub fn constraint(&mut self, constraint: &TableConstraint) -> Result<()> {
        let part = match constraint {
            TableConstraint::PrimaryKey(it) if it.include.is_empty() => Part::Key(columns(&it.columns)?),
            TableConstraint::Unique(it) => {
                refuse([(it.nulls_distinct == NullsDistinctOption::NotDistinct, "NULLS NOT DISTINCT")])?;
                let unique = index(None, it.index_type.as_ref(), &it.columns, &it.include, &it.index_options)?.unique();
                let name = it
                    .name
                    .as_ref()
                    .or(it.index_name.as_ref())
                    .map_or_else(|| self.name_for(unique.columns(), "key"), spelled);
                Part::Index(unique.named(name))
            }
            TableConstraint::Index(it) => {
                Part::Index(index(it.name.as_ref(), it.index_type.as_ref(), &it.columns, &[], &it.index_options)?)
            }
            TableConstraint::Check(it) if it.enforced != Some(false) => {
                self.notices.extend(
                    it.name.as_ref().map(|_| "CHECK constraints keep no name, and are numbered instead".into()),
                );
                Part::Check(it.expr.to_string())
            }
            TableConstraint::ForeignKey(it) => {
                let columns: Vec<_> = it.columns.iter().map(spelled).collect();
                let name = it.name.as_ref().map_or_else(|| self.name_for(&columns, "fkey"), spelled);
                self.notices.push(format!("the foreign key {} is recorded, but not enforced", excerpt(&name)));
                let table = spelled(names::own(&it.foreign_table)?);
                Part::Foreign(ForeignKey::new(name, columns, table, it.referred_columns.iter().map(spelled)))
            }
            other => return Err(unsupported(other).placed(other.span())),
        };
        self.parts.push(part);
        Ok(())
    }

    fn name_for(&self, columns: &[String], kind: &str) -> String {
        format!("{}_{}_{kind}", self.table, columns.join("_"))
    }

    /// Its notices, each once.
    pub fn into_answer(self) -> crate::Answer {
        let mut seen = std::collections::HashSet::new();
        crate::Answer::noting(self.notices.into_iter().filter(|notice| seen.insert(notice.clone())))
    }
}
