//! The names of types, PostgreSQL's and MySQL's. What a name says beyond es2's type becomes a CHECK constraint.

use es2_catalog::TableDef;
use es2_types::number::MAX_DIGITS;
use es2_types::{Result, Type, err, excerpt};
use sqlparser::ast::{CharacterLength, DataType, EnumMember, ExactNumberInfo, TimezoneInfo};

use crate::errors::unsupported;
use crate::names::quoted;

/// What NUMERIC is without a precision.
const ANY_DECIMAL: Type = Type::Decimal { precision: MAX_DIGITS, scale: 9 };

pub(crate) struct ColumnType {
    pub ty: Type,
    /// The most characters.
    pub length: Option<u64>,
    /// What follows the column's name in a condition that its values must meet.
    rule: Option<String>,
    pub is_serial: bool,
    /// How it differs from the type that was asked for.
    pub caveat: Option<&'static str>,
}

fn length_of(column: &str) -> String {
    format!("length({}) <= ", quoted(column))
}

/// The most characters that a column was declared with.
pub(crate) fn greatest_length(def: &TableDef, column: &str) -> Option<u64> {
    def.schema.checks().iter().filter_map(|check| check.strip_prefix(&length_of(column))?.parse().ok()).min()
}

/// Whether a CHECK is one that a column's type has brought.
pub(super) fn is_of_type(check: &str, column: &str) -> bool {
    let is_length = check.strip_prefix(&length_of(column)).is_some_and(|length| length.parse::<u64>().is_ok());
    let is_list = |rule: &str| rule.starts_with(" IN ('") && rule.ends_with("')") && !rule.contains("') ");
    is_length || check.strip_prefix(&quoted(column).to_string()).is_some_and(|rule| rule == " >= 0" || is_list(rule))
}

pub(super) fn not_null_check(column: &str) -> String {
    format!("{} IS NOT NULL", quoted(column))
}

/// Whether neither its definition nor SET NOT NULL keeps NULL out of a column.
pub(crate) fn is_nullable(def: &TableDef, column: &es2_types::Column) -> bool {
    column.is_nullable() && !def.schema.checks().contains(&not_null_check(column.name()))
}

impl ColumnType {
    pub(super) fn check(&self, column: &str) -> Option<String> {
        let rule = self.rule.as_ref().map(|rule| format!("{} {rule}", quoted(column)));
        rule.or(self.length.map(|length| format!("{}{length}", length_of(column))))
    }
}

fn decimal(size: &ExactNumberInfo) -> Result<Type> {
    let (precision, scale) = match *size {
        ExactNumberInfo::None => return Ok(ANY_DECIMAL),
        ExactNumberInfo::Precision(precision) => (precision, 0),
        ExactNumberInfo::PrecisionAndScale(precision, scale) => (precision, scale),
    };
    let precision = u8::try_from(precision).ok().filter(|precision| (1..=MAX_DIGITS).contains(precision));
    let size = precision.zip(u8::try_from(scale).ok()).filter(|(precision, scale)| scale <= precision);
    let invalid =
        || err!(InvalidInput, "a \"DECIMAL\" has a precision of 1 to {MAX_DIGITS}, and a scale from 0 to that");
    size.map(|(precision, scale)| Type::Decimal { precision, scale }).ok_or_else(invalid)
}

