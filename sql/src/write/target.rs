//! The table that a statement writes, with what all writes share: assignments, queries about it, and RETURNING.

use std::sync::Arc;

use arrow::array::RecordBatch;
use es2_access::Projection;
use es2_catalog::TableDef;
use es2_storage::{Tuple, tuples_to_columns};
use es2_txn::{Action, Plain, Update};
use es2_types::coerce::assign;
use es2_types::{Result, Value, err, excerpt, lit};
use sqlparser::ast::{self, AssignmentTarget, Expr, SelectItem, SetExpr, Spanned, TableFactor};

use crate::answer::{Batches, Shape};
use crate::direct::{Operand, Scope};
use crate::errors::{Placed, unsupported};
use crate::query::{PRIVATE_SCHEMA, Query, ROWS, numbered};
use crate::run::Run;
use crate::{Answer, names, syntax, values};

pub(super) struct Target {
    pub scope: Scope,
    with: Option<ast::With>,
    returning: Option<Returning>,
}

enum Returning {
    Columns(Projection, Arc<Shape>),
    Query(Box<Query>),
}

/// The clauses of a query about the table.
#[derive(Clone, Default)]
pub(super) struct Clauses {
    /// The tables beside it.
    pub from: Vec<ast::TableWithJoins>,
    pub condition: Option<Expr>,
    pub order: Vec<ast::OrderByExpr>,
    pub limit: Option<Expr>,
}

pub(super) fn is_default(tree: &Expr) -> bool {
    matches!(tree, Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
}

impl Target {
    pub fn new(scope: Scope, with: Option<&ast::With>, returning: Option<&[SelectItem]>) -> Result<Self> {
        scope.def.check_writable()?;
        let mut target = Self { scope, with: with.cloned(), returning: None };
        let Some(items) = returning else { return Ok(target) };
        target.returning = Some(match target.scope.plain_columns(items) {
            Some((projection, shape)) => Returning::Columns(projection, shape),
            None => {
                // The hidden key is not among all columns.
                let expand = |item: &SelectItem| match item {
                    SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)
                        if target.def().has_hidden_key()
                            && ["*".into(), format!("{}.*", target.scope.alias).to_lowercase()]
                                .contains(&item.to_string().to_lowercase()) =>
                    {
                        (0..target.def().names.len())
                            .map(|column| SelectItem::UnnamedExpr(target.column(column)))
                            .collect()
                    }
                    item => vec![item.clone()],
                };
                Returning::Query(
                    target.query(ROWS, items.iter().flat_map(expand).collect(), Clauses::default())?.into(),
                )
            }
        });
        Ok(target)
    }

    pub fn def(&self) -> &Arc<TableDef> {
        &self.scope.def
    }

    /// A stored column, in a query about the table.
    pub fn column(&self, column: usize) -> Expr {
        let (name, all) = (self.def().stored.field(column).name(), self.def().names.iter());
        let is_alone = all.filter(|other| other.to_lowercase() == name.to_lowercase()).count() < 2;
        Expr::CompoundIdentifier(vec![
            self.scope.alias.clone(),
            if is_alone { ast::Ident::new(name) } else { names::quoted(name) },
        ])
    }

    /// A query of one of the tables in the private schema, under the statement's name for its own.
    pub fn query(&self, table: &str, items: Vec<SelectItem>, clauses: Clauses) -> Result<Query> {
        let mut query = syntax::query(&format!("SELECT 1 FROM {PRIVATE_SCHEMA}.{table} AS own"))?;
        if let SetExpr::Select(select) = &mut *query.body
            && let TableFactor::Table { alias: Some(alias), .. } = &mut select.from[0].relation
        {
            alias.name = self.scope.alias.clone();
            select.from.extend(clauses.from);
            (select.projection, select.selection) = (items, clauses.condition);
        }
        let order = Some(clauses.order).filter(|order| !order.is_empty());
        query.order_by =
            order.map(|order| ast::OrderBy { kind: ast::OrderByKind::Expressions(order), interpolate: None });
        query.limit_clause = clauses.limit.map(|it| ast::LimitClause::LimitOffset {
            limit: Some(it),
            offset: None,
            limit_by: Vec::new(),
        });
        Ok(Query::new(ast::Query { with: self.with.clone(), ..query }, Some(self.def().clone())))
    }

    /// The columns that RETURNING reads; `None` if there is no such clause.
    pub fn returned(&self) -> Option<Vec<usize>> {
        self.returning.as_ref().map(|returning| match returning {
            Returning::Columns(projection, _) => projection.columns(),
            Returning::Query(_) => (0..self.def().types.len()).collect(),
        })
    }

    /// The columns of RETURNING.
    pub fn shape(&self, run: &Run<'_>) -> Result<Option<Arc<Shape>>> {
        match &self.returning {
            Some(Returning::Query(query)) => query.shape(run).map(Some),
            Some(Returning::Columns(_, shape)) => Ok(Some(shape.clone())),
            None => Ok(None),
        }
    }

    pub fn batch(&self, rows: &[Tuple]) -> Result<RecordBatch> {
        let (def, all) = (self.def(), (0..self.def().types.len()).collect::<Vec<_>>());
        values::batch(&def.stored, rows.len(), tuples_to_columns(rows.iter().map(Some), &def.types, &all)?)
    }

    /// All of it is computed now, so that an error in it comes before the commit.
    pub fn answer(&self, run: &Run<'_>, rows: &[Tuple]) -> Result<Answer> {
        Ok(match &self.returning {
            None => Answer::default(),
            Some(Returning::Columns(projection, shape)) => {
                Answer::of_rows(shape.clone(), rows.iter().map(|row| projection.row(row)).collect::<Result<_>>()?)
            }
            Some(Returning::Query(query)) => {
                let (shape, batches) = query.run(run, Some(&self.batch(rows)?))?;
                Answer::of_batches(shape, Batches::of(batches.collect::<Result<_>>()?))
            }
        })
    }
}

