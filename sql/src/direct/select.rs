//! A SELECT on the fast path: a get, a few rows that are joined, sorted or added up here, or a plain scan.

use std::borrow::Cow;
use std::sync::Arc;

use es2_access::encode::Projection;
use es2_access::{AccessPath, BoundScan, FewRows, ScanRequest};
use es2_catalog::{Privilege, TableDef};
use es2_storage::{KeyBytes, Lookup, ScanSpec, Snapshot, Tuple};
use es2_types::{Result, Value, row};
use sqlparser::ast::{self, SelectItem, SetExpr};

use super::finish::{Sort, Total};
use super::join::{Chain, Link, Place};
use super::{Operand, Scope};
use crate::answer::{Batches, Shape};
use crate::run::{Manner, Run};
use crate::{Answer, names, values};

/// A read gives this many batches before the rest is left to a task.
const EAGER_BATCHES: usize = 4;

pub(crate) struct Select {
    chain: Chain,
    /// The columns that it uses of its first table. If that is all that it has, they are its select list.
    projection: Projection,
    /// The select list of a join, unless that has totals.
    places: Vec<Place>,
    pub shape: Arc<Shape>,
    limit: Option<Operand>,
    order: Vec<Sort>,
    /// Its rows are in `order` if they are in that of their keys.
    follows_key: bool,
    /// If there is any, they are its select list.
    totals: Vec<Total>,
    /// Whether it also answers with many rows. Else it leaves those to the planner.
    pub may_scan: bool,
}

/// The parts of a query that has only a select list, tables, a condition, an order and a limit.
fn simple(query: &ast::Query) -> Option<(&ast::Select, Option<&ast::Expr>)> {
    let SetExpr::Select(select) = &*query.body else { return None };
    let limit = match &query.limit_clause {
        Some(ast::LimitClause::LimitOffset { limit, offset: None, limit_by }) if limit_by.is_empty() => limit.as_ref(),
        Some(_) => return None,
        None => None,
    };
    let is_ungrouped =
        matches!(&select.group_by, ast::GroupByExpr::Expressions(by, with) if by.is_empty() && with.is_empty());
    let has_more = query.with.is_some()
        || query.fetch.is_some()
        || !query.pipe_operators.is_empty()
        || select.distinct.is_some()
        || select.having.is_some()
        || select.qualify.is_some()
        || !select.named_window.is_empty();
    let is_supported = crate::query::check_query(query).and(crate::query::check_select(select)).is_ok();
    (is_ungrouped && !has_more && is_supported).then_some((select, limit))
}

/// A join's select list, if that has just columns, and no name twice.
fn joined_columns(scopes: &[Scope], items: &[SelectItem]) -> Option<(Vec<Place>, Arc<Shape>)> {
    let (mut places, mut columns) = (Vec::new(), Vec::<(String, _)>::new());
    for item in items {
        let (place, name) = match item {
            SelectItem::UnnamedExpr(tree) => {
                Place::of(scopes, tree).map(|it| (it, scopes[it.table].def.names[it.column].to_string()))?
            }
            SelectItem::ExprWithAlias { expr, alias } => (Place::of(scopes, expr)?, names::spelled(alias)),
            _ => return None,
        };
        columns.iter().all(|other| other.0.to_lowercase() != name.to_lowercase()).then_some(())?;
        places.push(place);
        columns.push((name, place.ty(scopes)));
    }
    (!places.is_empty()).then(|| (places, Shape::new(columns)))
}

