//! Which cell of which source goes to which field.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use es2_catalog::TableDef;
use es2_types::coerce::{is_float, is_integer, is_number};
use es2_types::number::MAX_DIGITS;
use es2_types::{Error, Result, Type, err, excerpt, limits, names};

use super::habits::{Habits, Marks, Reading};
use super::infer::Profile;
use crate::Request;
use crate::block::{Adaptor, Head, Manner};
use crate::template::Template;

/// A column that the sources have.
pub(super) struct Field {
    pub name: String,
    /// Its name before it was renamed.
    pub former: String,
    /// No header names it. A delimiter at the end of each line makes one, so it is dropped if it stays empty.
    is_unnamed: bool,
    /// It is to be imported, and not only tested by the filter or ignored.
    is_chosen: bool,
    /// Its type in the table that exists, or as the user or its source gives it; `None` if it is to be inferred.
    pub declared: Option<Type>,
    /// The type for a value that its source's type does not hold.
    pub fallback: Option<Type>,
    /// It belongs to a new table that is to keep NULL out of it.
    pub is_required: bool,
    pub is_key: bool,
    /// A source gives it as text.
    has_text: bool,
    /// For each source, the index of its cell.
    pub cells: Vec<Option<usize>>,
}

/// What a field becomes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Choice {
    pub ty: Type,
    pub reading: Reading,
    /// It loses NOT NULL.
    pub has_nulls: bool,
    pub is_dropped: bool,
}

/// The sources of one table.
pub(crate) struct Layout<'a> {
    pub(super) request: &'a Request,
    pub(super) sources: Vec<Box<dyn Adaptor + 'a>>,
    pub(super) fields: Vec<Field>,
    pub table: String,
    pub existing: Option<Arc<TableDef>>,
    pub(super) template: Template,
    /// The fields to import, in the order of a new table's columns.
    pub(super) order: Vec<usize>,
    /// The request's renamings and types that are about one of its columns.
    pub used: Vec<&'a str>,
}

impl<'a> Layout<'a> {
    pub fn new(
        request: &'a Request,
        table: String,
        existing: Option<Arc<TableDef>>,
        sources: Vec<Box<dyn Adaptor + 'a>>,
    ) -> Result<Self> {
        Habits::check(&request.csv)?;
        let template = sources.iter().find_map(|source| source.head().template.clone()).unwrap_or_default();
        let last_keys = sources.iter().filter_map(|source| Some(source.head().template.as_ref()?.last_key));
        let template = Template { last_key: last_keys.max().unwrap_or(0), ..template };
        let fields = fields(&sources, existing.as_deref(), !request.columns.is_empty() || !request.renames.is_empty())?;
        let mut layout =
            Self { request, sources, fields, table, existing, template, order: Vec::new(), used: Vec::new() };
        layout.rename()?;
        layout.choose()?;
        layout.match_table()?;
        layout.retype()?;
        Ok(layout)
    }

    pub(super) fn head(&self, source: usize) -> &Head {
        self.sources[source].head()
    }

    pub(super) fn in_source(&self, error: Error) -> Error {
        error.context(self.sources.first().map_or("", |source| &source.head().name))
    }

    pub fn input_bytes(&self) -> u64 {
        self.sources.iter().map(|source| source.head().size_bytes).sum()
    }

    /// The field that a user means by its new name, or else by its former one.
    pub(super) fn find(&self, name: &str) -> Result<usize> {
        let found = names::find("column", name, self.fields.iter().map(|field| &*field.name));
        found.or_else(|error| names::position(name, self.fields.iter().map(|field| &*field.former)).ok_or(error))
    }

    /// The same for `column` or `table.column`.
    fn find_qualified(&self, name: &str) -> Option<usize> {
        self.find(name).ok().or_else(|| self.find(name.strip_prefix(&self.table)?.strip_prefix('.')?).ok())
    }

