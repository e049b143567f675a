//! Changes of a table's definition.

use es2_types::cell::Cell;
use es2_types::coerce::{coerce, is_integer};
use es2_types::expr::rename_column;
use es2_types::{ForeignKey, Index, Key, Partitioning, Result, Type, Value, err, excerpt, names};
use serde::{Deserialize, Serialize};

use crate::partitions::Rule;
use crate::stored::{Initial, StoredColumn, StoredTable, text};
use crate::widening::widens;
use crate::{IndexId, Partitioner, Surroundings, TableDef, UserId, keeps_cells, widen_cell};

/// Changes of a table's definition. They take effect as a whole or not at all, and each sees those before it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Alter {
    steps: Vec<Step>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Step {
    AddColumn {
        name: String,
        ty: Type,
        nullable: bool,
        default: Value,
    },
    DropColumn(String),
    RenameColumn(String, String),
    Widen(String, Type),
    Rename(String),
    AddKey(Vec<String>),
    Group(Vec<Vec<String>>),
    Partition(Partitioning),
    Split(Key),
    AddIndex(Index),
    DropIndex(String),
    /// `None` for the present time.
    SetDefault(String, Option<Value>),
    AllowNull(String),
    AddCheck(String),
    DropCheck(String),
    AddForeignKey(ForeignKey),
    DropForeignKey(String),
    Replicate(bool),
    HandOver(UserId),
}

fn owned(names: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
    names.into_iter().map(|name| name.as_ref().into()).collect()
}

impl Alter {
    /// No change yet.
    pub fn new() -> Self {
        Self::default()
    }

    fn step(mut self, step: Step) -> Self {
        self.steps.push(step);
        self
    }

    /// Adds a column that may hold NULL. The rows that are there, and those that leave it out, have `default`, which
    /// may be [`Value::Null`].
    #[must_use]
    pub fn add_column(self, name: impl Into<String>, ty: Type, default: impl Into<Value>) -> Self {
        self.step(Step::AddColumn { name: name.into(), ty, nullable: true, default: default.into() })
    }

    /// Adds a column that may not hold NULL. If `default` is NULL, the table must be empty.
    #[must_use]
    pub fn add_not_null(self, name: impl Into<String>, ty: Type, default: impl Into<Value>) -> Self {
        self.step(Step::AddColumn { name: name.into(), ty, nullable: false, default: default.into() })
    }

    /// Drops a column that is not part of the key, and the indexes on it and the CHECK constraints that name it.
    /// An index that only includes it is built anew without it.
    #[must_use]
    pub fn drop_column(self, name: impl Into<String>) -> Self {
        self.step(Step::DropColumn(name.into()))
    }

    /// Renames a column, also in CHECK constraints.
    #[must_use]
    pub fn rename_column(self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.step(Step::RenameColumn(from.into(), to.into()))
    }

    /// Gives a column a type that holds every value of the one it has.
    #[must_use]
    pub fn widen_column(self, name: impl Into<String>, ty: Type) -> Self {
        self.step(Step::Widen(name.into(), ty))
    }

    /// Sets the value of a column in later rows that leave it out, which may be [`Value::Null`].
    #[must_use]
    pub fn set_default(self, column: impl Into<String>, value: impl Into<Value>) -> Self {
        self.step(Step::SetDefault(column.into(), Some(value.into())))
    }

    /// Makes that the present time, as [`Schema::default_now`](es2_types::Schema::default_now) does.
    #[must_use]
    pub fn set_default_now(self, column: impl Into<String>) -> Self {
        self.step(Step::SetDefault(column.into(), None))
    }

    /// Lets a column that is not part of the key hold NULL.
    #[must_use]
    pub fn drop_not_null(self, column: impl Into<String>) -> Self {
        self.step(Step::AllowNull(column.into()))
    }

    /// Adds a CHECK constraint. The rows are tested while writes to the table wait.
    #[must_use]
    pub fn add_check(self, condition: impl Into<String>) -> Self {
        self.step(Step::AddCheck(condition.into()))
    }

    /// Drops the CHECK constraint with just this text.
    #[must_use]
    pub fn drop_check(self, condition: impl Into<String>) -> Self {
        self.step(Step::DropCheck(condition.into()))
    }

