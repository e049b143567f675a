//! A read of a table that other nodes have. Each owner's optimizer plans its own part.

use std::sync::Arc;

use arrow::array::{Array, AsArray, BinaryArray};
use arrow::compute::interleave;
use es2_cluster::{Assignment, Feed};
use es2_storage::cluster::{Job, Part};
use es2_storage::{Cursor, Rows, ScanSpec, Sieve, TableView};
use es2_types::key::Keys;
use es2_types::{Result, err};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{AccessPath, Explanation, Optimizer, Order, Wishes};
use crate::OrderRequest;

/// The name of [`Optimizer::serve`].
pub(crate) const PLANNED_SCAN: &str = "planned scan";

#[derive(Serialize, Deserialize)]
struct Asked {
    path: AccessPath,
    limit: Option<u64>,
    order: Option<OrderRequest>,
    /// The answer is then the plan, and no row.
    explains: bool,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    // Nothing here is without a form in MessagePack.
    rmp_serde::to_vec_named(value).unwrap_or_default()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| err!(Unavailable, "another node's message cannot be read: {error}"))
}

pub(super) fn open(view: TableView, spec: ScanSpec, wishes: &Wishes) -> Result<(Cursor, Explanation)> {
    let ask = |spec: ScanSpec, explains| {
        let asked = Asked { path: wishes.path, limit: wishes.limit, order: wishes.asked_order.clone(), explains };
        view.ask_owners(Job { worker: PLANNED_SCAN, spec, argument: encode(&asked) })
    };
    let explanation = if wishes.explains { explain(ask(spec.clone(), true)?)? } else { Explanation::default() };
    let Some(order) = wishes.order.clone() else {
        let parts = ask(spec.clone(), false)?;
        return Ok((view.scan_parts(spec, parts), explanation));
    };
    // A part of several partitions may come from several owners, and would then be in no one order.
    let columns = spec.columns.iter().chain(order.columns()).copied().collect();
    let parts = ask(ScanSpec { columns, ..spec.clone() }, false)?;
    let parts = parts.iter().map(|part| part.by_partition()).collect::<Result<Vec<_>>>()?;
    let inputs = parts.into_iter().flatten().map(|(partition, part)| Input { partition, part, head: None }).collect();
    let merge = Merge { order, given: spec.columns.len(), inputs: parking_lot::Mutex::new(inputs) };
    Ok((view.scan_parts(spec, vec![Box::new(merge)]), explanation))
}

/// The plan of the owner that expects the most rows, with the rows that all expect.
fn explain(parts: Vec<Box<dyn Part>>) -> Result<Explanation> {
    let mut all = Vec::<Explanation>::new();
    for mut part in parts {
        while let Some((_, columns)) = part.next_rows()? {
            all.push(decode(columns[0].as_binary::<i32>().value(0))?);
        }
    }
    let estimated_rows = all.iter().map(|plan| plan.estimated_rows).sum();
    Ok(Explanation { estimated_rows, ..all.into_iter().max_by_key(|plan| plan.estimated_rows).unwrap_or_default() })
}

impl Optimizer {
    /// Reads an owner's part.
    pub(crate) fn serve(&self, Assignment { view, spec, sieves, argument, .. }: Assignment) -> Result<Feed> {
        let Asked { path, limit, order, explains } = decode(&argument)?;
        let order = order.map(|order| Order::bind(view.def(), &order)).transpose()?;
        let (cursor, plan) = self.open_as(view, spec, &Wishes { path, limit, order, asked_order: None, explains })?;
        if explains {
            let mut plan = Some(BinaryArray::from_iter_values([encode(&plan)]));
            return Ok(Box::new(move || Ok(plan.take().map(|plan| (1, vec![Arc::new(plan) as _])))));
        }
        let (mut cursor, mut left) = (sieves.into_iter().fold(cursor, Cursor::for_query), limit.unwrap_or(u64::MAX));
        Ok(Box::new(move || {
            let Some((count, columns)) = (left > 0).then(|| cursor.next_rows()).transpose()?.flatten() else {
                return Ok(None);
            };
            let count = left.min(count as u64) as usize;
            left -= count as u64;
            Ok(Some((count, columns.iter().map(|column| column.slice(0, count)).collect())))
        }))
    }
}

/// One partition's rows, with the order's columns after those that are wanted.
struct Input {
    partition: usize,
    part: Box<dyn Part>,
    /// Its present batch, what that sorts by, and how many of its rows are taken.
    head: Option<(Rows, Keys, usize)>,
}

/// Inputs that are each in an order, as one.
struct Merge {
    order: Order,
    given: usize,
    inputs: parking_lot::Mutex<Vec<Input>>,
}

impl Part for Merge {
    fn next_rows(&mut self) -> Result<Option<Rows>> {
        let (inputs, given) = (self.inputs.get_mut(), self.given);
        for input in inputs.iter_mut().filter(|input| input.head.as_ref().is_none_or(|head| head.2 == head.0.0)) {
            let ranked = |rows: Rows| {
                let mut keys = Keys::from_columns(&rows.1[given..])?;
                if let Order::Nearest(nearest) = &self.order {
                    keys =
                        keys.iter().fold(Keys::default(), |mut ranks, key| (ranks.push(&nearest.rank(key)), ranks).1);
                }
                Ok((rows, keys, 0))
            };
            input.head = input.part.next_rows()?.map(ranked).transpose().map_err(|error: es2_types::Error| error)?;
        }
        inputs.retain(|input| input.head.is_some());
        let mut heads: Vec<_> = inputs.iter_mut().filter_map(|input| input.head.as_mut()).collect();
        let (is_descending, mut taken) = (matches!(self.order, Order::Index { is_descending: true, .. }), Vec::new());
        // Until a batch is used up, since the next of that input may come before any other.
        while heads.iter().all(|head| head.2 < head.0.0) {
            let (all, key) = (0..heads.len(), |&at: &usize| heads[at].1.get(heads[at].2));
            let Some(first) = (if is_descending { all.max_by_key(key) } else { all.min_by_key(key) }) else {
                return Ok(None);
            };
            taken.push((first, heads[first].2));
            heads[first].2 += 1;
        }
        let column =
            |at: usize| Ok(interleave(&heads.iter().map(|it| &*it.0.1[at]).collect::<Vec<&dyn Array>>(), &taken)?);
        Ok(Some((taken.len(), (0..given).map(column).collect::<Result<_>>()?)))
    }

    fn for_query(&mut self, sieves: &[Sieve]) {
        self.inputs.get_mut().iter_mut().for_each(|input| input.part.for_query(sieves));
    }

    fn by_partition(&self) -> Result<Vec<(usize, Box<dyn Part>)>> {
        let alone = |input: Input| {
            let (partition, order, given) = (input.partition, self.order.clone(), self.given);
            (partition, Box::new(Self { order, given, inputs: vec![input].into() }) as _)
        };
        Ok(self.inputs.lock().drain(..).map(alone).collect())
    }
}
