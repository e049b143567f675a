//! Joins the changed rows of one table with the view's other tables, a batch at a time.

use es2_storage::cluster::READ_AHEAD;
use es2_storage::{KeyBytes, ScanSpec};
use es2_txn::Basis;
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::expr::{Predicate, exact_column};
use es2_types::tuple::Decoder;
use es2_types::{Expr, Result, Value, key};
use foldhash::HashMap;
use smallvec::SmallVec;

use crate::change_table::ChangeTable;
use crate::memo::Memo;
use crate::plan::{Query, Route, Source, Step};
use crate::rows::{Rows, encode_row};

/// Up to this many values each get a look-up of their own. More share one, which the optimizer may make a scan.
const LONE_VALUES: usize = 16;
const SHARED_VALUES: usize = 4096;
/// Lists on several columns multiply.
const SHARED_COMPOUND_VALUES: usize = 64;

/// A table as a join is to see it: its rows in `basis`, and those of `extra` with their weights times that number.
#[derive(Clone, Copy)]
pub(crate) struct Side<'a> {
    pub basis: &'a Basis<'a>,
    pub extra: Option<(&'a Rows, i64)>,
}

/// Rows by the encoded values of a step's links.
type ByLinks = HashMap<KeyBytes, SmallVec<[usize; 2]>>;

struct Stage<'a> {
    step: &'a Step,
    source: &'a Source,
    basis: &'a Basis<'a>,
    /// The rows that the side has besides those that a look-up finds.
    extra: Rows,
    extra_by_links: ByLinks,
    /// Earlier commits of the group have written to the table.
    has_written: bool,
    memo: Memo,
}

pub(crate) struct Join<'a> {
    course: Course<'a>,
    stages: Vec<Stage<'a>>,
}

#[derive(Clone, Copy)]
struct Course<'a> {
    query: &'a Query,
    first: usize,
    route: &'a Route,
}

/// Sets `key` to the values of a step's links in one of its own rows.
fn own_links(step: &Step, row: &[u8], key: &mut Vec<u8>) -> Result<()> {
    let mut input = Decoder(row);
    let cells =
        std::iter::from_fn(|| (!input.0.is_empty()).then(|| input.cell())).collect::<Result<SmallVec<[_; 8]>>>()?;
    key.clear();
    step.links.iter().for_each(|link| key::encode(cells[link.own], key));
    Ok(())
}

impl<'a> Stage<'a> {
    fn new(step: &'a Step, source: &'a Source, Side { basis, extra: given }: Side<'a>) -> Result<Self> {
        let (mut extra, mut extra_by_links, mut bytes, mut has_written) =
            (Rows::default(), ByLinks::default(), Vec::new(), false);
        given
            .into_iter()
            .for_each(|(rows, sign)| rows.iter().for_each(|(row, weight)| extra.push(&[row], weight * sign)));
        // A get sees these by itself.
        for row in (!step.is_by_key).then(|| basis.written_to(source.def.id)).into_iter().flatten() {
            has_written = true;
            if let Some(row) = row {
                source.project(row, &mut bytes)?;
                extra.push(&[&bytes], 1);
            }
        }
        for (at, (row, _)) in extra.iter().enumerate() {
            own_links(step, row, &mut bytes)?;
            extra_by_links.entry(KeyBytes::from_slice(&bytes)).or_default().push(at);
        }
        Ok(Self { step, source, basis, extra, extra_by_links, has_written, memo: Memo::default() })
    }

    /// A condition that the rows with some values of the links meet, and perhaps others.
    fn condition(&self, wanted: &[&KeyBytes]) -> Result<Predicate> {
        let (def, links) = (&self.source.def, &self.step.links);
        let (types, mut lists) = (links.iter().map(|link| link.ty).collect::<Vec<_>>(), vec![Vec::new(); links.len()]);
        for values in wanted {
            for (list, value) in lists.iter_mut().zip(key::decode(values, &types)?.into_values()) {
                list.extend(Some(value).filter(|value| list.last() != Some(value)));
            }
        }
        let of_link = |(at, list): (usize, Vec<Value>)| {
            let column = exact_column(&*def.names[self.source.columns[links[at].own]]);
            match &list[..] {
                [only] => column.eq(only),
                // They ascend, and a range spares a scan of the write cache.
                [first, .., last] if at == 0 => column.clone().between(first, last).and(column.is_in(&list)),
                _ => column.is_in(list),
            }
        };
        let condition = lists.into_iter().enumerate().map(of_link).reduce(Expr::and);
        Predicate::bind(&condition.unwrap_or(true.into()), def.schema.columns())
    }