    /// Records a foreign key. It is not enforced.
    #[must_use]
    pub fn add_foreign_key(self, foreign_key: ForeignKey) -> Self {
        self.step(Step::AddForeignKey(foreign_key))
    }

    /// Drops a foreign key.
    #[must_use]
    pub fn drop_foreign_key(self, name: impl Into<String>) -> Self {
        self.step(Step::DropForeignKey(name.into()))
    }

    /// See [`Schema::replicated`](es2_types::Schema::replicated).
    #[must_use]
    pub fn replicated(self, replicated: bool) -> Self {
        self.step(Step::Replicate(replicated))
    }

    /// Renames the table.
    #[must_use]
    pub fn rename(self, to: impl Into<String>) -> Self {
        self.step(Step::Rename(to.into()))
    }

    /// Gives a key to a table that has none. This rewrites it, and fails if a key is NULL or comes twice.
    #[must_use]
    pub fn add_key(self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.step(Step::AddKey(owned(columns)))
    }

    /// Replaces the column groups, as [`Schema::column_groups`](es2_types::Schema::column_groups) gives them.
    #[must_use]
    pub fn column_groups(self, groups: impl IntoIterator<Item: IntoIterator<Item: AsRef<str>>>) -> Self {
        self.step(Step::Group(groups.into_iter().map(owned).collect()))
    }

    /// Replaces the partitioning. Tables that were collocated with this one stay as they are, and no longer follow it.
    #[must_use]
    pub fn partition_by(self, partitioning: Partitioning) -> Self {
        self.step(Step::Partition(partitioning))
    }

    /// Builds an index, while reads and writes go on. A unique one fails, naming it, if a value is there twice.
    #[must_use]
    pub fn add_index(self, index: Index) -> Self {
        self.step(Step::AddIndex(index))
    }

    /// Drops an index.
    #[must_use]
    pub fn drop_index(self, name: impl Into<String>) -> Self {
        self.step(Step::DropIndex(name.into()))
    }

    /// Splits a range partition so that a new one begins at `bound`, in this table and in those collocated with it.
    #[must_use]
    pub fn split_partition(self, bound: impl Into<Key>) -> Self {
        self.step(Step::Split(bound.into()))
    }
}

/// The change that gives a table another owner.
pub fn handing_over(user: UserId) -> Alter {
    Alter::new().step(Step::HandOver(user))
}

/// The definition that follows `def`.
pub fn altered(def: &TableDef, alter: &Alter, surroundings: &dyn Surroundings) -> Result<TableDef> {
    let suits_a_view = |step: &Step| {
        matches!(
            step,
            Step::AddIndex(_) | Step::DropIndex(_) | Step::Rename(_) | Step::RenameColumn(..) | Step::HandOver(_)
        )
    };
    if def.view.is_some() && !alter.steps.iter().all(suits_a_view) {
        return Err(def.locate(err!(InvalidInput, "only its names and its indexes can change")));
    }
    let next = alter.steps.iter().try_fold(def.clone(), |def, step| step.apply(def, surroundings));
    let mut next = next.map_err(|error| def.locate(error))?;
    let is_layout = |step: &Step| {
        matches!(step, Step::Group(_) | Step::Partition(_) | Step::Split(_) | Step::AddIndex(_) | Step::DropIndex(_))
    };
    next.version += u32::from(!alter.steps.iter().all(is_layout));
    next.revision += 1;
    Ok(next)
}

