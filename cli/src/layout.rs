//! The arguments that shape a table: its partitions, its column groups, its indexes, and changes of it.

use clap::{Args, Subcommand};
use es2::{Alter, Index, Partitioning, Result, Type, Value};
use es2_types::err;
use es2_types::layout::{column_groups, names, partitioning};

#[derive(Args)]
pub struct PartitionArgs {
    /// Divide the rows by some of the key's columns: "hash(a,b)", "range(a)" or "none"
    #[arg(long, value_name = "KIND(A,B)")]
    partition_by: Option<String>,
    /// How many hash partitions [default: 16]
    #[arg(long, value_name = "N", requires = "partition_by")]
    partitions: Option<u32>,
    /// Divide the rows as this table's are, by the columns of --partition-by or else by those of the same names
    #[arg(long, value_name = "TABLE", conflicts_with = "partitions")]
    collocate_with: Option<String>,
}

impl PartitionArgs {
    /// `None` if they say nothing.
    pub fn partitioning(&self) -> Result<Option<Partitioning>> {
        partitioning(self.partition_by.as_deref(), self.partitions, self.collocate_with.as_deref())
    }
}

/// Reads `kd:a,b`, or `a,b` for a B+-tree.
pub fn index(text: &str) -> Result<Index> {
    let (kind, columns) = text.split_once(':').filter(|(kind, _)| !kind.contains('"')).unwrap_or(("btree", text));
    Ok(Index::new(kind.trim().parse()?, names(columns)))
}

#[derive(Subcommand)]
pub enum Change {
    /// Add a column
    AddColumn {
        name: String,
        /// Such as BIGINT, TEXT or "DECIMAL(12,2)"
        #[arg(value_name = "TYPE", value_parser = data_type)]
        ty: Type,
        /// Its value in the rows that are there, and in those that leave it out [default: NULL]
        #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
        default: Option<String>,
        /// It may not hold NULL
        #[arg(long)]
        not_null: bool,
    },
    /// Drop a column, and the indexes and CHECK constraints that name it
    DropColumn { name: String },
    /// Rename a column
    RenameColumn { from: String, to: String },
    /// Give a column a type that holds all its values
    WidenColumn {
        name: String,
        #[arg(value_name = "TYPE", value_parser = data_type)]
        ty: Type,
    },
    /// Give a key to a table that has none
    AddKey {
        #[arg(required = true, value_delimiter = ',', value_name = "A,B")]
        columns: Vec<String>,
    },
    /// Build an index, while reads go on
    AddIndex {
        /// Such as kd:x,y; the kinds are hash, btree, kd and bitmap
        #[arg(value_name = "KIND:A,B", value_parser = index)]
        index: Index,
        /// Its name [default: TABLE_A_B_KIND]
        #[arg(long)]
        name: Option<String>,
        /// Refuse two rows with the same values
        #[arg(long)]
        unique: bool,
        /// Keep a copy of these columns, so that a read of no others needs only the index
        #[arg(long, value_delimiter = ',', value_name = "A,B")]
        include: Vec<String>,
    },
    /// Drop an index
    DropIndex { name: String },
    /// Replace the column groups; "" leaves one
    ColumnGroups {
        #[arg(value_name = "A,B; C")]
        groups: String,
    },
    /// Replace the partitioning
    #[command(arg_required_else_help = true)]
    Partition(PartitionArgs),
    /// Begin a new range partition at these values of the partition columns
    Split {
        #[arg(required = true, allow_negative_numbers = true)]
        values: Vec<String>,
    },
    /// Rename the table
    Rename { to: String },
    /// Delete all rows
    Truncate,
    /// Drop the table, with its past
    Drop,
}

impl Change {
    /// Empty for a change that is not of the definition.
    pub fn alter(self) -> Result<Alter> {
        let alter = Alter::new();
        Ok(match self {
            Self::AddColumn { name, ty, default, not_null: false } => alter.add_column(name, ty, default),
            Self::AddColumn { name, ty, default, not_null: true } => alter.add_not_null(name, ty, default),
            Self::DropColumn { name } => alter.drop_column(name),
            Self::RenameColumn { from, to } => alter.rename_column(from, to),
            Self::WidenColumn { name, ty } => alter.widen_column(name, ty),
            Self::AddKey { columns } => alter.add_key(columns),
            Self::AddIndex { index, name, unique, include } => {
                let index = name.into_iter().fold(index.include(include), Index::named);
                alter.add_index(if unique { index.unique() } else { index })
            }
            Self::DropIndex { name } => alter.drop_index(name),
            Self::ColumnGroups { groups } => alter.column_groups(column_groups(&groups)),
            Self::Partition(args) => {
                alter.partition_by(args.partitioning()?.ok_or_else(|| err!(InvalidInput, "give --partition-by"))?)
            }
            Self::Split { values } => alter.split_partition(values.iter().map(Value::from).collect::<Vec<_>>()),
            Self::Rename { to } => alter.rename(to),
            Self::Truncate | Self::Drop => alter,
        })
    }
}

pub fn data_type(text: &str) -> Result<Type, String> {
    let types =
        "BOOLEAN, SMALLINT, INTEGER, BIGINT, REAL, DOUBLE, DECIMAL(p,s), TEXT, BINARY, DATE, TIMESTAMP or TIMESTAMPTZ";
    let name = text.to_uppercase().replace(' ', "").replace("NUMERIC", "DECIMAL");
    let aliases =
        [("INT", "INTEGER"), ("BOOL", "BOOLEAN"), ("FLOAT", "DOUBLE"), ("VARCHAR", "TEXT"), ("DATETIME", "TIMESTAMP")];
    aliases
        .iter()
        .find(|(alias, _)| *alias == name)
        .map_or(&*name, |(_, own)| own)
        .parse()
        .map_err(|_| format!("expected {types}"))
}
