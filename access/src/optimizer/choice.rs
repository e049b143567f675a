//! Choosing, segment by segment, between a scan and the best selection.

use std::sync::Arc;

use es2_index::{CoveredFeed, search_cache};
use es2_storage::{RowRef, ScanSpec, Source, TableView, Work};
use es2_types::Result;
use es2_types::expr::Term;

use super::costs::{Cost, Model, Weighing};
use super::few::{is_among, most_new};
use super::selection::{self, Part, PositionsFeed, Selection};
use super::shares::Shares;
use super::{AccessPath, Candidate, Explanation, Optimizer, Plan, Wishes};

/// The global level is asked about queries with no greater share of the rows.
const RARE_SHARE: f64 = 0.05;
/// A write cache is scanned if an index has more than one in this many of its versions.
const SCANNED_VERSIONS: usize = 32;
const VERSION_NS: f64 = 10.0;

/// The costs of one segment.
struct Choices {
    segment: usize,
    scan: Cost,
    /// For each selection.
    selections: Vec<Option<Cost>>,
}

/// One selection, in the segments where it is cheaper than a scan.
#[derive(Default)]
struct Mix {
    selection: usize,
    /// For each segment, the selection's cost, or `None` for a scan.
    picks: Vec<Option<Cost>>,
    total: Cost,
}

impl Mix {
    /// `loading` is how much of the cost of bringing indexes into memory counts.
    fn new(all: &[Choices], selection: usize, loading: f64, is_forced: bool) -> Self {
        let mut mix = Self { selection, ..Self::default() };
        for Choices { scan, selections, .. } in all {
            let pick = selections
                .get(selection)
                .copied()
                .flatten()
                .filter(|it| is_forced || it.ns + loading * it.loading_ns < scan.ns);
            let (cost, total) = (pick.unwrap_or(*scan), mix.total);
            mix.total = Cost {
                ns: total.ns + cost.ns,
                loading_ns: total.loading_ns + cost.loading_ns,
                rows: total.rows + cost.rows,
                ..total
            };
            mix.picks.push(pick);
        }
        mix
    }

    fn best(all: &[Choices], selections: usize, loading: f64, is_forced: bool) -> Self {
        let mixes = (0..selections.max(1)).map(|selection| Self::new(all, selection, loading, is_forced));
        mixes.min_by(|a, b| a.ns(loading).total_cmp(&b.ns(loading))).unwrap_or_default()
    }

    fn ns(&self, loading: f64) -> f64 {
        self.total.ns + loading * self.total.loading_ns
    }

    fn indexed(&self) -> usize {
        self.picks.iter().flatten().count()
    }
}

impl Optimizer {
    pub(super) fn choose(&self, view: &TableView, spec: &ScanSpec, term: &Term, wishes: &Wishes) -> Result<Plan> {
        let segments = view.candidates(spec.predicate.as_ref());
        let is_first = !self.forgone_ns.lock().contains_key(&view.def().id);
        let shares = match segments.first().filter(|_| is_first) {
            Some(&segment) => Shares::Roots(view, view.member(segment)),
            None => Shares::Histograms(view.distribution(false)?),
        };
        self.forgone_ns.lock().entry(view.def().id).or_default();
        let model = Model {
            view,
            spec,
            term,
            tests: spec.predicate.as_ref().map_or(0.0, |it| it.comparisons() as f64),
            store: self.meter.costs(view, wishes.explains),
            share: shares.of(term),
            limit: wishes.limit,
        };
        let selections = selection::candidates(view.def(), term, &|term| shares.of(term));
        let is_scan = wishes.path == AccessPath::Scan;
        let all = self.weigh(&model, segments, &selections, is_scan)?;
        let mix = match wishes.path {
            AccessPath::Scan => Mix::new(&all, usize::MAX, 1.0, false),
            AccessPath::Index => Mix::best(&all, selections.len(), 1.0, true),
            AccessPath::Auto => self.cheapest(view, &all, selections.len()),
        };
        let selection = selections.get(mix.selection).cloned().map(Arc::new);
        let (mut work, mut is_used) = (Vec::new(), mix.indexed() > 0);
        for (&Choices { segment, .. }, pick) in all.iter().zip(&mix.picks) {
            work.push(match pick.zip(selection.as_ref()) {
                Some((cost, selection)) => match selection.only_query().filter(|_| cost.is_covered) {
                    Some(query) => Work::Feed(
                        Box::new(CoveredFeed::new(segment, query.clone(), selection.is_exact)),
                        Some(segment),
                    ),
                    None => Work::Feed(Box::new(PositionsFeed(Some((segment, selection.clone())))), Some(segment)),
                },
                None => Work::Scan(Source::Segment(segment)),
            });
        }
        for layer in 0..view.layer_count() {
            let is_forced = wishes.path == AccessPath::Index;
            let is_rare = |it: &&Arc<Selection>| is_forced || it.share * (SCANNED_VERSIONS as f64) < 1.0;
            let found = selection
                .as_ref()
                .filter(is_rare)
                .map(|it| search_layer(view, layer, it, is_forced))
                .transpose()?
                .flatten();
            is_used |= found.is_some();
            work.extend(found.map_or_else(|| vec![Work::Scan(Source::Layer(layer))], Vec::from));
        }
        let indexes = selection.filter(|_| is_used).map(|selection| selection.indexes()).unwrap_or_default();
        let explanation =
            if wishes.explains { explain(&model, &selections, &all, &mix, is_used)? } else { Explanation::default() };
        Ok(Plan { work, indexes, explanation })
    }

