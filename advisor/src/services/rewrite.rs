//! One query as several, each on one service.
//!
//! A *piece* is what one service has of one table in FROM. The *driver* is the pieces at the host that join with the
//! root. Each other piece is a step of its own, in a tree below the driver. Branches with conditions run first and hand
//! their keys up; the others run last and look rows up. The application joins the results.
//!
//! Groups and LIMIT are the driver's to compute. So they need their columns there, and each branch must give at most
//! one row for each of the driver's.

use std::collections::{BTreeMap, BTreeSet};

use super::remedy::{Holdings, ServiceId};
use crate::statement::{Block, Condition, Term, Test, Use};
use crate::tables::{ColumnId, Tables};

/// A statement for a service.
pub(super) struct Query {
    pub service: ServiceId,
    pub sql: String,
    pub takes: Vec<String>,
}

/// A query taken apart.
pub(super) struct Rewritten {
    /// The copies that the host needs.
    pub missing: BTreeSet<ColumnId>,
    pub steps: Vec<Query>,
    /// What it assumes, and what it leaves to the application.
    pub notes: Vec<String>,
    /// How little the driver is narrowed by conditions.
    pub unfiltered: usize,
}

type Piece = (usize, ServiceId);

#[derive(Default)]
struct Step<'a> {
    pieces: Vec<Piece>,
    /// The step above it, and each of its own columns with that step's which it equals.
    parent: usize,
    links: Vec<[Use; 2]>,
    conditions: Vec<&'a Condition>,
    /// It or a step below has a condition that drops rows; and the same of columns for the result.
    filters: bool,
    gives: bool,
}

/// Why a query cannot be taken apart so: these columns would have to be with the driver.
type Lack = BTreeSet<ColumnId>;

pub(super) struct Rewriter<'a> {
    tables: &'a Tables,
    holdings: &'a Holdings,
    block: &'a Block,
    host: ServiceId,
    /// A branch may hand up any number of keys before a LIMIT, if it finds them by equality.
    is_lenient: bool,
    missing: BTreeSet<ColumnId>,
}

fn columns<'a>(uses: impl IntoIterator<Item = &'a Use>) -> Lack {
    uses.into_iter().map(|used| used.column).collect()
}

fn require(lack: Lack) -> Result<(), Lack> {
    if lack.is_empty() { Ok(()) } else { Err(lack) }
}

/// A condition that AND may join with others.
pub(super) fn conjunct(text: &str) -> String {
    if text.contains("OR ") { format!("({text})") } else { text.into() }
}

pub(super) fn clause(word: &str, items: Vec<String>, between: &str) -> String {
    if items.is_empty() { String::new() } else { format!("{word}{}", items.join(between)) }
}

impl<'a> Rewriter<'a> {
    pub fn new(
        tables: &'a Tables,
        holdings: &'a Holdings,
        block: &'a Block,
        host: ServiceId,
        is_lenient: bool,
    ) -> Self {
        Self { tables, holdings, block, host, is_lenient, missing: BTreeSet::new() }
    }

    pub fn run(mut self, root: usize) -> Option<Rewritten> {
        let root = self.block.sources.get(root).filter(|source| !source.is_optional)?.mention;
        loop {
            match self.steps(root) {
                Ok(steps) => {
                    let is_open = |step: &&Step<'_>| step.conditions.iter().all(|it| it.join.is_some());
                    let unfiltered = usize::from(!steps[0].filters) + steps.iter().take(1).filter(is_open).count();
                    let (notes, steps) = (self.notes(&steps), self.queries(&steps));
                    return Some(Rewritten { missing: self.missing, steps, notes, unfiltered });
                }
                Err(lack) => {
                    let new: Vec<_> = lack.into_iter().filter(|&column| !self.is_at_host(column)).collect();
                    (!new.is_empty()).then(|| self.missing.extend(new))?;
                }
            }
        }
    }

    fn is_at_host(&self, column: ColumnId) -> bool {
        let has_part = || self.missing.range(self.tables.of(column).columns.clone()).next().is_some();
        self.holdings.has(self.host, column)
            || self.missing.contains(&column)
            || self.tables.is_key(column) && has_part()
    }

