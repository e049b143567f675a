//! Intersections and unions of indexes: which a condition allows, and the positions that they give.

use std::sync::Arc;

use es2_catalog::{IndexDef, TableDef};
use es2_index::{Hits, Query, SegmentIndex};
use es2_storage::{Feed, Member, Pick, TableView};
use es2_types::expr::{Term, Within};
use es2_types::{IndexKind, Result, err};
use roaring::RoaringBitmap;

/// A union of more than this is left to a scan.
const MOST_BRANCHES: usize = 4096;
/// Only the most selective parts are weighed, so that planning stays quick for any condition.
const MOST_PARTS: usize = 12;
/// The most selective parts that are each tried as the start of an intersection.
const MOST_STARTS: usize = 6;

/// The rows that all its parts have. No other row meets its term.
#[derive(Clone)]
pub(super) struct Selection {
    pub parts: Vec<Part>,
    /// Each of them does, but for those in a bin that the term cuts through.
    pub is_exact: bool,
    /// Its share of the table's rows.
    pub share: f64,
}

#[derive(Clone)]
pub(super) enum Part {
    /// With its share.
    Query(Arc<Query>, f64),
    /// For one of the term's choices, with that one's number.
    Union(Arc<[Selection]>, usize),
}

/// Estimates the share of rows that meets a term.
pub(super) type Share<'a> = &'a dyn Fn(&Term) -> f64;

fn share_of(term: &Term, columns: &[usize], share: Share<'_>) -> f64 {
    let columns = term.columns.iter().filter(|within| columns.contains(&within.column));
    share(&Term {
        columns: columns.map(|within| Within { is_exact: true, ..within.clone() }).collect(),
        ..Term::default()
    })
}

impl Part {
    fn share(&self) -> f64 {
        match self {
            Self::Query(_, share) => *share,
            Self::Union(branches, _) => 1.0 - branches.iter().map(|branch| 1.0 - branch.share).product::<f64>(),
        }
    }

    fn query(&self) -> Option<&Query> {
        if let Self::Query(query, _) = self { Some(query) } else { None }
    }

    /// Whether it narrows what `others` give.
    fn adds_to(&self, others: &[Self]) -> bool {
        match self {
            Self::Query(query, _) => !query
                .used
                .iter()
                .all(|column| others.iter().filter_map(Self::query).any(|it| it.used.contains(column))),
            Self::Union(_, choice) => !others.iter().any(|other| matches!(other, Self::Union(_, own) if own == choice)),
        }
    }
}

/// Each index and union on its own, and the intersections that come of adding the most selective ones in turn.
pub(super) fn candidates(def: &TableDef, term: &Term, share: Share<'_>) -> Vec<Selection> {
    let of_query = |query: Query| {
        let share = share_of(term, &query.used, share);
        Part::Query(Arc::new(query), share)
    };
    let of_choice = |(number, terms): (usize, &Vec<Term>)| {
        let best = |term| candidates(def, term, share).into_iter().min_by(|a, b| a.rank().total_cmp(&b.rank()));
        (terms.len() <= MOST_BRANCHES)
            .then(|| terms.iter().map(best).collect::<Option<_>>())?
            .map(|it| Part::Union(it, number))
    };
    let queries = def.indexes.iter().filter_map(|index| Query::new(index, term)).map(of_query);
    let mut parts: Vec<_> = queries.chain(term.choices.iter().enumerate().filter_map(of_choice)).collect();
    parts.sort_by_cached_key(|part| part.share().to_bits());
    parts.truncate(MOST_PARTS);
    let mut all: Vec<_> = parts.iter().map(|part| Selection::of(term, vec![part.clone()], share)).collect();
    // Bitmaps are cheap however many rows they have, so they are also tried among themselves.
    let bitmaps: Vec<_> =
        parts.iter().filter(|part| part.query().is_none_or(|it| it.index.kind == IndexKind::Bitmap)).cloned().collect();
    let starts = (0..parts.len().min(MOST_STARTS)).map(|start| &parts[start..]);
    for parts in starts.chain((bitmaps.len() < parts.len()).then_some(&bitmaps[..])) {
        let mut chosen = Vec::new();
        for part in parts {
            if part.adds_to(&chosen) {
                chosen.push(part.clone());
                all.extend((chosen.len() > 1).then(|| Selection::of(term, chosen.clone(), share)));
            }
        }
    }
    let (mut seen, name) = (std::collections::HashSet::new(), |part: &Part| match part {
        Part::Query(query, _) => Ok(query.index.id),
        Part::Union(_, choice) => Err(*choice),
    });
    all.retain(|selection| seen.insert(selection.parts.iter().map(name).collect::<Vec<_>>()));
    all
}

