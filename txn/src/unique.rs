//! What a commit owes to indexes: values that fit, and in unique ones values that no other row has.
//!
//! Uniqueness is of the commit's outcome, so its rows may swap their values. It is tested while the log is held, against
//! the table's present indexes, whatever the transaction began with.

use es2_catalog::{TableDef, TableId};
use es2_index::{holders, holders_of_all};
use es2_storage::{KeyBytes, Snapshot, Tuple, Write};
use es2_types::{Result, limits};
use foldhash::{HashMap, HashSet};

use crate::Action;
use crate::pending::Pending;

/// No row of up to this size has a value that is too large for an index.
const SMALL_ROW_BYTES: usize = limits::KEY_BYTES / 4;

fn has_unique(def: &TableDef) -> bool {
    def.indexes.iter().any(|index| index.is_unique)
}

/// Whether an action may give a row a new value in a unique index.
pub(crate) fn may_claim(def: &TableDef, action: &Action) -> bool {
    let mut unique = def.indexes.iter().filter(|index| index.is_unique);
    match action {
        Action::Put(_) | Action::Insert(_) => has_unique(def),
        Action::Update(update) => unique.any(|index| update.sets_any(&index.columns.iter().copied().collect())),
        _ => false,
    }
}

/// Looks a row's values up, so that the caches have what [`check`] will need.
pub(crate) fn warm_up(snapshot: &Snapshot, table: TableId, row: &Tuple) -> Result<()> {
    let (view, mut value) = (snapshot.view(table)?, Vec::new());
    for index in view.def().indexes.iter().filter(|index| index.is_unique) {
        if !index.value_of(row, &mut value)? {
            holders(&view, index, &value)?;
        }
    }
    Ok(())
}

/// Fails if an index refuses what `writes` leave, laid over `pending` and that over `snapshot`.
pub(crate) fn check(snapshot: &Snapshot, pending: &Pending, writes: &[Write]) -> Result<()> {
    let (mut value, mut tables) = (Vec::new(), Vec::new());
    for writes in writes.chunk_by(|a, b| a.table == b.table) {
        let def = &snapshot.table(writes[0].table)?.def;
        for row in writes.iter().flat_map(|write| &write.row).filter(|row| row.len() > SMALL_ROW_BYTES) {
            for index in &def.indexes {
                index
                    .value_of(row, &mut value)
                    .and_then(|_| index.check_size(&value))
                    .map_err(|error| def.locate(error))?;
            }
        }
        if has_unique(def) && !tables.contains(&def.id) {
            tables.push(def.id);
        }
    }
    tables.into_iter().try_for_each(|table| check_unique(snapshot, table, pending, writes))
}

fn check_unique(snapshot: &Snapshot, table: TableId, pending: &Pending, writes: &[Write]) -> Result<()> {
    let own: HashMap<&KeyBytes, _> =
        writes.iter().filter(|it| it.table == table).map(|it| (&it.key, it.row.as_ref())).collect();
    let (view, mut value, mut former) = (snapshot.view(table)?, Vec::new(), Vec::new());
    for index in view.def().indexes.iter().filter(|index| index.is_unique) {
        let (mut claimed, mut elsewhere) = (HashSet::default(), Vec::new());
        for (key, row) in own.iter().filter_map(|(&key, &row)| Some((key, row?))) {
            if index.value_of(row, &mut value)? {
                continue;
            }
            let stays = |key: KeyBytes| !own.contains_key(&key) && pending.get(table, &key).is_none();
            // A row that had the value is the only one that has it.
            let before = match pending.get(table, key) {
                Some(before) => before.clone(),
                None => snapshot.lookup(table, key, Some(&index.columns), false)?.found(),
            };
            let is_kept = before.map(|row| index.value_of(&row, &mut former)).transpose()?.is_some() && former == value;
            // Other nodes are asked for all values at once.
            elsewhere.extend((!is_kept && view.is_distributed()).then(|| value.clone()));
            if !is_kept && !view.is_distributed() && holders(&view, index, &value)?.into_iter().any(stays)
                || !claimed.insert(value.clone())
            {
                return Err(index.duplicate(view.def(), &value));
            }
        }
        if let Some((value, _)) = holders_of_all(&view, index, &elsewhere)?.iter().find(|it| !own.contains_key(&it.1)) {
            return Err(index.duplicate(view.def(), &elsewhere[*value]));
        }
        let others = pending.of(table).filter(|(key, _)| !claimed.is_empty() && !own.contains_key(key));
        for row in others.filter_map(|(_, row)| row.as_ref()) {
            if !index.value_of(row, &mut value)? && claimed.contains(&value) {
                return Err(index.duplicate(view.def(), &value));
            }
        }
    }
    Ok(())
}
