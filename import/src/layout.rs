//! Which cell of which file goes to which column.

use std::sync::Arc;

use es2_catalog::{Alter, TableDef};
use es2_storage::Store;
use es2_types::expr::Predicate;
use es2_types::{Error, Result, Schema, Type, err, excerpt, names};

use crate::Request;
use crate::csv::CsvFile;
use crate::infer::Profile;

/// A column that the files have.
pub(crate) struct Field {
    pub name: String,
    /// No header names it. A delimiter at the end of each line makes one, so it is dropped if it stays empty.
    is_unnamed: bool,
    /// It is to be imported, and not only tested by the filter or ignored.
    is_chosen: bool,
    /// Its type in the table that exists; `None` if the type is to be inferred.
    pub declared: Option<Type>,
    /// For each file, the index of its cell.
    pub cells: Vec<usize>,
}

/// The files of one table.
pub(crate) struct Layout<'a> {
    pub request: &'a Request,
    pub files: Vec<CsvFile>,
    pub fields: Vec<Field>,
    pub table: String,
    pub existing: Option<Arc<TableDef>>,
    /// The fields to import, in the order of a new table's columns.
    order: Vec<usize>,
}

/// A layout with a type for each field.
pub(crate) struct Plan {
    pub def: Arc<TableDef>,
    pub types: Vec<Type>,
    /// For each stored column, the field that fills it.
    pub sources: Vec<Option<usize>>,
    /// Its columns are fields.
    pub filter: Option<Predicate>,
}

impl<'a> Layout<'a> {
    pub fn new(
        request: &'a Request,
        table: String,
        existing: Option<Arc<TableDef>>,
        mut files: Vec<CsvFile>,
    ) -> Result<Self> {
        let mut fields: Vec<Field> = Vec::new();
        for index in 0..files.len() {
            let own = name_cells(&mut files[index], existing.as_deref())?;
            if index == 0 {
                let field = |(name, is_unnamed): &(String, bool)| Field {
                    name: name.clone(),
                    is_unnamed: *is_unnamed,
                    is_chosen: false,
                    declared: None,
                    cells: Vec::new(),
                };
                fields = own.iter().map(field).collect();
            }
            let differs = |name: &str| {
                let (first, other) = (&files[0].source.name, &files[index].source.name);
                err!(
                    InvalidInput,
                    "only one of {first} and {other} has the column {}; import them one at a time",
                    excerpt(name)
                )
            };
            for (cell, (name, _)) in own.iter().enumerate() {
                let field =
                    names::position(name, fields.iter().map(|field| &*field.name)).ok_or_else(|| differs(name))?;
                fields[field].cells.push(cell);
            }
            if let Some(field) = fields.iter().find(|field| field.cells.len() != index + 1) {
                return Err(differs(&field.name));
            }
        }
        let in_file = |error: Error| error.context(files.first().map_or("", |file| &file.source.name));
        let chosen =
            request.columns.iter().map(|name| names::find("column", name, fields.iter().map(|field| &*field.name)));
        let mut order = chosen.collect::<Result<Vec<_>>>().map_err(in_file)?;
        if order.is_empty() {
            order.extend(0..fields.len());
        }
        for &index in &order {
            if std::mem::replace(&mut fields[index].is_chosen, true) {
                return Err(err!(InvalidInput, "--columns names {} twice", excerpt(&fields[index].name)));
            }
        }
        let is_left_out = |name: &&String| {
            names::position(name, fields.iter().map(|it| &*it.name)).is_some_and(|it| !fields[it].is_chosen)
        };
        if let Some(name) = request.key.iter().find(is_left_out) {
            return Err(err!(InvalidInput, "the key's column {} must be among --columns", excerpt(name)));
        }
        if let Some(def) = &existing {
            for field in &mut fields {
                match def.column(&field.name) {
                    Ok(column) => field.declared = Some(def.types[column]),
                    Err(error) if field.is_chosen && !field.is_unnamed => {
                        return Err(in_file(err!(NotFound, "{error} (--columns leaves it out)")));
                    }
                    Err(_) => {}
                }
            }
            let key = request.key.iter().map(|name| def.column(name)).collect::<Result<Vec<_>>>()?;
            if !key.is_empty() && key != def.key {
                let own = if def.has_hidden_key() {
                    "no key".into()
                } else {
                    format!("the key {}", def.schema.key_columns().join(","))
                };
                return Err(def.locate(err!(
                    InvalidInput,
                    "it exists with {}; leave out --key, or name a new table",
                    own.escape_debug()
                )));
            }
        }
        Ok(Self { request, files, fields, table, existing, order })
    }

    /// The fields whose types must be inferred.
    pub fn inferred(&self) -> impl Iterator<Item = usize> {
        let is_inferred =
            |field: &Field| field.declared.is_none() && (field.is_chosen || self.request.filter.is_some());
        (0..self.fields.len()).filter(move |&index| is_inferred(&self.fields[index]))
    }

    /// Each field's type, or `None` for one that is dropped.
    pub fn decide(&self, profiles: &[Profile]) -> Vec<Option<Type>> {
        let decide = |(field, profile): (&Field, &Profile)| {
            field.declared.or_else(|| (!field.is_unnamed || !profile.is_blank()).then(|| profile.decide()))
        };
        self.fields.iter().zip(profiles).map(decide).collect()
    }