impl Select {
    pub fn bind(query: &ast::Query, snapshot: &Snapshot) -> Option<Self> {
        let (select, limit) = simple(query)?;
        let chain = Chain::bind(select, snapshot)?;
        let (Chain { scopes, condition, links }, items) = (&chain, &select.projection);
        let limit = if let Some(limit) = limit { Some(Operand::of(limit)?) } else { None };
        let order = query.order_by.as_ref().map_or(Some(Vec::new()), |order| Sort::bind(scopes, order))?;
        // In ORDER BY, an alias would hide a column.
        (order.is_empty() || !items.iter().any(|it| matches!(it, SelectItem::ExprWithAlias { .. }))).then_some(())?;
        let def = &scopes[0].def;
        let of_first = |places: &mut dyn Iterator<Item = Place>| {
            let sources = links.iter().flat_map(Link::sources);
            Projection::of(def, places.chain(sources).filter(|it| it.table == 0).map(|it| it.column).collect())
        };
        let (projection, shape, places, totals) =
            if let Some((projection, shape)) = links.is_empty().then(|| scopes[0].plain_columns(items)).flatten() {
                (projection, shape, Vec::new(), Vec::new())
            } else if let Some((places, shape)) = joined_columns(scopes, items).filter(|_| !links.is_empty()) {
                (of_first(&mut places.iter().copied()), shape, places, Vec::new())
            } else {
                let (totals, shape) = Total::bind(scopes, items).filter(|_| order.is_empty() && limit.is_none())?;
                (of_first(&mut totals.iter().filter_map(|total| total.place())), shape, Vec::new(), totals)
            };
        let mut free = def.key.iter().filter(|column| !condition.fixed.contains(column));
        let mut varying = order.iter().filter(|sort| !condition.fixed.contains(&sort.place.column));
        // A view's key may have NULL, which comes last there.
        let is_ascending = |sort: &Sort| {
            !(sort.is_descending || sort.nulls_first && def.stored.field(sort.place.column).is_nullable())
        };
        let follows_key =
            links.is_empty() && varying.all(|sort| is_ascending(sort) && free.next() == Some(&sort.place.column));
        let may_scan = links.is_empty() && condition.names_rows(def) && order.is_empty() && totals.is_empty();
        let may_be_few = condition.may_be_few(def) || follows_key && !order.is_empty() && limit.is_some();
        may_be_few.then_some(Self { chain, projection, places, shape, limit, order, follows_key, totals, may_scan })
    }

