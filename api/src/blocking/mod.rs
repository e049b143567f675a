//! The same API for programs without an async runtime. Each method is its namesake in the crate's root.

use std::ops::ControlFlow;
use std::path::Path;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use es2_access::block_on;
use serde::de::DeserializeOwned;

use crate::runner::Runner;
use crate::{
    AccessPath, Alter, AsOf, BackupReport, Batch, BatchOutcome, Description, Error, Explanation, Export, ExportReport,
    Expr, FollowEvent, Import, ImportReport, Isolation, Key, Options, Result, Row, Schema, Selector, Value, View,
};

/// Writes methods that wait for their async namesakes, and wrap the result if there is a `=> wrap`.
macro_rules! twins {
    ($of:ident: $(fn $name:ident $([$($generics:tt)*])? (($($receiver:tt)+) $this:ident $(, $argument:ident: $type:ty)*) -> $output:ty $(=> $wrap:expr)?;)*) => {$(
        #[doc = concat!("See [`", stringify!($of), "::", stringify!($name), "`](crate::", stringify!($of), "::", stringify!($name), ").")]
        pub fn $name $(<$($generics)*>)? ($this: $($receiver)+ $(, $argument: $type)*) -> Result<$output> {
            block_on($this.0.$name($($argument),*))$(.map($wrap))?
        }
    )*};
}

#[cfg(feature = "sql")]
mod sql;
#[cfg(feature = "sql")]
pub use sql::{Answer, Session};

/// See [`Db`](crate::Db).
#[derive(Clone, Debug)]
pub struct Db(pub(crate) crate::Db);

impl Db {
    /// See [`Db::open`](crate::Db::open).
    pub fn open(location: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(location, Options::new())
    }

    /// See [`Db::open_with`](crate::Db::open_with).
    pub fn open_with(location: impl AsRef<Path>, options: Options) -> Result<Self> {
        block_on(crate::Db::open_for(location.as_ref().into(), options, Runner::Inline)).map(Self)
    }

    /// See [`Db::restore`](crate::Db::restore).
    pub fn restore(source: impl AsRef<Path>, folder: impl AsRef<Path>, options: Options) -> Result<BackupReport> {
        crate::backup::restore(source.as_ref(), folder.as_ref(), &options)
    }

    /// See [`Db::scan`](crate::Db::scan).
    pub fn scan(&self, table: &str) -> ScanBuilder {
        ScanBuilder(self.0.scan(table))
    }

    /// See [`Db::transact`](crate::Db::transact).
    pub fn transact<T>(&self, mut work: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        block_on(self.0.transact(|transaction| std::future::ready(work(&mut Transaction(transaction)))))
    }

    twins! { Db:
        fn create_table((&Self) self, name: &str, schema: Schema) -> Table => Table;
        fn alter_table((&Self) self, table: &str, alter: Alter) -> ();
        fn truncate_table((&Self) self, table: &str) -> u64;
        fn drop_table((&Self) self, table: &str) -> ();
        fn create_view((&Self) self, name: &str, view: View) -> Table => Table;
        fn refresh_view((&Self) self, view: &str) -> ();
        fn drop_view((&Self) self, view: &str) -> ();
        fn table((&Self) self, name: &str) -> Table => Table;
        fn get[S: Selector]((&Self) self, table: &str, rows: S, columns: impl IntoIterator<Item: AsRef<str>>) -> S::Found;
        fn put((&Self) self, table: &str, row: Row) -> ();
        fn insert((&Self) self, table: &str, row: Row) -> Key;
        fn update[N: Into<String>, E: Into<Expr>](
            (&Self) self, table: &str, key: impl Into<Key>, assignments: impl IntoIterator<Item = (N, E)>
        ) -> u64;
        fn delete((&Self) self, table: &str, rows: impl Selector) -> u64;
        fn apply((&Self) self, batch: Batch) -> BatchOutcome;
        fn begin((&Self) self) -> Transaction => Transaction;
        fn begin_with((&Self) self, isolation: Isolation) -> Transaction => Transaction;
        fn import((&Self) self, import: Import) -> ImportReport;
        fn follow((&Self) self, import: Import, observe: impl FnMut(FollowEvent) -> ControlFlow<()> + Send + 'static) -> ();
        fn export((&Self) self, table: &str, export: Export) -> ExportReport;
        fn describe((&Self) self) -> Description;
        fn describe_table((&Self) self, table: &str) -> Description;
        fn compact((&Self) self) -> ();
        fn checkpoint((&Self) self) -> ();
        fn backup((&Self) self, destination: impl AsRef<Path>) -> BackupReport;
        fn publish((&Self) self, tables: impl IntoIterator<Item: AsRef<str>>) -> crate::Publication;
        fn withdraw((&Self) self, tables: impl IntoIterator<Item: AsRef<str>>) -> ();
        fn discard_history((&Self) self) -> ();
        fn check((&Self) self) -> Vec<Error>;
        fn workload((&Self) self) -> crate::Workload;
        fn forget_workload((&Self) self) -> ();
        fn pin_virtual_nodes((&Self) self, pins: impl IntoIterator<Item = (u32, Option<u32>)>) -> ();
        fn cluster_status((&Self) self) -> crate::ClusterStatus;
        fn drain_node((&Self) self, node: u32) -> ();
        fn has_committed((&Self) self, commit_id: &str) -> bool;
        fn close((Self) self) -> ();
    }
}

/// See [`Table`](crate::Table).
#[derive(Clone, Debug)]
pub struct Table(crate::Table);

impl Table {
    /// See [`Table::name`](crate::Table::name).
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// See [`Table::schema`](crate::Table::schema).
    pub fn schema(&self) -> &Schema {
        self.0.schema()
    }