    /// Has a cluster fetch at once the rows that some want by key.
    fn read_ahead<'r>(
        &self,
        rows: impl Iterator<Item = &'r [u8]>,
        slots: &[usize],
        mut cells: SmallVec<[Cell<'r>; 16]>,
    ) -> Result<()> {
        let mut keys = std::collections::BTreeSet::new();
        for row in rows {
            let (mut input, mut wanted) = (Decoder(row), Vec::new());
            slots.iter().try_for_each(|&slot| input.cell().map(|cell| cells[slot] = cell))?;
            let found =
                self.step.links.iter().try_for_each(|link| link.wanted(&cells).map(|it| key::encode(it, &mut wanted)));
            keys.extend(found.map(|()| wanted).filter(|key| !self.memo.has(key)));
        }
        self.basis.snapshot.read_ahead(self.source.def.id, keys.iter().map(Vec::as_slice))
    }

    /// Gives `each` every stored row whose links have values that are `wanted`, with those who want it.
    fn search(&self, wanted: &ByLinks, table: &mut ChangeTable<'_>, each: Found<'_>) -> Result<()> {
        let (Source { def, columns }, mut sorted) = (self.source, wanted.keys().collect::<Vec<_>>());
        sorted.sort_unstable();
        let shared = if self.step.links.len() > 1 { SHARED_COMPOUND_VALUES } else { SHARED_VALUES };
        let (mut row, mut key) = (Vec::new(), Vec::new());
        for chunk in sorted.chunks(if sorted.len() <= LONE_VALUES { 1 } else { shared }) {
            let read = columns.iter().chain(def.key.iter().filter(|_| self.has_written)).copied().collect();
            let spec = ScanSpec { columns: read, predicate: Some(self.condition(chunk)?) };
            let mut cursor = (table.keeper.planner)(self.basis.snapshot.view(def.id)?, spec)?;
            while let Some((count, arrays)) = cursor.next_rows()? {
                let views = arrays.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
                let (own, of_key) = views.split_at(columns.len());
                for at in 0..count {
                    key.clear();
                    of_key.iter().for_each(|view| key::encode(view.cell(at), &mut key));
                    if self.has_written && self.basis.written(def.id, &key).is_some() {
                        continue;
                    }
                    key.clear();
                    self.step.links.iter().for_each(|link| key::encode(own[link.own].cell(at), &mut key));
                    let is_in_chunk = (&chunk[0][..]..=&chunk[chunk.len() - 1][..]).contains(&&key[..]);
                    if let Some(waiting) = wanted.get(&key[..]).filter(|_| is_in_chunk) {
                        encode_row(own, at, &mut row);
                        each(&row, waiting, table)?;
                    }
                }
            }
        }
        Ok(())
    }
}