    fn uses(&self) -> impl Iterator<Item = &'a Use> + use<'a> {
        let block = self.block;
        let uses = block.conditions.iter().map(|it| &it.term).chain(block.outputs()).flat_map(|term| &term.uses);
        uses.filter(|used| block.sources.iter().any(|source| source.mention == used.mention))
    }

    fn piece(&self, used: Use) -> Piece {
        let is_beside = |other: &&Use| other.mention == used.mention && !self.tables.is_key(other.column);
        let service = match self.is_at_host(used.column) {
            true => self.host,
            // Every part has the key.
            false if self.tables.is_key(used.column) => {
                self.holdings.owners[self.uses().find(is_beside).unwrap_or(&used).column]
            }
            false => self.holdings.owners[used.column],
        };
        (used.mention, service)
    }

    fn service_has(&self, service: ServiceId, term: &Term) -> bool {
        term.uses.iter().all(|it| {
            if service == self.host { self.is_at_host(it.column) } else { self.holdings.has(service, it.column) }
        })
    }

    /// The service that can run a condition's subquery beforehand, unless `service` can run the whole.
    fn hoisted(&self, condition: &'a Condition, service: ServiceId) -> Option<(ServiceId, &'a [Term; 2])> {
        let parts = condition.subquery.as_ref().filter(|_| !self.service_has(service, &condition.term))?;
        let mut owners = parts[0].uses.iter().map(|used| self.holdings.owners[used.column]);
        Some((owners.find(|&owner| self.service_has(owner, &parts[0]))?, parts))
    }

    /// The step that can compute a term.
    fn step_for(&self, steps: &[Step<'_>], term: &Term) -> Option<usize> {
        let own = || term.uses.iter().filter(|used| self.block.sources.iter().any(|it| it.mention == used.mention));
        let fits = |step: &Step<'_>| own().all(|&used| step.pieces.contains(&self.piece(used)));
        steps.iter().position(|step| fits(step) && self.service_has(step.pieces[0].1, term))
    }

    /// Grows the tree from the root, along joins and along the keys of tables that are in pieces.
    fn tree(&self, root: usize) -> Result<Vec<Step<'a>>, Lack> {
        let joins = || self.block.conditions.iter().filter_map(|it| it.join).flat_map(|[a, b]| [[a, b], [b, a]]);
        let is_optional = |mention| self.block.sources.iter().any(|it| it.mention == mention && it.is_optional);
        let mut left: BTreeSet<_> = self.uses().map(|&used| self.piece(used)).collect();
        let mut steps = vec![Step { pieces: Vec::from_iter(left.take(&(root, self.host))), ..Step::default() }];
        if steps[0].pieces.is_empty() {
            return Err(Lack::new());
        }
        while let Some(piece) = joins()
            .filter(|[a, _]| steps[0].pieces.contains(&self.piece(*a)))
            .map(|[_, b]| self.piece(b))
            .find(|it| it.1 == self.host && left.contains(it) && !is_optional(it.0))
        {
            steps[0].pieces.extend(left.take(&piece));
        }
        for parent in 0.. {
            let Some(above) = steps.get(parent).map(|step| step.pieces.clone()) else { break };
            let mut below = BTreeMap::<_, Vec<_>>::new();
            for &piece in left.iter().filter(|piece| above.iter().any(|it| it.0 == piece.0)) {
                let key = self
                    .block
                    .sources
                    .iter()
                    .filter(|it| it.mention == piece.0)
                    .flat_map(|it| &self.tables.tables[it.table].key);
                below.insert(piece, key.map(|&column| [Use { mention: piece.0, column }; 2]).collect());
            }
            for [own, theirs] in
                joins().filter(|[own, theirs]| left.contains(&self.piece(*own)) && above.contains(&self.piece(*theirs)))
            {
                below.entry(self.piece(own)).or_default().push([own, theirs]);
            }
            for (piece, links) in below.into_iter().filter(|it| !it.1.is_empty()) {
                steps.push(Step { pieces: Vec::from_iter(left.take(&piece)), parent, links, ..Step::default() });
            }
        }
        let is_reached = |mention| steps.iter().flat_map(|step| &step.pieces).any(|piece| piece.0 == mention);
        if left.is_empty() && self.block.sources.iter().all(|it| is_reached(it.mention)) {
            Ok(steps)
        } else {
            Err(Lack::new())
        }
    }

