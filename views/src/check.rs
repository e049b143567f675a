//! Recomputes a view, and compares.

use es2_storage::{ScanSpec, Snapshot};
use es2_txn::Basis;
use es2_types::cell::Cell;
use es2_types::tuple::Decoder;
use es2_types::{Result, err};

use crate::Keeper;
use crate::backlog::Backlog;
use crate::change_table::{ChangeTable, append_measure};
use crate::plan::Plan;
use crate::refresh::{Group, StoredNodes, damaged};
use crate::spill::Sorted;
use crate::values::{Encoded, Root};

/// Fails unless a view has the rows of its query, less what its backlog is yet to do.
pub(crate) fn check(plan: &Plan, snapshot: &Snapshot, keeper: &Keeper) -> Result<()> {
    let (mut table, basis) = (ChangeTable::new(&plan.query, keeper, &|| Ok(())), Basis::of(snapshot));
    if let Some(backlog) = Backlog::read(plan, snapshot, 0, keeper.budget_bytes())? {
        table.sign = -1;
        // The rows that it came from are not known, and it is about to be made anew.
        if !backlog.add_to(&mut table, plan, snapshot)? {
            return Ok(());
        }
        table.sign = 1;
    }
    table.add_all(snapshot)?;
    let (mut expected, mut shown, mut workings) = (table.finish()?, 0, 0);
    while let Some((key, totals)) = expected.next_group()? {
        let stored = plan.stored_group(&basis, &key)?;
        let mut values = |prefix: &[u8], _| {
            let root = stored_root(plan, stored.as_ref(), &key, prefix)?;
            workings += compare_values(
                &root,
                &mut expected,
                &StoredNodes { plan, basis: &basis, prefix, edits: &mut |_| Ok(()) },
            )?;
            Ok(root)
        };
        if plan.group_after(&key, None, totals, &mut values)? != stored {
            let group = plan.def.describe_encoded(&plan.def.key, &key);
            let row = if plan.query.aggregation.is_whole { "its row".into() } else { format!("the row of {group}") };
            return Err(damaged().context(row));
        }
        stored.into_iter().for_each(|group| *if group.is_shown { &mut shown } else { &mut workings } += 1);
    }
    for (def, rows) in [(&plan.def, shown), (&plan.workings, workings)] {
        if snapshot.view(def.id)?.scan(ScanSpec::default())?.count_by_partition()?.iter().sum::<u64>() != rows {
            return Err(err!(Corrupt, "it has a group that its tables have no row for; drop it and create it again"));
        }
    }
    Ok(())
}

/// The root of the values that `prefix` names.
fn stored_root(plan: &Plan, group: Option<&Group>, key: &[u8], prefix: &[u8]) -> Result<Root> {
    let is_named = |&(number, _): &(usize, _)| {
        let mut own = key.to_vec();
        append_measure(number, &mut own);
        own == prefix
    };
    let column =
        plan.query.aggregation.measures.iter().enumerate().find(is_named).and_then(|(_, measure)| measure.values);
    let (Some(group), Some(column)) = (group, column) else { return Ok(Root::default()) };
    let mut input = Decoder(&group.row);
    input.skip(column)?;
    if let Cell::Bytes(root) = input.cell()? { Root::decode(root) } else { Ok(Root::default()) }
}

/// Returns how many nodes the tree has.
fn compare_values(root: &Root, expected: &mut Sorted, nodes: &StoredNodes<'_, '_>) -> Result<u64> {
    let (mut least, mut greatest) = (None, Encoded::new());
    let count = root.walk(nodes, &mut |value, count| {
        let next = expected.next_value(nodes.prefix)?.filter(|next| next.0[..] == *value && next.1 == count as i64);
        greatest = next.ok_or_else(damaged)?.0;
        least.get_or_insert_with(|| greatest.clone());
        Ok(())
    })?;
    let is_whole = expected.next_value(nodes.prefix)?.is_none();
    if is_whole && least.unwrap_or_default() == root.least && greatest == root.greatest {
        Ok(count)
    } else {
        Err(damaged())
    }
}