type Found<'a> = &'a mut dyn FnMut(&[u8], &[usize], &mut ChangeTable<'_>) -> Result<()>;

impl<'a> Join<'a> {
    /// A join of rows of the mention `first`. `side` says how it is to see each other one.
    pub fn new(query: &'a Query, first: usize, side: impl Fn(usize) -> Side<'a>) -> Result<Self> {
        let route = &query.routes[first];
        let stages = route.steps.iter().map(|step| Stage::new(step, query.source_of(step.mention), side(step.mention)));
        Ok(Self { course: Course { query, first, route }, stages: stages.collect::<Result<_>>()? })
    }

    /// Adds the joined rows that `rows` give to a change table.
    pub fn feed(&mut self, rows: &Rows, table: &mut ChangeTable<'_>) -> Result<()> {
        self.course.run(rows, &mut self.stages, table)
    }

    /// The same for its only rows, with the gets of earlier joins. No side may be a preview.
    pub fn feed_once(mut self, rows: &Rows, table: &mut ChangeTable<'_>) -> Result<()> {
        let keeper = table.keeper;
        for stage in self
            .stages
            .iter_mut()
            .filter(|stage| stage.step.is_by_key && !keeper.store.is_read_only() && !keeper.store.is_node())
        {
            stage.memo = keeper.memos.lend(stage.source, stage.basis)?;
        }
        let outcome = self.feed(rows, table);
        self.stages.into_iter().for_each(|stage| keeper.memos.keep(stage.memo, keeper.budget_bytes()));
        outcome
    }
}

impl Course<'_> {
    /// Takes rows through the stages that are left.
    fn run(self, rows: &Rows, stages: &mut [Stage<'_>], table: &mut ChangeTable<'_>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        (table.go_on)()?;
        let (mentions, done) = (&self.query.mentions, self.route.steps.len() - stages.len());
        let joined = [self.first].into_iter().chain(self.route.steps[..done].iter().map(|step| step.mention));
        let slots: SmallVec<[usize; 16]> = joined.flat_map(|mention| mentions[mention].slots.clone()).collect();
        let mut cells: SmallVec<[Cell<'_>; 16]> =
            smallvec::smallvec![Cell::Null; mentions.last().map_or(0, |it| it.slots.end)];
        let (mut next, mut waiting, mut wanted) = (Rows::default(), ByLinks::default(), Vec::new());
        let memo_bytes = table.keeper.budget_bytes() / self.route.steps.len().max(1);
        let mut ahead = rows.iter();
        for (at, (row, weight)) in rows.iter().enumerate() {
            if let Some(stage) = stages
                .first()
                .filter(|it| at % READ_AHEAD == 0 && it.step.is_by_key && it.basis.snapshot.is_distributed())
            {
                stage.read_ahead(ahead.by_ref().take(READ_AHEAD).map(|(row, _)| row), &slots, cells.clone())?;
            }
            let mut input = Decoder(row);
            for &slot in &slots {
                cells[slot] = input.cell()?;
            }
            match self.route.tests[done].iter().map(|test| test.holds(&cells)).find(|holds| !matches!(holds, Ok(true)))
            {
                Some(Err(error)) => table.fail(error, weight),
                Some(Ok(_)) => {}
                None if let Some((stage, later)) = stages.split_first_mut() => {
                    wanted.clear();
                    let mut links = stage.step.links.iter();
                    if links.try_for_each(|link| link.wanted(&cells).map(|it| key::encode(it, &mut wanted))).is_none() {
                        continue;
                    }
                    if !stage.step.is_by_key {
                        waiting.entry(KeyBytes::from_slice(&wanted)).or_default().push(at);
                    } else if let Some(found) = stage.memo.get(stage.source, stage.basis, &wanted, memo_bytes)? {
                        self.hand_on([row, found], weight, &mut next, later, table)?;
                    }
                    for (found, own) in
                        stage.extra_by_links.get(&wanted[..]).into_iter().flatten().map(|&it| stage.extra.get(it))
                    {
                        self.hand_on([row, found], weight * own, &mut next, later, table)?;
                    }
                }
                None => table.add(&cells, weight)?,
            }
        }
        let Some((stage, later)) = stages.split_first_mut() else { return Ok(()) };
        if !waiting.is_empty() {
            stage.search(&waiting, table, &mut |found, waiting, table| {
                let mut waiting = waiting.iter().map(|&at| rows.get(at));
                waiting.try_for_each(|(row, weight)| self.hand_on([row, found], weight, &mut next, later, table))
            })?;
        }
        self.run(&next, later, table)
    }

    #[inline]
    fn hand_on(
        self,
        parts: [&[u8]; 2],
        weight: i64,
        next: &mut Rows,
        later: &mut [Stage<'_>],
        table: &mut ChangeTable<'_>,
    ) -> Result<()> {
        next.push(&parts, weight);
        if next.is_full() {
            self.run(next, later, table)?;
            next.clear();
        }
        Ok(())
    }
}