    /// Adds to an error about text why columns became text.
    pub fn with_reasons(&self, error: Error, profiles: &[Profile]) -> Error {
        let reason = |field: usize| {
            Some(format!("; {} is TEXT because {}", excerpt(&self.fields[field].name), profiles[field].why_text()?))
        };
        let reasons = self.inferred().filter(|_| error.to_string().contains("type TEXT")).filter_map(reason);
        Error::new(error.kind(), format!("{error}{}", reasons.take(5).collect::<String>()))
    }

    /// Fails if the table, which exists, has another layout than the one asked for. Its bounds may have moved.
    fn check_layout(&self, store: &Store, def: &TableDef) -> Result<()> {
        let Request { partitioning, groups, indexes, .. } = self.request;
        for index in indexes {
            let columns = index.columns().iter().map(|name| def.column(name)).collect::<Result<Vec<_>>>()?;
            let included = index.included().iter().map(|name| def.column(name)).collect::<Result<Vec<_>>>()?;
            let mut alike = def.indexes.iter().filter(|own| own.kind == index.kind() && own.columns == columns);
            if !alike
                .any(|own| (own.is_unique || !index.is_unique()) && included.iter().all(|it| own.covered.contains(it)))
            {
                let wanted = format!("{}:{}", index.kind(), index.columns().join(","));
                return Err(def.locate(err!(
                    InvalidInput,
                    "it exists without the index {}; leave that out, or add it with alter",
                    excerpt(&wanted)
                )));
            }
        }
        let alter = groups.iter().fold(Alter::new(), Alter::column_groups);
        let wanted = store.preview(def, &partitioning.iter().cloned().fold(alter, Alter::partition_by))?;
        let partitioners = def.partitioner.as_ref().zip(wanted.partitioner.as_ref());
        let is_alike =
            partitioners.map_or(def.schema.partitioning() == wanted.schema.partitioning(), |(a, b)| a.has_places_of(b));
        if is_alike && def.groups.columns == wanted.groups.columns {
            return Ok(());
        }
        Err(def.locate(err!(
            InvalidInput,
            "it exists with other partitions or column groups; leave them out, or alter it"
        )))
    }

    pub fn plan(&self, store: &Store, decided: &[Option<Type>]) -> Result<Plan> {
        let types: Vec<_> = decided.iter().map(|ty| ty.unwrap_or(Type::Text)).collect();
        let schema_of = |fields: &mut dyn Iterator<Item = usize>| {
            fields.fold(Schema::new(), |schema, index| schema.column(&self.fields[index].name, types[index]))
        };
        let in_file = |error: Error| error.context(self.files.first().map_or("", |file| &file.source.name));
        let imported = || self.order.iter().copied().filter(|&index| decided[index].is_some());
        let def = match &self.existing {
            Some(def) => def.clone(),
            None => {
                let Request { key, partitioning, groups, indexes, .. } = self.request;
                let schema = schema_of(&mut imported()).key(key).column_groups(groups.iter().flatten());
                let schema = indexes.iter().cloned().fold(schema, Schema::index);
                store
                    .define(&self.table, &schema.partition_by(partitioning.clone().unwrap_or_default()))
                    .map_err(in_file)?
            }
        };
        if self.existing.is_some() {
            self.check_layout(store, &def)?;
        }
        let mut sources = vec![None; def.types.len()];
        for index in imported() {
            if sources[def.column(&self.fields[index].name).map_err(in_file)?].replace(index).is_some() {
                return Err(in_file(err!(
                    InvalidInput,
                    "the column {} comes twice",
                    excerpt(&self.fields[index].name)
                )));
            }
        }
        let is_filled = |&column: &usize| {
            sources[column].is_some()
                || def.stored.field(column).is_nullable()
                || !def.default_of(column).is_null()
                || def.generates_keys() && def.key == [column]
        };
        if let Some(column) = (0..sources.len()).find(|column| !is_filled(column)) {
            return Err(in_file(def.null_violation(column)));
        }
        let all = schema_of(&mut (0..self.fields.len()));
        let filter = self.request.filter.as_ref().map(|filter| Predicate::bind(filter, all.columns()));
        Ok(Plan { filter: filter.transpose().map_err(in_file)?, def, types, sources })
    }
}

/// A name for each cell of a file's rows, and whether the header lacks it.
fn name_cells(file: &mut CsvFile, existing: Option<&TableDef>) -> Result<Vec<(String, bool)>> {
    if let Some(def) = existing.filter(|_| !file.has_header) {
        if file.names.len() > def.names.len() {
            let (name, cells) = (&file.source.name, file.names.len());
            return Err(def.locate(err!(
                InvalidInput,
                "it has {} columns, and the rows of {name} have {cells}",
                def.names.len()
            )));
        }
        file.names.iter_mut().zip(def.names.iter()).for_each(|(name, own)| *name = own.to_string());
    }
    let mut seen = std::collections::HashSet::new();
    let name = |(index, name): (usize, &String)| {
        let own = if name.is_empty() { format!("column{}", index + 1) } else { name.clone() };
        if !seen.insert(own.clone()) {
            return Err(err!(
                InvalidInput,
                "{}: two columns are named {}; rename one",
                file.source.name,
                excerpt(&own)
            ));
        }
        Ok((own, name.is_empty() && file.has_header))
    };
    file.names.iter().enumerate().map(name).collect()
}
