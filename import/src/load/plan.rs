//! The table that a layout and a type for each field make.

use std::sync::Arc;

use es2_catalog::{Alter, TableDef};
use es2_storage::Store;
use es2_types::expr::Predicate;
use es2_types::{Result, Schema, err, excerpt};

use super::layout::{Choice, Layout};
use crate::template::Shaped;
use crate::{ImportMode, Request};

pub(crate) struct Plan {
    pub def: Arc<TableDef>,
    pub(super) choices: Vec<Choice>,
    /// For each stored column, the field that fills it.
    pub(super) sources: Vec<Option<usize>>,
    /// With the fields that it tests.
    pub(super) filter: Option<(Predicate, Vec<usize>)>,
    pub(super) notices: Vec<String>,
}

impl Layout<'_> {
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

    fn define(&self, store: &Store, choices: &[Choice], notices: &mut Vec<String>) -> Result<Arc<TableDef>> {
        let Request { partitioning, groups, indexes, .. } = self.request;
        let shaped = self.order.iter().filter(|&&index| !choices[index].is_dropped).map(|&index| {
            let (field, Choice { ty, has_nulls, .. }) = (&self.fields[index], choices[index]);
            Shaped { former: &field.former, name: &field.name, ty, has_nulls }
        });
        let schema = self.template.reshape(&shaped.collect::<Vec<_>>(), &self.key(), notices);
        let schema =
            partitioning.iter().cloned().fold(groups.iter().fold(schema, Schema::column_groups), Schema::partition_by);
        store.define_as(&self.request.rights, &self.table, &indexes.iter().cloned().fold(schema, Schema::index))
    }

    pub(super) fn plan(&self, store: &Store, choices: &[Choice]) -> Result<Plan> {
        let (in_source, mut notices) = (|error| self.in_source(error), Vec::new());
        let def = match &self.existing {
            Some(def) => self.check_layout(store, def).map(|()| def.clone())?,
            None => self.define(store, choices, &mut notices).map_err(in_source)?,
        };
        if self.request.mode == ImportMode::Upsert && def.has_hidden_key() {
            return Err(err!(
                InvalidInput,
                "table {} has no key, so there is nothing to upsert by",
                excerpt(&def.name)
            ));
        }
        let mut sources = vec![None; def.types.len()];
        for index in self.order.iter().copied().filter(|&index| !choices[index].is_dropped) {
            let name = &self.fields[index].name;
            if sources[def.column(name).map_err(in_source)?].replace(index).is_some() {
                return Err(in_source(err!(InvalidInput, "the column {} comes twice", excerpt(name))));
            }
        }
        let is_filled = |&column: &usize| {
            sources[column].is_some()
                || def.stored.field(column).is_nullable()
                || !def.default_of(column).is_null()
                || def.generates_keys() && def.key == [column]
                // A source with no column has no row.
                || self.fields.is_empty()
        };
        if let Some(column) = (0..sources.len()).find(|column| !is_filled(column)) {
            return Err(in_source(def.null_violation(column)));
        }
        let filter = self.bind_filter(choices).map_err(in_source)?;
        Ok(Plan { def, choices: choices.to_vec(), sources, filter, notices })
    }

    /// A field that was renamed answers to both its names.
    pub(super) fn bind_filter(&self, choices: &[Choice]) -> Result<Option<(Predicate, Vec<usize>)>> {
        let Some(filter) = &self.request.filter else { return Ok(None) };
        let formers = self.fields.iter().map(|field| &*field.former).enumerate();
        let formers = formers.filter(|(index, former)| {
            self.fields[*index].name != *former && self.field_names().all(|it| it != *former)
        });
        let known: Vec<_> = self.field_names().enumerate().chain(formers).collect();
        let schema = known.iter().fold(Schema::new(), |schema, (index, name)| schema.column(*name, choices[*index].ty));
        let predicate = Predicate::bind(filter, schema.columns())?;
        let tested = predicate.columns().iter().map(|&column| known[column].0).collect();
        Ok(Some((predicate, tested)))
    }
}