    /// See [`Table::scan`](crate::Table::scan).
    pub fn scan(&self) -> ScanBuilder {
        ScanBuilder(self.0.scan())
    }

    twins! { Table:
        fn get[S: Selector]((&Self) self, rows: S, columns: impl IntoIterator<Item: AsRef<str>>) -> S::Found;
        fn put((&Self) self, row: Row) -> ();
        fn insert((&Self) self, row: Row) -> Key;
        fn update[N: Into<String>, E: Into<Expr>](
            (&Self) self, key: impl Into<Key>, assignments: impl IntoIterator<Item = (N, E)>
        ) -> u64;
        fn delete((&Self) self, rows: impl Selector) -> u64;
    }
}

/// See [`Transaction`](crate::Transaction).
#[derive(Debug)]
pub struct Transaction(pub(crate) crate::Transaction);

impl Transaction {
    /// See [`Transaction::scan`](crate::Transaction::scan).
    pub fn scan(&mut self, table: &str) -> ScanBuilder {
        ScanBuilder(self.0.scan(table))
    }

    twins! { Transaction:
        fn get[S: Selector](
            (&mut Self) self, table: &str, rows: S, columns: impl IntoIterator<Item: AsRef<str>>
        ) -> S::Found;
        fn put((&mut Self) self, table: &str, row: Row) -> ();
        fn insert((&mut Self) self, table: &str, row: Row) -> Key;
        fn update[N: Into<String>, E: Into<Expr>](
            (&mut Self) self, table: &str, rows: impl Selector, assignments: impl IntoIterator<Item = (N, E)>
        ) -> u64;
        fn delete((&mut Self) self, table: &str, rows: impl Selector) -> u64;
        fn commit((Self) self) -> ();
        fn rollback((Self) self) -> ();
    }
}

/// See [`ScanBuilder`](crate::ScanBuilder).
#[derive(Clone, Debug)]
#[must_use]
pub struct ScanBuilder(crate::ScanBuilder);

impl ScanBuilder {
    /// See [`ScanBuilder::columns`](crate::ScanBuilder::columns).
    pub fn columns(self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self(self.0.columns(columns))
    }

    /// See [`ScanBuilder::filter`](crate::ScanBuilder::filter).
    pub fn filter(self, condition: Expr) -> Self {
        Self(self.0.filter(condition))
    }

    /// See [`ScanBuilder::limit`](crate::ScanBuilder::limit).
    pub fn limit(self, rows: u64) -> Self {
        Self(self.0.limit(rows))
    }

    /// See [`ScanBuilder::as_of`](crate::ScanBuilder::as_of).
    pub fn as_of(self, moment: AsOf) -> Self {
        Self(self.0.as_of(moment))
    }

    /// See [`ScanBuilder::path`](crate::ScanBuilder::path).
    pub fn path(self, path: AccessPath) -> Self {
        Self(self.0.path(path))
    }

    /// See [`ScanBuilder::in_order_of`](crate::ScanBuilder::in_order_of).
    pub fn in_order_of(self, index: &str) -> Self {
        Self(self.0.in_order_of(index))
    }

    /// See [`ScanBuilder::in_reverse_order_of`](crate::ScanBuilder::in_reverse_order_of).
    pub fn in_reverse_order_of(self, index: &str) -> Self {
        Self(self.0.in_reverse_order_of(index))
    }

    /// See [`ScanBuilder::nearest`](crate::ScanBuilder::nearest).
    pub fn nearest<N: Into<String>, V: Into<Value>>(self, point: impl IntoIterator<Item = (N, V)>, count: u64) -> Self {
        Self(self.0.nearest(point, count))
    }

    twins! { ScanBuilder:
        fn open((Self) self) -> Scan => Scan;
        fn count((Self) self) -> u64;
        fn explain((Self) self) -> Explanation;
        fn explain_count((Self) self) -> Explanation;
    }
}

/// See [`Scan`](crate::Scan).
#[derive(Debug)]
pub struct Scan(crate::Scan);

// `next` can fail, so it is not an iterator's.
#[allow(clippy::should_implement_trait)]
impl Scan {
    /// See [`Scan::schema`](crate::Scan::schema).
    pub fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    twins! { Scan:
        fn next((&mut Self) self) -> Option<RecordBatch>;
        fn next_rows((&mut Self) self) -> Option<Vec<Row>>;
        fn next_pairs((&mut Self) self) -> Option<Vec<(Key, Row)>>;
        fn next_structs[T: DeserializeOwned]((&mut Self) self) -> Option<Vec<T>>;
        fn split((Self) self, parts: usize) -> Vec<Scan> => |parts| parts.into_iter().map(Scan).collect();
        fn split_by_partition((Self) self) -> Vec<Scan> => |parts| parts.into_iter().map(Scan).collect();
        fn close((Self) self) -> ();
    }
}
