//! A table as MySQL defines it, and what it becomes. `docs/mysql.md` has the mapping.

use es2_catalog::TableDef;
use es2_types::column::ColumnView;
use es2_types::number::MAX_DIGITS;
use es2_types::{ForeignKey, Index, IndexKind, Result, Schema, Type, Value, excerpt, limits};

use super::charset::Charset;
use super::{listed, values};
use crate::block::Offer;
use crate::collect::Collector;
use crate::template::Template;

/// Begins the comment in which an export names a type that MySQL lacks.
pub(crate) const TYPE_COMMENT: &str = "es2 type ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Integer {
        bytes: u8,
        is_unsigned: bool,
    },
    Float,
    Double,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Bit(u8),
    Year,
    Date,
    /// With the digits of their fractions.
    DateTime(u8),
    Timestamp(u8),
    Time(u8),
    /// With its greatest length in characters.
    Text(u64),
    Binary {
        most_bytes: u64,
        is_padded: bool,
    },
    Enum(Vec<String>),
    Set(Vec<String>),
    Json,
    Uuid,
    Inet4,
    Inet6,
}

/// A column's value in a row that leaves it out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Fill {
    #[default]
    Nothing,
    /// As the server would print it.
    Value(Vec<u8>),
    Now,
    Expression,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Column {
    pub name: String,
    pub kind: Kind,
    /// The type that an export meant.
    pub meant: Option<Type>,
    pub is_nullable: bool,
    pub fill: Fill,
    pub is_auto: bool,
    pub is_generated: bool,
    pub is_invisible: bool,
    pub stamps_updates: bool,
    /// `None` for its table's, until the table's definition ends.
    pub charset: Option<Charset>,
    /// Its place among all the columns that the table has had.
    pub slot: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct MyIndex {
    pub name: String,
    pub columns: Vec<String>,
    pub is_unique: bool,
    /// It is for words or shapes, or on an expression.
    pub is_special: bool,
}

/// What a change of a row does to the rows that refer to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Action {
    #[default]
    Nothing,
    Cascade,
    SetNull,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Reference {
    pub name: String,
    pub columns: Vec<String>,
    pub database: Option<String>,
    pub table: String,
    pub referenced: Vec<String>,
    pub on_delete: Action,
    pub on_update: Action,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Table {
    /// It outlasts the name.
    pub id: usize,
    pub database: Option<String>,
    pub name: String,
    pub columns: Vec<Column>,
    pub slots: usize,
    pub key: Vec<String>,
    pub indexes: Vec<MyIndex>,
    pub references: Vec<Reference>,
    pub has_checks: bool,
    /// The greatest key that auto-increment has used.
    pub last_key: i128,
    pub engine: Option<String>,
    pub charset: Option<Charset>,
    pub is_versioned: bool,
}

/// Whether text of a definition may stand for other text. Servers print a character of four bytes there as `?`.
pub(super) fn may_hide(texts: &[impl AsRef<[u8]>]) -> bool {
    texts.iter().any(|text| text.as_ref().contains(&b'?'))
}

impl Column {
    pub fn new(name: String, kind: Kind) -> Self {
        let (meant, fill, is_auto, is_generated, is_invisible, stamps_updates, charset, slot) = Default::default();
        Self {
            name,
            kind,
            meant,
            is_nullable: true,
            fill,
            is_auto,
            is_generated,
            is_invisible,
            stamps_updates,
            charset,
            slot,
        }
    }

    /// The type that holds every value of its kind.
    pub fn own_type(&self) -> Type {
        const UNSIGNED: Type = Type::Decimal { precision: 20, scale: 0 };
        match self.kind {
            Kind::Integer { bytes, is_unsigned } => match 8 * bytes + u8::from(is_unsigned) {
                ..=16 => Type::SmallInt,
                17..=32 => Type::Integer,
                33..=64 => Type::BigInt,
                _ => UNSIGNED,
            },
            Kind::Float => Type::Real,
            Kind::Double => Type::Double,
            Kind::Decimal { precision: precision @ ..=MAX_DIGITS, scale } => Type::Decimal { precision, scale },
            Kind::Bit(1) => Type::Boolean,
            Kind::Bit(64) => UNSIGNED,
            Kind::Bit(_) => Type::BigInt,
            Kind::Year => Type::SmallInt,
            Kind::Date => Type::Date,
            Kind::DateTime(_) => Type::Timestamp,
            Kind::Timestamp(_) => Type::TimestampTz,
            Kind::Binary { .. } => Type::Binary,
            _ => Type::Text,
        }
    }

    pub fn offer(&self) -> Offer {
        let own = self.own_type();
        let (ty, fallback) = match own {
            Type::Date | Type::Timestamp | Type::TimestampTz => (self.meant.unwrap_or(own), Some(Type::Text)),
            // Only an integer can be generated, and such keys never get near the end of a BIGINT.
            Type::Decimal { .. } if self.is_auto => (Type::BigInt, Some(own)),
            _ => (self.meant.unwrap_or(own), self.meant.map(|_| own)),
        };
        Offer { name: self.name.clone(), ty: Some(ty), fallback }
    }

    /// The most bytes that a value takes in an index.
    fn most_bytes(&self) -> u64 {
        match self.kind {
            Kind::Text(chars) => chars.saturating_mul(4),
            Kind::Binary { most_bytes, .. } => most_bytes.saturating_mul(2),
            Kind::Json => u64::MAX,
            _ => 64,
        }
    }

    /// Its default as `ty`; NULL if that does not hold it.
    fn default_as(&self, text: &[u8], ty: Type) -> Result<Value> {
        let mut collector = Collector::new(ty, 1);
        values::collect_text(text, self.own_type(), &mut collector);
        Ok(ColumnView::new(&collector.finish()?)?.cell(0).to_value(ty))
    }
}

impl Table {
    /// A table of es2's, for a script that has its rows and not its definition.
    pub fn of(def: &TableDef, last_key: i64) -> Self {
        let column = |(slot, own): (usize, &es2_types::Column)| {
            let kind = match own.data_type() {
                Type::Boolean => Kind::Bit(1),
                Type::SmallInt | Type::Integer | Type::BigInt => Kind::Integer { bytes: 8, is_unsigned: false },
                Type::Real => Kind::Float,
                Type::Double => Kind::Double,
                Type::Decimal { precision, scale } => Kind::Decimal { precision, scale },
                Type::Binary => Kind::Binary { most_bytes: u64::MAX, is_padded: false },
                Type::Date => Kind::Date,
                Type::Timestamp => Kind::DateTime(6),
                Type::TimestampTz => Kind::Timestamp(6),
                _ => Kind::Text(u64::MAX),
            };
            let fill = match def.default_of(slot) {
                Value::Null => Fill::Nothing,
                Value::Binary(bytes) => Fill::Value(bytes),
                value => Fill::Value(value.to_string().into()),
            };
            let is_auto = def.schema.is_auto_increment() && def.key == [slot];
            Column { fill, is_auto, slot, ..Column::new(own.name().into(), kind) }
        };
        let columns: Vec<_> = def.schema.columns().iter().enumerate().map(column).collect();
        Self { name: def.name.clone(), slots: columns.len(), columns, last_key: last_key.into(), ..Self::default() }
    }

    /// MySQL's names of columns know no letter case.
    pub fn position(&self, name: &str) -> Option<usize> {
        let names = || self.columns.iter().map(|column| &column.name);
        names()
            .position(|own| own == name)
            .or_else(|| names().position(|own| own.to_lowercase() == name.to_lowercase()))
    }

    /// Whether a snapshot holds it still.
    pub fn is_transactional(&self) -> bool {
        self.engine.as_deref().is_none_or(|engine| matches!(engine, "innodb" | "rocksdb" | "tokudb" | "xtradb"))
    }

    /// What it becomes, and what a person should know of that.
    pub fn template(&self, notices: &mut Vec<String>) -> Result<Template> {
        let (mut schema, mut lost) = (Schema::new(), Vec::new());
        let own_names = |names: &[String]| {
            names.iter().map(|it| Some(&self.columns[self.position(it)?])).collect::<Option<Vec<_>>>()
        };
        let key = own_names(&self.key).unwrap_or_default();
        for column in &self.columns {
            let (name, ty) = (&column.name, column.offer().ty.unwrap_or(Type::Text));
            schema = if column.is_nullable { schema.column(name, ty) } else { schema.not_null(name, ty) };
            match &column.fill {
                _ if column.is_auto && key == [column] && es2_types::coerce::is_integer(ty) => {
                    schema = schema.auto_increment()
                }
                _ if column.is_auto => {
                    lost.push(format!("auto-increment of {}, which is not the whole key", excerpt(name)))
                }
                _ if column.is_generated => lost.push(format!("the expression that computes {}", excerpt(name))),
                Fill::Nothing => {}
                Fill::Value(text)
                    if let value = column.default_as(text, ty)?
                        && !value.is_null() =>
                {
                    schema = schema.default_value(name, value)
                }
                Fill::Now if matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz) => {
                    schema = schema.default_now(name)
                }
                _ => lost.push(format!("the default of {}", excerpt(name))),
            }
            if matches!(&column.fill, Fill::Value(text) if may_hide(&[text])) {
                let (table, name) = (excerpt(&self.name), excerpt(name));
                notices.push(format!(
                    "table {table}, column {name}: its default has a ?, which is also how servers print an emoji there"
                ));
            }
            if let Kind::Decimal { precision: precision @ 39.., .. } = column.kind {
                let (table, name) = (excerpt(&self.name), excerpt(name));
                notices.push(format!("table {table}, column {name}: it is TEXT, to keep all {precision} digits; a DECIMAL has {MAX_DIGITS}"));
            }
        }
        for index in &self.indexes {
            let fits = |columns: &Vec<&Column>| {
                columns.iter().fold(0, |sum, it| it.most_bytes().saturating_add(sum)) < limits::KEY_BYTES as u64
            };
            match own_names(&index.columns)
                .filter(|it| !index.is_special && fits(it) && schema.indexes().len() < limits::INDEXES)
            {
                Some(columns) => {
                    let own = Index::new(IndexKind::BTree, columns.iter().map(|it| &it.name)).named(&index.name);
                    schema = schema.index(if index.is_unique { own.unique() } else { own });
                }
                None => lost.push(format!("the index {}", excerpt(&index.name))),
            }
        }
        for Reference { name, columns, table, referenced, .. } in &self.references {
            let own =
                own_names(columns).map(|it| ForeignKey::new(name, it.iter().map(|it| &it.name), table, referenced));
            schema = own.into_iter().fold(schema, Schema::foreign_key);
        }
        lost.extend(self.has_checks.then(|| "its CHECK constraints".into()));
        notices.extend(
            (!lost.is_empty()).then(|| format!("table {}: not carried over: {}", excerpt(&self.name), listed(&lost))),
        );
        Ok(Template {
            schema: schema.key(key.iter().map(|it| &it.name)),
            last_key: self.last_key.try_into().unwrap_or(i64::MAX),
        })
    }
}

/// What a person should know of all the tables together.
pub(super) fn notices<'a>(tables: impl Iterator<Item = &'a Table> + Clone) -> Vec<String> {
    let having =
        |has: fn(&Table) -> bool| tables.clone().filter(|it| has(it)).map(|it| excerpt(&it.name)).collect::<Vec<_>>();
    let notices = [
        ("foreign keys are recorded and not enforced", having(|table| !table.references.is_empty())),
        (
            "ON UPDATE CURRENT_TIMESTAMP is not carried over",
            having(|table| table.columns.iter().any(|it| it.stamps_updates)),
        ),
    ];
    notices
        .into_iter()
        .filter(|it| !it.1.is_empty())
        .map(|(notice, tables)| format!("{notice}, in {}", listed(&tables)))
        .collect()
}
