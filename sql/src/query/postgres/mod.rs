//! As much of `pg_catalog` as psql and drivers ask for: its tables, its functions, and the forms of their queries.

mod dialect;
mod functions;
mod objects;
mod tables;

pub(super) use dialect::adapt;
use es2_types::Type;
pub(super) use functions::Facts;
pub(super) use tables::table;

pub(super) const SCHEMA: &str = "pg_catalog";

/// The version of PostgreSQL whose protocol and catalog clients are to expect.
pub const SERVER_VERSION: &str = concat!("15.0 (es2 ", env!("CARGO_PKG_VERSION"), ")");

/// One of PostgreSQL's types.
#[derive(Debug)]
pub struct PgType {
    /// Its number.
    pub oid: u32,
    /// That of an array of it.
    pub array_oid: u32,
    name: &'static str,
    /// Its name in SQL.
    shown: &'static str,
    /// Its size, or -1 if that varies.
    pub size_bytes: i16,
    /// The type that its values have here.
    pub ty: Type,
}

const fn of(oid: u32, array_oid: u32, name: &'static str, shown: &'static str, size_bytes: i16, ty: Type) -> PgType {
    PgType { oid, array_oid, name, shown, size_bytes, ty }
}

/// Of those that are one type here, the first is what a column is said to have.
static TYPES: [PgType; 22] = [
    of(25, 1009, "text", "text", -1, Type::Text),
    of(16, 1000, "bool", "boolean", 1, Type::Boolean),
    of(17, 1001, "bytea", "bytea", -1, Type::Binary),
    of(20, 1016, "int8", "bigint", 8, Type::BigInt),
    of(21, 1005, "int2", "smallint", 2, Type::SmallInt),
    of(23, 1007, "int4", "integer", 4, Type::Integer),
    of(700, 1021, "float4", "real", 4, Type::Real),
    of(701, 1022, "float8", "double precision", 8, Type::Double),
    of(1082, 1182, "date", "date", 4, Type::Date),
    of(1114, 1115, "timestamp", "timestamp without time zone", 8, Type::Timestamp),
    of(1184, 1185, "timestamptz", "timestamp with time zone", 8, Type::TimestampTz),
    of(1700, 1231, "numeric", "numeric", -1, Type::Decimal { precision: 38, scale: 9 }),
    of(18, 1002, "char", "\"char\"", 1, Type::Text),
    of(19, 1003, "name", "name", 64, Type::Text),
    of(26, 1028, "oid", "oid", 4, Type::BigInt),
    of(114, 199, "json", "json", -1, Type::Text),
    of(1042, 1014, "bpchar", "character", -1, Type::Text),
    of(1043, 1015, "varchar", "character varying", -1, Type::Text),
    of(1083, 1183, "time", "time without time zone", 8, Type::Text),
    of(1186, 1187, "interval", "interval", 16, Type::Text),
    of(2950, 2951, "uuid", "uuid", 16, Type::Text),
    of(3802, 3807, "jsonb", "jsonb", -1, Type::Text),
];

impl PgType {
    /// The one that a column of this type is said to have.
    pub fn of(ty: Type) -> &'static Self {
        let kind = std::mem::discriminant(&ty);
        TYPES.iter().find(|own| std::mem::discriminant(&own.ty) == kind).unwrap_or(&TYPES[0])
    }

    /// The one with this number, or whose array has it.
    pub fn numbered(oid: u32) -> Option<&'static Self> {
        TYPES.iter().find(|own| own.oid == oid || own.array_oid == oid)
    }

    /// The precision and the scale of a type, in PostgreSQL's code for them.
    pub fn modifier(ty: Type) -> i32 {
        if let Type::Decimal { precision, scale } = ty {
            (i32::from(precision) << 16 | i32::from(scale)) + 4
        } else {
            -1
        }
    }
}