    fn rename(&mut self) -> Result<()> {
        let renames = self.request.renames.iter();
        for (field, (from, to)) in renames.filter_map(|it| Some((self.find_qualified(&it.0)?, it))).collect::<Vec<_>>()
        {
            (self.fields[field].name, self.fields[field].is_unnamed) = (to.clone(), false);
            self.used.push(from);
        }
        let mut seen = HashSet::new();
        match self.fields.iter().find(|field| !seen.insert(&field.name)) {
            Some(field) => {
                Err(self.in_source(err!(InvalidInput, "--rename would name two columns {}", excerpt(&field.name))))
            }
            None => Ok(()),
        }
    }

    fn choose(&mut self) -> Result<()> {
        let chosen = self.request.columns.iter().map(|name| self.find(name).map_err(|error| self.in_source(error)));
        self.order = chosen.collect::<Result<_>>()?;
        if self.order.is_empty() {
            self.order.extend(0..self.fields.len());
        }
        for &index in &self.order {
            if std::mem::replace(&mut self.fields[index].is_chosen, true) {
                return Err(err!(InvalidInput, "--columns names {} twice", excerpt(&self.fields[index].name)));
            }
        }
        for name in &self.request.key {
            match self.find(name) {
                Ok(field) if self.fields[field].is_chosen => self.fields[field].is_key = true,
                Ok(_) => return Err(err!(InvalidInput, "the key's column {} must be among --columns", excerpt(name))),
                Err(_) => {}
            }
        }
        for field in self.fields.iter_mut().filter(|_| self.existing.is_none()) {
            field.is_required = self.template.is_required(&field.former);
            field.is_key |= self.request.key.is_empty() && self.template.schema.key_columns().contains(&field.former);
        }
        Ok(())
    }

    /// The key that the request names, in the fields' new names.
    pub(super) fn key(&self) -> Vec<String> {
        self.request.key.iter().map(|name| self.find(name).map_or(name, |it| &self.fields[it].name).clone()).collect()
    }

    fn match_table(&mut self) -> Result<()> {
        let Some(def) = self.existing.clone() else {
            let is_empty = self.fields.is_empty();
            return if is_empty {
                Err(self.in_source(err!(InvalidInput, "it has no column to make a table of")))
            } else {
                Ok(())
            };
        };
        for index in 0..self.fields.len() {
            let field = &mut self.fields[index];
            match def.column(&field.name) {
                Ok(column) => (field.declared, field.fallback) = (Some(def.types[column]), None),
                Err(error) if field.is_chosen && !field.is_unnamed => {
                    return Err(
                        self.in_source(err!(NotFound, "{error} (--columns leaves it out, and --rename renames it)"))
                    );
                }
                Err(_) => {}
            }
        }
        let key = self.key().iter().map(|name| def.column(name)).collect::<Result<Vec<_>>>()?;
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
        Ok(())
    }

    fn retype(&mut self) -> Result<()> {
        for (name, ty) in &self.request.types {
            let Some(field) = self.find_qualified(name).map(|field| &mut self.fields[field]) else { continue };
            if let Some(def) =
                self.existing.as_ref().filter(|def| def.column(&field.name).is_ok_and(|it| def.types[it] != *ty))
            {
                let name = excerpt(&field.name);
                return Err(def.locate(err!(
                    InvalidInput,
                    "it exists with another type for {name}; leave out --type, or alter it"
                )));
            }
            (field.declared, field.fallback) = (Some(*ty), None);
            self.used.push(name);
        }
        Ok(())
    }

