//! Running a statement as PostgreSQL would: statements that are sent together are one transaction.

use std::sync::Arc;

use es2_sql::{Answer, Prepared};
use es2_types::Value;
use pgwire::messages::response::CommandComplete;

use super::results::{Cursor, Formats};
use super::{Connection, Flow, Halt};

/// What a statement has given, with its tag.
pub(super) type Ran = (Answer, &'static str);

impl Connection {
    async fn control(&self, text: &str) -> Flow<Answer> {
        let prepared = self.sql.prepare(text).await?;
        let _running = self.sql.start(&prepared).await;
        Ok(self.sql.execute(&prepared, Vec::new()).await?)
    }

    pub(super) async fn end_implicit(&mut self) -> Flow {
        if std::mem::take(&mut self.is_implicit) {
            let has_failed = self.sql.session().await.has_failed();
            Box::pin(self.control(if has_failed { "ROLLBACK" } else { "COMMIT" })).await?;
        }
        Ok(())
    }

    /// Opens or ends the implicit transaction before a statement. Gives the answer of one that needs no more than that.
    pub(super) async fn arrange(&mut self, prepared: &Prepared, has_more: bool) -> Flow<Option<Ran>> {
        let (tag, mut session) = (prepared.tag(), self.sql.session().await);
        let (is_open, has_failed) = (session.in_transaction(), session.has_failed());
        let writes = matches!(tag, "INSERT" | "UPDATE" | "DELETE" | "TRUNCATE TABLE" | "EXECUTE")
            || prepared.copy().is_some_and(|it| it.is_in);
        if writes && has_more && !is_open {
            session.begin();
            self.is_implicit = true;
        }
        drop(session);
        match tag {
            "BEGIN" | "START TRANSACTION" if is_open && !has_failed && prepared.has_no_mode() => {
                if !std::mem::take(&mut self.is_implicit) {
                    self.link.send_notice("WARNING", "25001", "a transaction is open already")?;
                }
                return Ok(Some((Answer::default(), tag)));
            }
            "COMMIT" | "ROLLBACK" if !prepared.has_savepoint() => {
                self.is_implicit = false;
                self.portals.clear();
                if has_failed && tag == "COMMIT" {
                    return Ok(Some((Box::pin(self.control("ROLLBACK")).await?, "ROLLBACK")));
                }
            }
            "DEALLOCATE"
                if !has_failed && prepared.statement_named().and_then(|it| self.statements.remove(&it)).is_some() =>
            {
                return Ok(Some((Answer::default(), tag)));
            }
            "DEALLOCATE ALL" | "DISCARD ALL" if !has_failed => self.statements.retain(|name, _| name.is_empty()),
            _ if prepared.commits_itself() => self.end_implicit().await?,
            _ => {}
        }
        Ok(None)
    }

    /// Runs a statement that is no COPY. A query is given up if its client goes.
    pub(super) async fn run(&mut self, prepared: &Arc<Prepared>, parameters: Vec<Value>, has_more: bool) -> Flow<Ran> {
        if let Some(ran) = self.arrange(prepared, has_more).await? {
            return Ok(ran);
        }
        let mut tag = prepared.tag();
        let is_query = matches!(tag, "SELECT" | "EXPLAIN" | "DECLARE CURSOR" | "FETCH");
        let answer = tokio::select! {
            biased;
            answer = self.sql.execute(prepared, parameters) => answer?,
            () = self.link.attend(is_query) => return Err(Halt::Gone),
        };
        if tag == "EXECUTE" {
            tag = self.sql.session().await.tag_of(&prepared.statement_named().unwrap_or_default()).unwrap_or(tag);
        }
        answer.notices.iter().try_for_each(|notice| self.link.send_notice("NOTICE", "00000", notice))?;
        Ok((answer, tag))
    }

    /// Says that a statement is done, having given `rows` or changed some.
    pub(super) fn complete(&mut self, tag: &str, changed: Option<u64>, rows: u64) -> Flow {
        let count = changed.unwrap_or(rows);
        self.link.send(&CommandComplete::new(match tag {
            "INSERT" => format!("INSERT 0 {count}"),
            "SELECT" | "UPDATE" | "DELETE" | "COPY" | "FETCH" => format!("{tag} {count}"),
            "CREATE TABLE" if changed.is_some() => format!("SELECT {count}"),
            _ => tag.into(),
        }))
    }

    /// Runs one statement of a simple query.
    pub(super) async fn simple(&mut self, prepared: &Arc<Prepared>, has_more: bool) -> Flow {
        let sql = self.sql.clone();
        let _running = sql.start(prepared).await;
        let (tag, changed, rows) = match prepared.copy() {
            Some(options) => ("COPY", None, self.copy(prepared, options, has_more).await?),
            None => {
                let (answer, tag) = self.run(prepared, Vec::new(), has_more).await?;
                let (changed, shape) = (answer.changed, answer.shape());
                shape.as_ref().map(|shape| self.link.send(&Formats::TEXT.describe(shape))).transpose()?;
                (
                    tag,
                    changed,
                    Cursor::of_rows(answer, shape, Formats::TEXT)?.send(&mut self.link, u64::MAX, &sql).await?.0,
                )
            }
        };
        // The last statement is not done until all are committed.
        if !has_more {
            self.end_implicit().await?;
        }
        self.complete(tag, changed, rows)
    }
}
