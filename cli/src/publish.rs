//! `es2 publish`.

use std::io::{self, Write};

use clap::Args;
use es2::blocking::Db;
use es2::{DeltaTable, Publication, Type};

use crate::args::{DbArg, Format};
use crate::commands::done;
use crate::print::{self, counted};
use crate::{Outcome, tell};

#[derive(Args)]
pub struct PublishArgs {
    #[command(flatten)]
    pub db: DbArg,
    /// Tables and views [default: all]
    #[arg(value_name = "TABLE")]
    tables: Vec<String>,
    /// Remove their Delta logs instead, so that the files which only those need can go
    #[arg(long)]
    withdraw: bool,
}

pub fn run(db: Db, args: &PublishArgs, format: Option<Format>) -> Outcome {
    if args.withdraw {
        db.withdraw(&args.tables)?;
        return done(db, "withdrawn".to_owned());
    }
    let Publication { epoch, tables, notices, .. } = db.publish(&args.tables)?;
    notices.iter().for_each(|notice| tell(format_args!("note: {notice}")));
    if format.is_some() {
        let row = |it: &DeltaTable| {
            vec![
                (&it.table).into(),
                (&it.location).into(),
                it.version.into(),
                epoch.into(),
                it.columns.join(", ").into(),
            ]
        };
        let (text, number) = (Type::Text, Type::BigInt);
        let columns = [("table", text), ("location", text), ("version", number), ("epoch", number), ("columns", text)];
        print::values(&columns, &tables.iter().map(row).collect::<Vec<_>>(), format)?;
    } else {
        tables.iter().try_for_each(|table| writeln!(io::stdout(), "{}", table.location))?;
    }
    done(db, format!("published {} at epoch {epoch}", counted(tables.len() as u64, "Delta table")))
}