    pub fn field_names(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| &*field.name)
    }

    /// The fields whose cells may matter.
    pub(super) fn relevant(&self) -> impl Iterator<Item = usize> {
        (0..self.fields.len()).filter(|&index| self.fields[index].is_chosen || self.request.filter.is_some())
    }

    /// A profile for each field that has seen no cell.
    pub(super) fn profiles(&self) -> Vec<Profile> {
        let has = |manner| self.sources.iter().any(|source| source.head().manner == manner);
        let (mark, order) = (self.request.csv.decimal_mark, self.request.csv.date_order);
        let has_commas = self
            .sources
            .iter()
            .map(|it| it.head())
            .any(|head| head.manner == Manner::Delimited && head.delimiter == ',');
        let habits = |field: &Field| {
            let (is_literal, has_no_empty_text) = (has(Manner::Literal) && !field.has_text, has(Manner::Marked));
            Habits { is_literal, has_no_empty_text, has_commas, is_key: field.is_key, mark, order }
        };
        self.fields.iter().map(|field| Profile::new(habits(field))).collect()
    }

    /// Only a column that is imported, and can have fractions, is a witness.
    pub(super) fn marks(&self, profiles: &[Profile]) -> Marks {
        let witnesses =
            self.fields.iter().zip(profiles).filter(|(it, _)| it.is_chosen && !it.declared.is_some_and(is_integer));
        witnesses.fold(Marks::default(), |all, (_, profile)| all | profile.marks())
    }

    pub(super) fn decide(&self, profiles: &[Profile]) -> Vec<Choice> {
        let marks = self.marks(profiles);
        let decide = |(field, profile): (&Field, &Profile)| {
            let (ty, reading) = match field.fallback.filter(|_| profile.misfit.is_some()).or(field.declared) {
                Some(ty) => (ty, profile.evidence.read_as(ty, profile.habits, marks)),
                None => profile.decide(marks),
            };
            let is_dropped = field.declared.is_none() && field.is_unnamed && profile.is_blank();
            Choice {
                ty,
                reading,
                has_nulls: field.is_required && profile.has_zero_date && ty != Type::Text,
                is_dropped,
            }
        };
        let choices: Vec<_> = self.fields.iter().zip(profiles).map(decide).collect();
        // A filter that compares cells as they are written keeps them so.
        let as_written = |(field, &choice): (&Field, &Choice)| match choice.reading {
            Reading::Mark(_) | Reading::Dates(_) if field.declared.is_none() => {
                Choice { ty: Type::Text, reading: Reading::Plain, ..choice }
            }
            _ => choice,
        };
        let written: Vec<_> = self.fields.iter().zip(&choices).map(as_written).collect();
        let tested =
            self.bind_filter(&choices).err().and_then(|_| self.bind_filter(&written).ok()?).map(|(_, tested)| tested);
        (0..choices.len())
            .map(|it| if tested.iter().flatten().any(|&tested| tested == it) { written[it] } else { choices[it] })
            .collect()
    }

    /// Adds to an error about text why columns became text.
    pub(super) fn with_reasons(&self, error: Error, profiles: &[Profile]) -> Error {
        let reason = |field: usize| {
            let why =
                profiles[field].why_text(self.marks(profiles)).filter(|_| self.fields[field].declared.is_none())?;
            Some(format!("; {} is TEXT because {why}", excerpt(&self.fields[field].name)))
        };
        let reasons = self.relevant().filter(|_| error.to_string().contains("type TEXT")).filter_map(reason);
        Error::new(error.kind(), format!("{error}{}", reasons.take(5).collect::<String>()))
    }
}

/// The type for a column to which two sources give these.
fn common_type(one: Type, other: Type) -> Type {
    let scale = |ty| if let Type::Decimal { scale, .. } = ty { scale } else { 0 };
    match (one, other) {
        _ if one == other => one,
        (Type::Date, Type::Timestamp) | (Type::Timestamp, Type::Date) => Type::Timestamp,
        _ if !is_number(one) || !is_number(other) => Type::Text,
        _ if is_float(one) || is_float(other) => Type::Double,
        (Type::SmallInt, Type::Integer) | (Type::Integer, Type::SmallInt) => Type::Integer,
        _ if is_integer(one) && is_integer(other) => Type::BigInt,
        _ => Type::Decimal { precision: MAX_DIGITS, scale: scale(one).max(scale(other)) },
    }
}