impl Selection {
    fn of(term: &Term, parts: Vec<Part>, share: Share<'_>) -> Self {
        let (queries, unions) =
            (|| parts.iter().filter_map(Part::query), || parts.iter().filter(|part| part.query().is_none()));
        let is_exact = term.opaque == 0
            && term.columns.iter().all(|within| queries().any(|query| query.settled.contains(&within.column)))
            && unions().filter(|part| matches!(part, Part::Union(all, _) if all.iter().all(|it| it.is_exact))).count()
                == term.choices.len();
        let used: Vec<_> = queries().flat_map(|query| query.used.iter().copied()).collect();
        let share = match &parts[..] {
            [only] => only.share(),
            _ => share_of(term, &used, share) * unions().map(Part::share).product::<f64>(),
        };
        Self { parts, is_exact, share }
    }

    /// A rough cost, by which a union picks among the selections for one branch.
    fn rank(&self) -> f64 {
        let entries = self
            .queries()
            .into_iter()
            .filter(|(query, _)| query.index.kind != IndexKind::Bitmap)
            .map(|(_, share)| share);
        entries.sum::<f64>() + self.share * if self.is_exact { 4.0 } else { 16.0 }
    }

    /// Its one query, if that is all it is.
    pub fn only_query(&self) -> Option<&Arc<Query>> {
        if let [Part::Query(query, _)] = &self.parts[..] { Some(query) } else { None }
    }

    /// All its queries, each with its share.
    pub fn queries(&self) -> Vec<(&Arc<Query>, f64)> {
        let of_part = self.parts.iter().map(|part| match part {
            Part::Query(query, share) => vec![(query, *share)],
            Part::Union(branches, _) => branches.iter().flat_map(Self::queries).collect(),
        });
        of_part.flatten().collect()
    }

    /// Queries of which at least one has each of its rows.
    pub fn covering_queries(&self) -> Vec<&Arc<Query>> {
        match self.parts.first() {
            Some(Part::Query(query, _)) => vec![query],
            Some(Part::Union(branches, _)) => branches.iter().flat_map(Self::covering_queries).collect(),
            None => Vec::new(),
        }
    }

    pub fn indexes(&self) -> Vec<Arc<IndexDef>> {
        let mut indexes: Vec<_> = self.queries().into_iter().map(|(query, _)| query.index.clone()).collect();
        indexes.sort_by_key(|index| index.id);
        indexes.dedup_by_key(|index| index.id);
        indexes
    }

    fn search(&self, member: &Member) -> Result<Hits> {
        let mut all: Option<Hits> = None;
        for part in &self.parts {
            if all.as_ref().is_some_and(|all| all.possible.is_empty()) {
                break;
            }
            let hits = match part {
                Part::Query(query, _) => SegmentIndex::open(member, &query.index, true)?
                    .ok_or_else(|| err!(Corrupt, "a segment lacks an index"))?
                    .search(query)?,
                Part::Union(branches, _) => branches
                    .iter()
                    .try_fold(Hits::default(), |all, it| it.search(member).map(|it| combine(all, it, |a, b| a | b)))?,
            };
            all = Some(match all {
                Some(all) => combine(all, hits, |a, b| a & b),
                None => hits,
            });
        }
        let all = all.unwrap_or_default();
        Ok(if self.is_exact { all } else { Hits { sure: Some(RoaringBitmap::new()), ..all } })
    }
}

fn combine(a: Hits, b: Hits, join: fn(&RoaringBitmap, &RoaringBitmap) -> RoaringBitmap) -> Hits {
    let [own, theirs] = [&a, &b].map(|hits| hits.sure.as_ref().unwrap_or(&hits.possible));
    Hits {
        sure: (a.sure.is_some() || b.sure.is_some()).then(|| join(own, theirs)),
        possible: join(&a.possible, &b.possible),
    }
}

/// Gives a selection's positions in one segment, in their order, so that each page is read once.
#[derive(Clone)]
pub(super) struct PositionsFeed(pub Option<(usize, Arc<Selection>)>);

impl Feed for PositionsFeed {
    fn next(&mut self, view: &TableView) -> Result<Option<Pick>> {
        let Some((segment, selection)) = self.0.take() else { return Ok(None) };
        let Hits { possible, sure } = selection.search(view.member(segment))?;
        Ok(Some(Pick::Positions { segment, possible, sure }))
    }

    fn fork(&self) -> Box<dyn Feed> {
        Box::new(self.clone())
    }
}