    /// Its tables, in the order in which it reads them.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<TableDef>> {
        self.chain.scopes.iter().map(|scope| &scope.def)
    }

    /// The first of them.
    #[inline]
    pub fn def(&self) -> &Arc<TableDef> {
        self.projection.table()
    }

    pub fn check_rights(&self, run: &Run<'_>) -> Result<()> {
        self.tables().try_for_each(|def| run.rights.check(def, Privilege::Read))
    }

    /// The columns that it uses of a table, but for those in conditions.
    fn wanted(&self, table: usize) -> Vec<usize> {
        let (sources, totals) =
            (self.chain.links.iter().flat_map(Link::sources), self.totals.iter().filter_map(|total| total.place()));
        let all = self.order.iter().map(|sort| sort.place).chain(sources).chain(totals).chain(self.places.clone());
        all.filter(|place| place.table == table).map(|place| place.column).collect()
    }

    /// `None` if DataFusion has to judge it.
    #[inline]
    fn limit(&self, parameters: &[Value]) -> Option<Option<u64>> {
        self.limit.as_ref().map_or(Some(None), |limit| u64::try_from(limit.value(parameters).as_i64()?).ok().map(Some))
    }

    #[inline]
    pub fn key(&self, parameters: &[Value]) -> Option<KeyBytes> {
        let is_plain = self.totals.is_empty() && self.chain.links.is_empty();
        let key = self.chain.condition.key(self.def(), parameters);
        key.filter(|_| is_plain && self.limit(parameters).is_some_and(|it| it != Some(0)))
    }

    #[inline]
    fn answer(&self, row: Option<Tuple>) -> Result<Answer> {
        let rows = if let Some(row) = row { vec![self.projection.row(&row)?] } else { Vec::new() };
        Ok(Answer::of_rows(self.shape.clone(), rows))
    }

    /// Its row, if it names one by its key. Without `may_read`, it touches no disk. The snapshot is of the present.
    #[inline]
    pub fn get(&self, snapshot: &Snapshot, parameters: &[Value], may_read: bool) -> Option<Result<Answer>> {
        let table = snapshot.table(self.def().id).ok().filter(|table| Arc::ptr_eq(&table.def, self.def()))?;
        let key = self.key(parameters)?;
        let found = match snapshot.lookup(table.def.id, &key, self.projection.chosen(), may_read) {
            Ok(Lookup::NotCached) => return None,
            found => found.map(Lookup::found),
        };
        table.reads.note_get();
        snapshot.recorder().into_iter().for_each(|recorder| recorder.get(&table.def, &key));
        Some(found.and_then(|row| self.answer(row)))
    }

    /// Its rows if they are few, each as a tuple of every table. It has then read them in its transaction.
    pub fn few(&self, run: &Run<'_>) -> Result<Option<FewRows>> {
        let (Chain { scopes, condition, links }, def) = (&self.chain, self.def());
        let is_free = run.path == AccessPath::Auto && !run.snapshot.is_past() && !run.snapshot.is_distributed();
        let Some(limit) = self.limit(run.parameters).filter(|&limit| is_free && limit != Some(0)) else {
            return Ok(None);
        };
        let steps = links.iter().zip(1..).map(|(link, table)| link.start(&scopes[table], self.wanted(table), run));
        let (Some(predicate), Some(steps)) =
            (condition.predicate(&scopes[0], run.parameters), steps.collect::<Option<Vec<_>>>())
        else {
            return Ok(None);
        };
        let mut spec = ScanSpec { columns: self.projection.columns(), predicate: Some(predicate) };
        spec.columns.extend(self.order.iter().filter(|sort| sort.place.table == 0).map(|sort| sort.place.column));
        let first = limit.filter(|_| self.follows_key).map(|limit| limit as usize);
        let find = |view| run.database().optimizer.few_rows(&view, &spec, first, !matches!(run.manner, Manner::Quick));
        let found = match run.transaction {
            None => run.snapshot.view(def.id).map(find),
            Some(_) => run.with(|open| {
                Ok(find(open.peek(def, &spec, &[])?).inspect(|few| open.note_walk(def, &spec, few.last.clone())))
            }),
        };
        let Some(mut few) = found? else { return Ok(None) };
        for (step, width) in steps.iter().zip(1..) {
            let Some(rows) = step.join(&few.rows, width, run)? else { return Ok(None) };
            few.rows = rows;
        }
        Ok(Some(few))
    }

    /// Its answer from what [`Self::few`] has found.
    pub fn finish(&self, tuples: &[Tuple], parameters: &[Value]) -> Result<Answer> {
        let most = self.limit(parameters).flatten().map_or(usize::MAX, |limit| limit as usize);
        let project = |row: &[Tuple]| {
            if let [only] = row {
                return self.projection.row(only);
            }
            let values = self.places.iter().zip(&self.shape.types).map(|(it, &ty)| Ok(it.cell(row)?.to_value(ty)));
            Ok(row::from_parts(self.shape.names.clone(), values.collect::<Result<_>>()?))
        };
        let rows = tuples.chunks(self.chain.scopes.len());
        let rows = match &self.totals[..] {
            [] => Sort::apply(&self.order, rows)?.into_iter().take(most).map(project).collect(),
            totals => Total::apply(totals, &self.shape, &rows).map(|row| vec![row]),
        };
        Ok(Answer::of_rows(self.shape.clone(), rows?))
    }

    /// `None` if it cannot take these parameters, or may not scan.
    pub fn scan(&self, run: &Run<'_>, explains: bool) -> Option<BoundScan> {
        self.may_scan.then_some(())?;
        let (filter, limit) =
            (self.chain.condition.filter(&self.chain.scopes[0], run.parameters), self.limit(run.parameters)?);
        let request = ScanRequest { filter: Some(filter?), limit, path: run.path, explains, ..ScanRequest::default() };
        BoundScan::as_requested(&request, self.projection.clone()).ok()
    }

    pub fn open(&self, run: &Run<'_>, scan: BoundScan) -> Result<es2_access::Scan> {
        match run.transaction {
            Some(_) => run.with(|open| scan.open_in(run.database(), open)),
            None => scan.open(run.database(), &run.snapshot),
        }
    }

    pub fn run(&self, run: &Run<'_>) -> Result<Option<Answer>> {
        let (def, is_free) = (self.def(), run.path == AccessPath::Auto && !run.snapshot.is_past());
        self.check_rights(run)?;
        match self.key(run.parameters).filter(|_| is_free) {
            Some(key) if run.transaction.is_some() => {
                run.check_warm(def, &key)?;
                run.snapshot.table(def.id)?.reads.note_get();
                let columns = self.projection.chosen().map_or_else(|| self.projection.columns().into(), Cow::Borrowed);
                return self.answer(run.with(|open| open.get(def, &key, &columns))?).map(Some);
            }
            Some(_) => {
                let answer = self.get(&run.snapshot, run.parameters, !matches!(run.manner, Manner::Quick));
                return run.check_quick(|| Ok(answer.is_some())).and(answer.transpose());
            }
            None => {}
        }
        if let Some(few) = self.few(run)? {
            return self.finish(&few.rows, run.parameters).map(Some);
        }
        run.check_quick(|| Ok(!self.may_scan))?;
        let Some(scan) = self.scan(run, false) else { return Ok(None) };
        let (scan, schema) = (self.open(run, scan)?, self.shape.schema.clone());
        let mut batches = std::iter::from_fn(move || scan.next_rows().transpose())
            .map(move |rows| rows.and_then(|(count, columns)| values::batch(&schema, count, columns)));
        let first = batches.by_ref().take(EAGER_BATCHES).collect::<Result<Vec<_>>>()?;
        let batches = match first.len() {
            EAGER_BATCHES => Batches::spawn(first, futures::stream::iter(batches), run.token.clone())?,
            _ => Batches::of(first),
        };
        Ok(Some(Answer::of_batches(self.shape.clone(), batches)))
    }
}