/// Matches the sources' columns by name.
fn fields(sources: &[Box<dyn Adaptor + '_>], existing: Option<&TableDef>, may_repeat: bool) -> Result<Vec<Field>> {
    let mut fields: Vec<Field> = Vec::new();
    for (index, head) in sources.iter().map(|source| source.head()).enumerate() {
        let (own, known) = (name_cells(head, existing, may_repeat)?, fields.len());
        fields.iter_mut().for_each(|field| field.cells.push(None));
        for (cell, ((name, is_unnamed), offer)) in own.iter().zip(&head.columns).enumerate() {
            // A name in another letter case must not take a field that its own source has exactly.
            let found = names::position(name, fields[..known].iter().map(|field| &*field.name))
                .filter(|&it| fields[it].cells[index].is_none())
                .filter(|&it| fields[it].name == *name || own.iter().all(|other| other.0 != fields[it].name));
            let at = found.unwrap_or_else(|| {
                let (is_chosen, declared, fallback, is_required, is_key, has_text) = Default::default();
                let (name, former, is_unnamed, cells) =
                    (name.clone(), name.clone(), *is_unnamed, vec![None; index + 1]);
                fields.push(Field {
                    name,
                    former,
                    is_unnamed,
                    is_chosen,
                    declared,
                    fallback,
                    is_required,
                    is_key,
                    has_text,
                    cells,
                });
                fields.len() - 1
            });
            let field = &mut fields[at];
            field.cells[index] = Some(cell);
            field.declared = field.declared.into_iter().chain(offer.ty).reduce(common_type);
            field.fallback = field
                .fallback
                .or(offer.fallback)
                .map(|fallback| field.declared.into_iter().filter(|_| index > 0).fold(fallback, common_type));
            field.has_text |= offer.ty == Some(Type::Text);
        }
        if fields.len() > limits::COLUMNS {
            return Err(err!(InvalidInput, "{}: a table may have {} columns at most", head.name, limits::COLUMNS));
        }
    }
    for field in &fields {
        let heads = || sources.iter().map(|source| source.head()).zip(&field.cells);
        let lacking = heads().find(|(head, cell)| cell.is_none() && !head.is_sparse);
        if let Some(((lacking, _), (having, _))) = lacking.zip(heads().find(|(_, cell)| cell.is_some())) {
            let (having, lacking, name) = (&having.name, &lacking.name, excerpt(&field.name));
            return Err(err!(
                InvalidInput,
                "only one of {having} and {lacking} has the column {name}; import them one at a time"
            ));
        }
    }
    Ok(fields)
}

/// A name for each cell of a source's rows, and whether the header lacks it.
fn name_cells(head: &Head, existing: Option<&TableDef>, may_repeat: bool) -> Result<Vec<(String, bool)>> {
    let (source, count) = (&head.name, head.columns.len());
    if let Some(def) = existing.filter(|_| head.is_positional) {
        if count > def.names.len() {
            return Err(def.locate(err!(
                InvalidInput,
                "it has {} columns, and the rows of {source} have {count}",
                def.names.len()
            )));
        }
        return Ok(def.names[..count].iter().map(|name| (name.to_string(), false)).collect());
    }
    let mut seen = HashMap::new();
    let name = |index: usize| {
        let name = head.column_name(index);
        let own = name.map_or_else(|| format!("column{}", index + 1), Into::into);
        let own = match seen.entry(own.clone()).and_modify(|count| *count += 1).or_insert(1) {
            1 => own,
            count if may_repeat => format!("{own}_{count}"),
            _ => {
                let (own, second) = (excerpt(&own), excerpt(&format!("{own}_2")));
                return Err(err!(
                    InvalidInput,
                    "{source}: two columns are named {own}; to --rename and --columns, the second is {second}"
                ));
            }
        };
        Ok((own, name.is_none() && !head.is_positional))
    };
    (0..count).map(name).collect()
}