    fn weigh(
        &self,
        model: &Model<'_>,
        mut segments: Vec<usize>,
        selections: &[Selection],
        is_scan: bool,
    ) -> Result<Vec<Choices>> {
        let view = model.view;
        if let Some([Part::Query(query, ..=RARE_SHARE)]) =
            selections.first().filter(|_| !is_scan).map(|first| &first.parts[..])
        {
            let partitions = self.global.partitions(view, query, true)?;
            segments.retain(|&segment| is_among(&partitions, view.member(segment).home()));
        }
        let choices = |segment: usize| {
            let mut weighing = Weighing::new(model, view.member(segment));
            let costs = |weighing: &Weighing<'_>| {
                selections.iter().map(|it| weighing.selection(it)).collect::<Result<Vec<_>>>()
            };
            let first = costs(&weighing)?;
            weighing
                .refine(first.iter().flatten().map(|cost| cost.ns + cost.loading_ns).fold(f64::INFINITY, f64::min))?;
            Ok(Choices {
                segment,
                scan: weighing.scan(),
                selections: if weighing.open_share < 1.0 { costs(&weighing)? } else { first },
            })
        };
        segments.into_iter().map(choices).collect()
    }

    /// An index that is not in memory may lose every time, and so never get there. So it is loaded once the reads that
    /// did without it have lost as much as loading costs, which at worst doubles what either policy would pay.
    fn cheapest(&self, view: &TableView, all: &[Choices], selections: usize) -> Mix {
        let (now, later) = (Mix::best(all, selections, 1.0, false), Mix::best(all, selections, 0.0, false));
        if later.ns(0.0) < now.ns(0.0) {
            let mut forgone = self.forgone_ns.lock();
            let forgone_ns = forgone.entry(view.def().id).or_default();
            if *forgone_ns >= later.ns(1.0) - now.ns(1.0) {
                *forgone_ns = 0.0;
                return later;
            }
            *forgone_ns += now.ns(0.0) - later.ns(0.0);
        }
        now
    }
}

/// The work for a write cache through the live parts of a selection's indexes, unless they have too much of it.
fn search_layer(view: &TableView, layer: usize, selection: &Selection, is_forced: bool) -> Result<Option<[Work; 2]>> {
    let (count, mut versions) = (view.version_count(layer), roaring::RoaringBitmap::new());
    let (most_rows, mut indexed) = (if is_forced { 1 << 14 } else { 64 + count / SCANNED_VERSIONS }, count);
    for query in selection.covering_queries() {
        let Some((rows, left)) = search_cache(view, layer, query, most_new(view, layer, &query.index), most_rows)?
        else {
            return Ok(None);
        };
        versions.extend(
            rows.iter().filter_map(|row| if let RowRef::Version { version, .. } = row { Some(*version) } else { None }),
        );
        indexed = indexed.min(left.start);
    }
    let rows = versions.range(..indexed as u32).map(|version| RowRef::Version { layer, version }).collect();
    Ok((versions.len() <= most_rows as u64).then_some([Work::Rows(rows, false), Work::Versions(layer, indexed..count)]))
}

fn explain(
    model: &Model<'_>,
    selections: &[Selection],
    all: &[Choices],
    chosen: &Mix,
    is_used: bool,
) -> Result<Explanation> {
    let versions = (0..model.view.layer_count()).map(|layer| model.view.version_count(layer) as f64).sum::<f64>();
    let candidate = |path: String, mix: &Mix, is_chosen: bool| {
        let selection = selections.get(mix.selection);
        let (indexes, versions) =
            (selection.map(Selection::indexes).unwrap_or_default(), versions * selection.map_or(1.0, |it| it.share));
        Candidate::new(path, &indexes, mix.total.rows + versions, mix.ns(1.0) + versions * VERSION_NS, is_chosen)
    };
    let mut candidates = vec![candidate("scan".into(), &Mix::new(all, usize::MAX, 1.0, false), !is_used)];
    for (number, selection) in selections.iter().enumerate() {
        let (mix, is_picked) = (Mix::new(all, number, 1.0, true), is_used && number == chosen.selection);
        let path = match &selection.parts[..] {
            [Part::Query(..)] if mix.picks.iter().flatten().any(|cost| cost.is_covered) => "covering index scan".into(),
            [Part::Query(..)] => "index scan".into(),
            [Part::Union(..)] => "index union".into(),
            _ => "index intersection".into(),
        };
        let is_hybrid = is_picked && chosen.indexed() < mix.indexed();
        let hybrid = is_hybrid.then(|| {
            candidate(format!("hybrid: {path} in {} of {} segments", chosen.indexed(), all.len()), chosen, true)
        });
        candidates.extend([candidate(path, &mix, is_picked && !is_hybrid)].into_iter().chain(hybrid));
    }
    let distribution = model.view.distribution(false)?;
    let estimated_rows = (distribution.share(model.term) * distribution.rows as f64).round() as u64;
    Ok(Explanation {
        candidates,
        estimated_rows: estimated_rows.min(model.limit.unwrap_or(u64::MAX)),
        ..Explanation::default()
    })
}