/// The column that a list of an INSERT or a SET names.
pub(super) fn named_column(
    def: &TableDef,
    name: &ast::ObjectName,
    so_far: impl IntoIterator<Item = usize>,
) -> Result<usize> {
    let [ast::ObjectNamePart::Identifier(ident)] = &name.0[..] else {
        return Err(
            err!(InvalidInput, "write {} without its table here", excerpt(&name.to_string())).placed(name.span())
        );
    };
    let column = names::column(def, ident)?;
    match so_far.into_iter().any(|earlier| earlier == column) {
        true => Err(err!(InvalidInput, "column {} is named twice", excerpt(&ident.value)).placed(ident.span)),
        false => Ok(column),
    }
}

/// A SET clause: columns, each with its expression, or `None` for its default.
pub(super) struct Assignments {
    all: Vec<(usize, Option<Expr>)>,
    /// The same, if every one is plain.
    plain: Option<Vec<(usize, Form, Operand)>>,
}

type Form = for<'a> fn(&'a Value) -> Plain<'a>;

fn plain_form(scope: &Scope, column: usize, tree: &Expr) -> Option<(usize, Form, Operand)> {
    let (form, value): (Form, &Expr) = match tree {
        Expr::BinaryOp { left, op, right } if scope.column(left) == Some(column) => match op {
            ast::BinaryOperator::Plus => (|it| Plain::Add(it), right),
            ast::BinaryOperator::Minus => (|it| Plain::Subtract(it), right),
            _ => return None,
        },
        _ => (|it| Plain::Set(it), tree),
    };
    Some((column, form, Operand::of(value)?))
}

impl Assignments {
    pub fn new(scope: &Scope, clause: &[ast::Assignment]) -> Result<Self> {
        let (def, mut all) = (&scope.def, Vec::<(usize, Option<Expr>)>::new());
        for assignment in clause {
            let pairs: Vec<_> = match (&assignment.target, &assignment.value) {
                (AssignmentTarget::ColumnName(name), value) => vec![(name, value)],
                (AssignmentTarget::Tuple(names), Expr::Tuple(values)) if names.len() == values.len() => {
                    names.iter().zip(values).collect()
                }
                _ => return Err(unsupported(assignment).placed(assignment.span())),
            };
            for (name, value) in pairs {
                all.push((
                    named_column(def, name, all.iter().map(|(column, _)| *column))?,
                    (!is_default(value)).then(|| value.clone()),
                ));
            }
        }
        let plain = all.iter().map(|(column, tree)| plain_form(scope, *column, tree.as_ref()?)).collect();
        Ok(Self { all, plain })
    }

    /// As an operation that the engine applies at the commit, if it can.
    pub fn operation(
        &self,
        scope: &Scope,
        parameters: &[Value],
        special: &dyn Fn(&Expr) -> Option<Value>,
    ) -> Option<Action> {
        let given =
            self.plain.as_ref().map(|it| it.iter().map(|(column, form, it)| (*column, form(it.value(parameters)))));
        if let Some(update) = given.and_then(|given| Update::plain(&scope.def, given, assign)) {
            return Some(Action::Update(update.into()));
        }
        let translate = |(column, tree): &(usize, Option<Expr>)| {
            let expr = tree.as_ref().map_or_else(
                || Some(lit(scope.def.default_of(*column))),
                |it| scope.translate(it, parameters, special),
            );
            Some((scope.def.names[*column].to_string(), expr?))
        };
        let assignments = self.all.iter().map(translate).collect::<Option<Vec<_>>>()?;
        Update::bind_with(&scope.def, &assignments, assign).ok().map(|update| Action::Update(update.into()))
    }

    /// A select list of a row as it is, followed by the new values.
    pub fn items(&self, target: &Target) -> Vec<SelectItem> {
        let table = ast::SelectItemQualifiedWildcardKind::ObjectName(vec![target.scope.alias.clone()].into());
        let values = numbered(self.all.iter().filter_map(|(_, tree)| tree.clone()));
        [SelectItem::QualifiedWildcard(table, Default::default())].into_iter().chain(values).collect()
    }

    /// For each stored column, where its new value is among the `width` columns of [`Self::items`].
    pub fn sources(&self, def: &TableDef, width: usize) -> Vec<Option<usize>> {
        let mut sources: Vec<_> = (0..def.types.len()).map(Some).collect();
        let mut places = width - self.all.iter().filter(|(_, tree)| tree.is_some()).count()..;
        self.all.iter().for_each(|(column, tree)| sources[*column] = tree.as_ref().and_then(|_| places.next()));
        sources
    }

    pub fn sets_key(&self, def: &TableDef) -> bool {
        self.all.iter().any(|(column, _)| def.key.contains(column))
    }
}
