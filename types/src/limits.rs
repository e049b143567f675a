//! The stated limits. `docs/limits.md` repeats them for users.

/// Columns in a table.
pub const COLUMNS: usize = 4096;
/// Column groups in a table.
pub const COLUMN_GROUPS: usize = 64;
/// Partitions in a table.
pub const PARTITIONS: usize = 1024;
/// Indexes of a table.
pub const INDEXES: usize = 64;
/// Columns that a hash index or a B+-tree is searched by.
pub const INDEX_COLUMNS: usize = 32;
/// The same for a kd index.
pub const KD_COLUMNS: usize = 8;
/// Rows that a search for the nearest returns.
pub const NEAREST_ROWS: usize = 100_000;
/// Length of a table's or a column's name.
pub const NAME_BYTES: usize = 1024;
/// Size of an encoded key, and of a row's value in an index.
pub const KEY_BYTES: usize = 8 << 10;
/// Size of an encoded row, and of a record in an imported file.
pub const ROW_BYTES: usize = 128 << 20;
/// Nesting in an imported file.
pub const FILE_DEPTH: usize = 64;
/// Size of the encoded keys and rows that one transaction writes.
pub const TRANSACTION_BYTES: usize = 512 << 20;
/// Nesting of an expression. Chains of AND or OR count as one level.
pub const EXPR_DEPTH: usize = 64;
/// Length of a condition written in SQL.
pub const CONDITION_BYTES: usize = 1 << 20;
/// Operators in a condition written in SQL.
pub const CONDITION_OPERATORS: usize = 4096;
/// Length of a SQL statement.
pub const STATEMENT_BYTES: usize = 64 << 20;
/// Depth of a statement's tree, in which a chain of ANDs or ORs is balanced.
pub const STATEMENT_DEPTH: usize = 256;
/// Operators and keywords in one expression of a statement.
pub const STATEMENT_OPERATORS: usize = 8192;
/// Tables that a statement reads, counting each mention, and those in a WITH query at each use of it.
pub const STATEMENT_TABLES: usize = 256;
/// Tables in the FROM clause of a view.
pub const VIEW_TABLES: usize = 16;
/// Nesting of an expression in a view. A manifest's JSON takes two levels for each.
pub const VIEW_DEPTH: usize = 48;
/// Columns, constants, operators and calls in a view's definition.
pub const VIEW_TERMS: usize = 4096;
/// Parameters of a statement.
pub const PARAMETERS: usize = 65_535;