impl Step {
    fn apply(&self, mut def: TableDef, surroundings: &dyn Surroundings) -> Result<TableDef> {
        let mut stored = StoredTable::from(def.clone());
        let find = |name: &str| names::find("column", name, def.names.iter().map(|name| &**name));
        match self {
            Self::AddColumn { name, ty, nullable, default } => {
                let default = coerce(default.clone(), *ty);
                let default =
                    default.map_err(|it| it.context(format_args!("the default of column {}", excerpt(name))))?;
                stored.last_column_id += 1;
                let (id, name, ty) = (stored.last_column_id, name.clone(), ty.to_string());
                let (nullable, default) = (*nullable, text(&default));
                stored.columns.push(StoredColumn {
                    id,
                    name,
                    ty,
                    nullable,
                    default,
                    default_now: false,
                    initial: None,
                });
            }
            Self::DropColumn(name) => drop_column(&def, &mut stored, find(name)?, surroundings)?,
            Self::RenameColumn(from, to) => rename(&def, &mut stored, find(from)?, to)?,
            Self::Widen(name, ty) => widen(&def, &mut stored, find(name)?, *ty, surroundings)?,
            Self::AddIndex(index) => return def.add_index(IndexId(surroundings.new_id()), index).map(|()| def),
            Self::DropIndex(name) => {
                let id = def.index(name)?.id;
                stored.indexes.retain(|index| index.id != id);
            }
            Self::SetDefault(name, value) => {
                let (index, place) = (find(name)?, format!("the default of column {}", excerpt(name)));
                let default = coerce(value.clone().into(), def.types[index]).map_err(|it| it.context(place))?;
                let column = &mut stored.columns[index];
                (column.default, column.default_now) = (text(&default), value.is_none());
                column.initial = Some(Initial { value: text(&def.initial[index]) });
            }
            Self::AllowNull(name) if def.key.contains(&find(name)?) => {
                return Err(err!(InvalidInput, "column {} is part of the key, and so cannot be NULL", excerpt(name)));
            }
            Self::AllowNull(name) => stored.columns[find(name)?].nullable = true,
            Self::AddCheck(condition) => {
                stored.checks.push(condition.clone());
                return TableDef::try_from(stored);
            }
            Self::DropCheck(condition) => {
                let index = stored.checks.iter().position(|check| check == condition);
                stored.checks.remove(index.ok_or_else(|| err!(NotFound, "it has no CHECK {}", excerpt(condition)))?);
                return TableDef::try_from(stored);
            }
            Self::AddForeignKey(key) => stored.foreign_keys.push(key.into()),
            Self::DropForeignKey(name) => {
                let index = names::find("foreign key", name, stored.foreign_keys.iter().map(|key| &*key.name))?;
                stored.foreign_keys.remove(index);
            }
            Self::HandOver(user) => stored.owner = Some(*user),
            Self::Replicate(replicated) => stored.replicated = *replicated,
            Self::Rename(name) => stored.name = name.clone(),
            Self::AddKey(_) if !def.has_hidden_key() => return Err(err!(InvalidInput, "it has a key already")),
            Self::AddKey(columns) if columns.is_empty() => return Err(err!(InvalidInput, "a key needs a column")),
            Self::AddKey(columns) => stored.key = columns.clone(),
            Self::Group(groups) => stored.groups = groups.clone(),
            Self::Partition(partitioning) => return def.partition(partitioning, surroundings).map(|()| def),
            Self::Split(bound) => {
                let partitioner = def.partitioner.as_ref().filter(|it| it.is_by_range());
                let partitioner = partitioner.ok_or_else(|| err!(InvalidInput, "it is not partitioned by range"))?;
                return def.with_bound(Partitioner::encode_bound(&def, &partitioner.columns, bound)?).map(
                    |mut next| {
                        next.revision = def.revision;
                        next
                    },
                );
            }
        }
        let next = TableDef::try_from(stored)?;
        // A new name could draw an unquoted one away from a column that differs from it only in letter case.
        let mut before = def.checked_fields();
        before.retain(|fields| fields.iter().all(|field| next.field_ids.contains(field)));
        if before != next.checked_fields() {
            return Err(err!(
                InvalidInput,
                "a CHECK constraint would come to mean another column; choose another name"
            ));
        }
        Ok(next)
    }
}