    fn steps(&self, root: usize) -> Result<Vec<Step<'a>>, Lack> {
        let mut steps = self.tree(root)?;
        let is_optional = |step: &Step<'_>| self.is_optional(step);
        for condition in &self.block.conditions {
            // A WHERE also sees the rows that a LEFT JOIN has found no match for, and an ON drops none of the others.
            let fits = |step: &Step<'_>| condition.optional_for == Some(step.pieces[0].0).filter(|_| is_optional(step));
            let links = |step: &&Step<'_>| {
                condition.join.is_some_and(|[a, b]| step.links.iter().any(|it| *it == [a, b] || *it == [b, a]))
            };
            match steps.iter().find(links) {
                Some(step) if fits(step) && (is_optional(step) || !is_optional(&steps[step.parent])) => continue,
                Some(_) => return Err(Lack::new()),
                None => {}
            }
            let rest = |at: &usize| self.hoisted(condition, steps[*at].pieces[0].1).is_some();
            let by_parts = || self.step_for(&steps, &condition.subquery.as_ref()?[1]).filter(rest);
            let at = self
                .step_for(&steps, &condition.term)
                .or_else(by_parts)
                .ok_or_else(|| columns(&condition.term.uses))?;
            if !fits(&steps[at]) {
                return Err(Lack::new());
            }
            steps[at].filters |= condition.optional_for.is_none();
            steps[at].conditions.push(condition);
        }
        for term in self.block.outputs().filter(|term| term.has_subquery) {
            self.step_for(&steps, term).filter(|&at| at == 0).ok_or_else(|| columns(&term.uses))?;
        }
        for at in (0..steps.len()).rev() {
            let (parent, pieces) = (steps[at].parent, &steps[at].pieces);
            steps[at].gives |=
                self.block.outputs().flat_map(|term| &term.uses).any(|&used| pieces.contains(&self.piece(used)));
            (steps[parent].filters, steps[parent].gives) =
                (steps[parent].filters | steps[at].filters, steps[parent].gives | steps[at].gives);
        }
        // Only an inner join can hand keys up.
        if steps.iter().any(|step| step.filters && is_optional(step)) {
            return Err(Lack::new());
        }
        self.is_ranked().then(|| self.check_ranked(&steps)).transpose()?;
        Ok(steps)
    }

    /// Whether the driver's rows are final before the late steps have run.
    fn is_ranked(&self) -> bool {
        self.block.is_grouped() || !self.block.limit.is_empty()
    }

    fn is_optional(&self, step: &Step<'_>) -> bool {
        self.block.sources.iter().any(|it| it.mention == step.pieces[0].0 && it.is_optional)
    }

    fn is_unique(&self, uses: &BTreeSet<Use>, mention: usize) -> bool {
        let mut sources = self.block.sources.iter().filter(|source| source.mention == mention);
        sources.any(|source| self.tables.is_unique(source.table, |column| uses.contains(&Use { mention, column })))
    }

    /// The columns that have one value in each group.
    fn determined(&self) -> BTreeSet<Use> {
        let is_column = |term: &&Term| term.uses.len() == 1 && !term.text.contains(['(', ' ']);
        let mut known: BTreeSet<_> =
            self.block.groups.iter().filter(is_column).flat_map(|term| &term.uses).copied().collect();
        loop {
            let joined = self.block.conditions.iter().filter_map(|condition| {
                // Rows that a LEFT JOIN has no match for are one group, whatever they looked for.
                let tells = |it: &Use| known.contains(it) && condition.optional_for != Some(it.mention);
                condition.join.filter(|pair| pair.iter().any(tells))
            });
            let keys = self.block.sources.iter().flat_map(|it| {
                self.tables.tables[it.table].key.iter().map(|&column| Use { mention: it.mention, column })
            });
            let of_rows = self.uses().copied().chain(keys).filter(|used| self.is_unique(&known, used.mention));
            let more: Vec<_> = joined.flatten().chain(of_rows).filter(|used| !known.contains(used)).collect();
            if more.is_empty() {
                return known;
            }
            known.extend(more);
        }
    }

    fn check_ranked(&self, steps: &[Step<'_>]) -> Result<(), Lack> {
        let block = self.block;
        let is_apart = |used: &&Use| {
            block.sources.iter().any(|it| it.mention == used.mention) && !steps[0].pieces.contains(&self.piece(**used))
        };
        let order = block.order.iter().filter(|_| !block.limit.is_empty());
        let items =
            block.items.iter().chain(&block.order).filter(|term| block.is_distinct || !term.aggregates.is_empty());
        require(columns(order.chain(items).chain(&block.having).flat_map(|term| &term.uses).filter(is_apart)))?;
        for step in &steps[1..] {
            let without = |left_out| step.links.iter().zip(0..).filter(move |it| it.1 != left_out).map(|it| it.0[0]);
            let finds_one = |left_out| self.is_unique(&without(left_out).collect(), step.pieces[0].0);
            // A link that is not needed to find the row is a condition, which a late step would apply too late.
            let is_late = !step.filters && !self.is_optional(step);
            if !finds_one(step.links.len()) || is_late && (0..step.links.len()).any(finds_one) {
                return Err(columns(step.links.iter().map(|link| &link[0])));
            }
            let tests = || step.conditions.iter().filter(|it| it.optional_for.is_none());
            let equal = tests()
                .filter_map(|it| it.test)
                .filter(|it| matches!(it.1, Test::Equal | Test::List))
                .map(|it| it.0)
                .collect();
            let is_narrow = self.is_unique(&equal, step.pieces[0].0) || self.is_lenient && !equal.is_empty();
            require(columns(tests().filter(|_| !is_narrow).flat_map(|it| &it.term.uses).filter(is_apart)))?;
        }
        // The driver groups by its links in place of what is looked up later, which must make the same groups.
        let (known, grouped) =
            (self.determined(), columns(block.outputs().flat_map(|term| &term.uses).filter(is_apart)));
        let links = || steps[1..].iter().filter(|step| step.parent == 0 && step.gives).flat_map(|step| &step.links);
        let is_split =
            |term: &Term| term.uses.iter().any(|it| is_apart(&it)) && term.uses.iter().any(|it| !is_apart(&it));
        let is_same = links().all(|link| known.contains(&link[1])) && !block.groups.iter().any(is_split);
        require(if block.is_grouped() && !is_same { grouped } else { Lack::new() })
    }

    fn name(&self, used: Use) -> String {
        let source = self.block.sources.iter().find(|source| source.mention == used.mention);
        format!("{}.{}", source.map_or("", |source| &source.name), self.tables.in_sql([&used.column]))
    }

    fn notes(&self, steps: &[Step<'_>]) -> Vec<String> {
        let is_assumed = |step: &&Step<'_>| self.is_ranked() && !step.filters && !self.is_optional(step);
        let is_certain =
            |[own, theirs]: &&[Use; 2]| own == theirs || self.tables.always_refers(theirs.column, own.column);
        let assumed = steps[1..].iter().filter(is_assumed).flat_map(|step| &step.links).filter(|it| !is_certain(it));
        let mut notes: Vec<_> = assumed
            .map(|&[own, theirs]| {
                format!("it assumes that {} always is some row's {}", self.name(theirs), self.name(own))
            })
            .collect();
        let Block { order, limit, is_distinct, .. } = self.block;
        notes.extend((*is_distinct && limit.is_empty()).then(|| "the application removes duplicate rows".into()));
        let order_text = || order.iter().map(|term| &*term.text).collect::<Vec<_>>().join(", ");
        let is_ordered = order.iter().all(|term| self.step_for(steps, term) == Some(0));
        notes.extend((!is_ordered).then(|| format!("the application sorts the rows by {}", order_text())));
        notes
    }

    fn queries(&self, steps: &[Step<'a>]) -> Vec<Query> {
        // Under groups or a LIMIT, a step that neither drops rows nor gives columns has nothing to do.
        let needed = (1..steps.len()).filter(|&at| steps[at].filters || steps[at].gives || !self.is_ranked());
        let (early, late): (Vec<_>, Vec<_>) = needed.partition(|&at| steps[at].filters);
        let (mut queries, mut numbers) = (Vec::new(), vec![0; steps.len()]);
        for at in early.into_iter().rev().chain([0]).chain(late) {
            let (step, service) = (&steps[at], steps[at].pieces[0].1);
            let (mut tests, mut takes) = (Vec::new(), Vec::new());
            for &condition in &step.conditions {
                let parts = self.hoisted(condition, service);
                if let Some((service, [subquery, _])) = parts {
                    queries.push(Query { service, sql: subquery.text.clone(), takes: Vec::new() });
                    takes.push(format!("the result of step {}", queries.len()));
                }
                tests.push(conjunct(&parts.map_or(&condition.term, |(_, parts)| &parts[1]).text));
            }
            let below = || (1..steps.len()).filter(move |&other| steps[other].parent == at && other != at);
            let handed_up = below().filter(|&it| steps[it].filters).map(|it| (it, 1));
            for (other, side) in handed_up.chain((at > 0 && !step.filters).then_some((at, 0))) {
                let names =
                    |side: usize| steps[other].links.iter().map(|link| self.name(link[side])).collect::<Vec<_>>();
                let (own, from) = (names(side), numbers[if side == 0 { step.parent } else { other }]);
                tests.push(if own.len() == 1 {
                    format!("{} IN (?)", own[0])
                } else {
                    format!("({}) IN (?)", own.join(", "))
                });
                takes.push(format!("{} of step {from}", names(1 - side).join(", ")));
            }
            let is_final = at == 0 && self.is_ranked();
            let downward =
                below().filter(|&it| steps[it].gives || !is_final).flat_map(|it| &steps[it].links).map(|link| link[1]);
            let links = step.links.iter().map(|link| link[0]).chain(downward).map(|used| self.name(used)).collect();
            queries.push(Query { service, sql: self.select(steps, at, links, tests), takes });
            numbers[at] = queries.len();
        }
        queries
    }

    fn select(&self, steps: &[Step<'_>], at: usize, links: Vec<String>, tests: Vec<String>) -> String {
        let (block, pieces) = (self.block, &steps[at].pieces);
        let is_own = |term: &&Term| at == 0 && self.step_for(steps, term) == Some(0);
        let own = |terms: &[Term]| terms.iter().filter(is_own).map(|term| term.text.clone()).collect::<Vec<_>>();
        let is_ordered = block.order.iter().all(|term| is_own(&term));
        let sorted = || block.order.iter().filter(|_| !is_ordered);
        let shared =
            block.items.iter().filter(|term| !is_own(term)).chain(sorted().filter(|it| it.aggregates.is_empty()));
        let totals = sorted().filter(is_own).flat_map(|term| term.aggregates.clone());
        let parts = shared
            .flat_map(|term| &term.uses)
            .filter(|&&used| pieces.contains(&self.piece(used)))
            .map(|&it| self.name(it));
        // One that the select list has without its table is there already.
        let is_new =
            |name: &String| !own(&block.items).iter().any(|item| name == item || name.ends_with(&format!(".{item}")));
        let mut seen = BTreeSet::new();
        let extra: Vec<_> = links.into_iter().chain(parts).filter(|name| seen.insert(name.clone())).collect();
        let from = block
            .sources
            .iter()
            .filter(|it| pieces.iter().any(|piece| piece.0 == it.mention))
            .map(|it| it.text.clone());
        let is_grouped = at == 0 && block.is_grouped();
        let mut items = own(&block.items);
        items.extend(extra.iter().filter(|name| is_new(name)).cloned());
        items.extend(totals.filter(|total| !own(&block.items).contains(total)));
        // A step whose rows only count.
        items.extend(items.is_empty().then(|| "1".into()));
        [
            clause(
                if block.is_distinct && at == 0 && !block.limit.is_empty() { "SELECT DISTINCT " } else { "SELECT " },
                items,
                ", ",
            ),
            clause(" FROM ", from.collect(), ", "),
            clause(" WHERE ", tests, " AND "),
            clause(
                " GROUP BY ",
                if is_grouped {
                    own(&block.groups).into_iter().chain(extra.into_iter().filter(is_new)).collect()
                } else {
                    Vec::new()
                },
                ", ",
            ),
            clause(" HAVING ", own(block.having.as_slice()), ""),
            clause(" ORDER BY ", if is_ordered { own(&block.order) } else { Vec::new() }, ", "),
            if at == 0 { block.limit.clone() } else { String::new() },
        ]
        .concat()
    }
}