pub(crate) fn column_type(sql: &DataType) -> Result<ColumnType> {
    use DataType::*;
    let plain = |ty| ColumnType { ty, length: None, rule: None, is_serial: false, caveat: None };
    let unsigned = |ty| ColumnType { rule: Some(">= 0".into()), ..plain(ty) };
    let other = |ty, caveat| ColumnType { caveat: Some(caveat), ..plain(ty) };
    let text = |length: &Option<CharacterLength>| match length {
        Some(CharacterLength::IntegerLength { length, .. }) => {
            ColumnType { length: Some(*length), ..plain(Type::Text) }
        }
        _ => plain(Type::Text),
    };
    let micros = |digits: &Option<u64>, ty| {
        if digits.is_some_and(|it| it != 6) { other(ty, "which keeps microseconds") } else { plain(ty) }
    };
    Ok(match sql {
        Bool | Boolean | Bit(None | Some(1)) => plain(Type::Boolean),
        TinyInt(_) | SmallInt(_) | Int2(_) => plain(Type::SmallInt),
        MediumInt(_) | Int(_) | Integer(_) | Int4(_) => plain(Type::Integer),
        BigInt(_) | Int8(_) | Signed | SignedInteger => plain(Type::BigInt),
        TinyIntUnsigned(_) => unsigned(Type::SmallInt),
        SmallIntUnsigned(_) | MediumIntUnsigned(_) => unsigned(Type::Integer),
        IntUnsigned(_) | IntegerUnsigned(_) => unsigned(Type::BigInt),
        BigIntUnsigned(_) | Unsigned | UnsignedInteger => unsigned(Type::Decimal { precision: 20, scale: 0 }),
        Real | Float4 | Float(ExactNumberInfo::Precision(..=24)) => plain(Type::Real),
        Float(_) | Float8 | Double(_) | DoublePrecision => plain(Type::Double),
        FloatUnsigned(_) | RealUnsigned | DoubleUnsigned(_) | DoublePrecisionUnsigned => unsigned(Type::Double),
        Numeric(ExactNumberInfo::None) | Decimal(ExactNumberInfo::None) | Dec(ExactNumberInfo::None) => {
            other(ANY_DECIMAL, "since no precision is given")
        }
        Numeric(size) | Decimal(size) | Dec(size) => plain(decimal(size)?),
        DecimalUnsigned(size) | DecUnsigned(size) => unsigned(decimal(size)?),
        Character(None) | Char(None) => ColumnType { length: Some(1), ..plain(Type::Text) },
        Character(length)
        | Char(length)
        | CharacterVarying(length)
        | CharVarying(length)
        | Varchar(length)
        | Nvarchar(length) => text(length),
        Text | TinyText | MediumText | LongText | String(None) | Clob(_) => plain(Type::Text),
        Uuid | JSON | JSONB | Time(..) | Set(_) => {
            other(Type::Text, "and its values are kept and compared as they are written")
        }
        Enum(members, None) => {
            let quote = |(EnumMember::Name(name) | EnumMember::NamedValue(name, _)): &EnumMember| {
                format!("'{}'", name.replace('\'', "''"))
            };
            let rule = format!("IN ({})", members.iter().map(quote).collect::<Vec<_>>().join(", "));
            ColumnType { rule: Some(rule), ..plain(Type::Text) }
        }
        Bytea | Binary(_) | Varbinary(_) | Blob(_) | TinyBlob | MediumBlob | LongBlob => plain(Type::Binary),
        Date => plain(Type::Date),
        Timestamp(digits, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => micros(digits, Type::TimestampTz),
        Timestamp(digits, _) | Datetime(digits) => micros(digits, Type::Timestamp),
        Custom(name, sizes) => match (&*name.to_string().to_lowercase(), &sizes[..]) {
            ("smallserial" | "serial2", []) => ColumnType { is_serial: true, ..plain(Type::SmallInt) },
            ("serial" | "serial4", []) => ColumnType { is_serial: true, ..plain(Type::Integer) },
            ("bigserial" | "serial8", []) => ColumnType { is_serial: true, ..plain(Type::BigInt) },
            ("year", _) => plain(Type::SmallInt),
            ("money", []) => plain(Type::Decimal { precision: 19, scale: 2 }),
            ("bpchar" | "name", []) => plain(Type::Text),
            ("nchar" | "bpchar", [length]) => ColumnType { length: length.parse().ok(), ..plain(Type::Text) },
            _ => return Err(err!(InvalidInput, "{} is not a type that es2 has", excerpt(&sql.to_string()))),
        },
        _ => return Err(unsupported(sql)),
    })
}

/// The type of a cast or of a parameter.
pub(crate) fn value_type(sql: &DataType) -> Result<Type> {
    column_type(sql).map(|it| it.ty)
}