fn drop_column(def: &TableDef, stored: &mut StoredTable, column: usize, surroundings: &dyn Surroundings) -> Result<()> {
    let name = &*def.names[column];
    if def.key.contains(&column) {
        return Err(err!(InvalidInput, "column {} is part of the key, and so cannot be dropped", excerpt(name)));
    }
    stored.columns.remove(column);
    stored.foreign_keys.retain(|key| key.columns.iter().all(|own| own != name));
    stored.groups.iter_mut().for_each(|group| group.retain(|own| own != name));
    stored.indexes.retain(|index| index.columns.iter().all(|own| own != name));
    for index in stored.indexes.iter_mut().filter(|index| index.included.iter().any(|own| own == name)) {
        index.included.retain(|own| own != name);
        index.id = IndexId(surroundings.new_id());
    }
    let mut checked = def.checked_fields().into_iter();
    stored.checks.retain(|_| checked.next().is_some_and(|fields| !fields.contains(&def.field_ids[column])));
    Ok(())
}

fn rename(def: &TableDef, stored: &mut StoredTable, column: usize, to: &str) -> Result<()> {
    names::validate("column", to)?;
    let partitioned = stored.partitioning.iter_mut().flat_map(|partitioning| &mut partitioning.columns);
    let named = stored.key.iter_mut().chain(stored.groups.iter_mut().flatten()).chain(partitioned);
    let named =
        named.chain(stored.indexes.iter_mut().flat_map(|index| index.columns.iter_mut().chain(&mut index.included)));
    let named = named.chain(stored.foreign_keys.iter_mut().flat_map(|key| &mut key.columns));
    named.filter(|name| ***name == *def.names[column]).for_each(|name| *name = to.into());
    stored.columns[column].name = to.into();
    let is_meant = |name: &str| names::position(name, def.names.iter().map(|name| &**name)) == Some(column);
    stored.checks.iter_mut().try_for_each(|check| rename_column(check, is_meant, to).map(|renamed| *check = renamed))
}

fn widen(
    def: &TableDef,
    stored: &mut StoredTable,
    column: usize,
    to: Type,
    surroundings: &dyn Surroundings,
) -> Result<()> {
    let (name, from) = (excerpt(&def.names[column]), def.types[column]);
    if !widens(from, to) {
        return Err(err!(InvalidInput, "column {name} cannot become {to}, which does not hold every {from}"));
    }
    if def.key.contains(&column) && !keeps_cells(from, to) {
        let rule = "within its kind: an integer, a float, or a DECIMAL of the same scale";
        return Err(err!(InvalidInput, "column {name} is part of the key, and so widens only {rule}"));
    }
    for (index, stored) in def.indexes.iter().zip(&mut stored.indexes) {
        let has_column = index.columns.contains(&column) || index.covered.contains(&column);
        if has_column && from != to && !(is_integer(from) && is_integer(to)) {
            stored.id = IndexId(surroundings.new_id());
        }
    }
    stored.columns[column].ty = to.to_string();
    let widened = |value: &Value| text(&widen_cell(Cell::of(value), from, to).to_value(to));
    stored.columns[column].default = widened(&def.defaults[column]);
    stored.columns[column].initial = Some(Initial { value: widened(&def.initial[column]) });
    Ok(())
}

impl TableDef {
    /// The next revision, in which a range partition begins at `bound`.
    pub fn with_bound(&self, bound: Vec<u8>) -> Result<Self> {
        self.with_rule(Rule::Range([self.bounds(), &[bound]].concat()))
    }

    /// The next revision, with the bounds of `other` too, if that is a collocated table that has any more.
    pub fn following(&self, other: &Self) -> Result<Option<Self>> {
        let is_collocated =
            self.partitioner.as_ref().zip(other.partitioner.as_ref()).is_some_and(|(a, b)| a.family == b.family);
        let has_more = is_collocated && other.bounds().iter().any(|bound| self.bounds().binary_search(bound).is_err());
        has_more.then(|| self.with_rule(Rule::Range([self.bounds(), other.bounds()].concat()))).transpose()
    }

    fn bounds(&self) -> &[Vec<u8>] {
        if let Some(Rule::Range(bounds)) = self.partitioner.as_ref().map(|it| &it.rule) { bounds } else { &[] }
    }

    fn with_rule(&self, rule: Rule) -> Result<Self> {
        let partitioner =
            self.partitioner.as_ref().map(|it| Partitioner::new(self, it.columns.clone(), rule, it.family));
        let mut next = Self { revision: self.revision + 1, ..self.clone() };
        next.set_partitioner(partitioner.transpose()?).map(|()| next)
    }
}
