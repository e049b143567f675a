//! The extended protocol: prepared statements and portals.

use std::sync::Arc;

use es2_sql::{Parameter, PgType, Prepared, QUICK_BYTES, Shape, sample};
use es2_types::{Type, Value, err, excerpt};
use parking_lot::Mutex;
use pgwire::messages::PgWireFrontendMessage as Message;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete, PortalSuspended,
};
use pgwire::messages::response::EmptyQueryResponse;

use super::results::{Cursor, Formats};
use super::values::{Declared, INTERVAL};
use super::{Connection, Flow, Halt, pieces, sized};

/// For each connection.
const MOST_STATEMENTS: usize = 10_000;
const MOST_PORTALS: usize = 256;

pub(super) struct Statement {
    /// `None` if it is empty.
    prepared: Option<Arc<Prepared>>,
    parameters: Vec<Declared>,
    /// The columns that the client was last told of, and will read its rows by.
    described: Mutex<Option<Arc<Shape>>>,
}

pub(super) struct Portal {
    statement: Arc<Statement>,
    prepared: Option<Arc<Prepared>>,
    formats: Formats,
    stage: Stage,
}

enum Stage {
    Bound(Vec<Value>),
    /// With its tag, and the rows that it changed.
    Open(Cursor, &'static str, Option<u64>),
}

fn too_many(what: &str, most: usize) -> Halt {
    err!(InvalidInput as TooLarge, "a connection may have {most} {what} at most; close some").into()
}

fn no_portal(name: &str) -> Halt {
    err!(NotFound as NoPortal, "no portal {}; one ends with its transaction", excerpt(name)).into()
}

impl Statement {
    /// How much text [`Self::bound`] has to parse again.
    fn spread_bytes(&self) -> usize {
        self.prepared.as_ref().filter(|_| self.parameters.iter().any(|it| it.is_list)).map_or(0, |it| it.text().len())
    }

    /// The statement and its values, with a parameter for each element of an array.
    fn bound(&self, values: Vec<Result<Value, Vec<Value>>>) -> es2_types::Result<(Option<Arc<Prepared>>, Vec<Value>)> {
        let Some(prepared) = &self.prepared else { return Ok((None, Vec::new())) };
        // A client may declare more parameters than the statement has.
        let used = &values[..prepared.parameters()];
        let prepared = match used.iter().any(Result::is_err) {
            true => prepared.spread(&used.iter().map(|it| it.as_ref().err().map(Vec::len)).collect::<Vec<_>>())?.into(),
            false => prepared.clone(),
        };
        let mut flat = Vec::with_capacity(values.len());
        values
            .into_iter()
            .for_each(|value| value.map(|value| flat.push(value)).unwrap_or_else(|list| flat.extend(list)));
        flat.truncate(prepared.parameters());
        Ok((Some(prepared), flat))
    }
}

impl Connection {
    fn statement(&self, name: Option<&str>) -> Flow<Arc<Statement>> {
        let name = name.unwrap_or_default();
        Ok(self
            .statements
            .get(name)
            .ok_or_else(|| err!(NotFound as NoStatement, "no prepared statement {}", excerpt(name)))?
            .clone())
    }

    pub(super) async fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Flow {
        let name = name.unwrap_or_default();
        if name.is_empty() {
            self.statements.remove("");
        } else if self.statements.contains_key(&name) {
            return Err(
                err!(InvalidInput as StatementExists, "the statement {} is prepared already", excerpt(&name)).into()
            );
        } else if self.statements.len() >= MOST_STATEMENTS {
            return Err(too_many("prepared statements", MOST_STATEMENTS));
        }
        let prepared = match self.sql.prepare(&query).await {
            Ok(prepared) if type_oids.contains(&INTERVAL) => {
                let oids = type_oids.clone();
                Some(
                    sized(query.len(), move || prepared.with_intervals(|at| oids.get(at) == Some(&INTERVAL)))
                        .await?
                        .into(),
                )
            }
            Ok(prepared) => Some(prepared),
            Err(error) => {
                let is_empty = pieces(&query).await?.is_empty();
                is_empty.then_some(None).ok_or_else(|| Halt::from(error).within(&query))?
            }
        };
        let mut inferred = match prepared.clone().filter(|it| it.parameters() > 0) {
            Some(prepared) if query.len() <= QUICK_BYTES => self.sql.session().await.parameters(&prepared)?,
            Some(prepared) => self.sql.aside(false, move |session| session.parameters(&prepared)).await?,
            None => Vec::new(),
        };
        inferred.resize(inferred.len().max(type_oids.len()), Parameter::default());
        let declared =
            inferred.iter().enumerate().map(|(at, &it)| Declared::new(type_oids.get(at).copied().unwrap_or(0), it));
        self.statements.insert(
            name,
            Arc::new(Statement { prepared, parameters: declared.collect(), described: Mutex::default() }),
        );
        self.link.send(&ParseComplete::new())
    }

    pub(super) async fn bind(&mut self, bind: Bind) -> Flow {
        let (statement, name) = (self.statement(bind.statement_name.as_deref())?, bind.portal_name.unwrap_or_default());
        let (given, wanted, formats) =
            (bind.parameters.len(), statement.parameters.len(), Formats::new(bind.parameter_format_codes)?);
        if given != wanted || !formats.suits(given) {
            return Err(err!(
                InvalidInput as Protocol,
                "the statement has {wanted} parameters, and {given} were given, or other formats"
            )
            .into());
        }
        if self.portals.len() >= MOST_PORTALS {
            return Err(too_many("portals", MOST_PORTALS));
        }
        let size_bytes = bind.parameters.iter().flatten().fold(statement.spread_bytes(), |sum, it| sum + it.len());
        let own = statement.clone();
        let read = move || {
            let values = own.parameters.iter().zip(&bind.parameters).enumerate().map(|(at, (declared, bytes))| {
                declared
                    .read(bytes.as_deref(), formats.is_binary(at))
                    .map_err(|error| error.context(format_args!("parameter ${}", at + 1)))
            });
            own.bound(values.collect::<Result<_, _>>()?)
        };
        let (prepared, values) = sized(size_bytes, read).await?;
        let formats = Formats::new(bind.result_column_format_codes)?;
        self.portals.insert(name, Portal { statement, prepared, formats, stage: Stage::Bound(values) });
        self.link.send(&BindComplete::new())
    }

    fn tell_shape(&mut self, statement: &Statement, shape: Option<Arc<Shape>>, formats: &Formats) -> Flow {
        shape
            .as_ref()
            .map(|shape| self.link.send(&formats.describe(shape)))
            .unwrap_or_else(|| self.link.send(&NoData::new()))?;
        *statement.described.lock() = shape;
        Ok(())
    }

    async fn shape(&self, prepared: Option<&Arc<Prepared>>, values: Vec<Value>) -> Flow<Option<Arc<Shape>>> {
        let Some(prepared) = prepared.filter(|it| it.copy().is_none()) else { return Ok(None) };
        Box::pin(self.sql.shape(prepared, values)).await.map_err(|error| Halt::from(error).within(prepared.text()))
    }

    pub(super) async fn describe(&mut self, Describe { target_type, name, .. }: Describe) -> Flow {
        if target_type == b'S' {
            let statement = self.statement(name.as_deref())?;
            let sample = |it: &Declared| if it.is_list { Err(vec![sample(it.ty)]) } else { Ok(sample(it.ty)) };
            let own = statement.clone();
            let (prepared, values) =
                sized(own.spread_bytes(), move || own.bound(own.parameters.iter().map(sample).collect())).await?;
            let shape = self.shape(prepared.as_ref(), values).await?;
            self.link.send(&ParameterDescription::new(statement.parameters.iter().map(Declared::oid).collect()))?;
            return self.tell_shape(&statement, shape, &Formats::TEXT);
        }
        // The portal is usually run next, and then its answer has the columns with no planning of their own.
        if matches!(self.link.peek().await?, Some(Message::Execute(execute)) if execute.name == name)
            && let Ok(Message::Execute(execute)) = self.link.receive(true).await?
        {
            return self.execute(execute, true).await;
        }
        let name = name.unwrap_or_default();
        let Some(portal) = self.portals.get(&name) else {
            let shape = self.sql.session().await.cursor_shape(&name).ok_or_else(|| no_portal(&name))?;
            return self.link.send(&Formats::TEXT.describe(&shape));
        };
        let (statement, formats) = (portal.statement.clone(), portal.formats.clone());
        let shape = match &portal.stage {
            Stage::Bound(values) => self.shape(portal.prepared.as_ref(), values.clone()).await?,
            Stage::Open(cursor, ..) => cursor.shape(),
        };
        self.tell_shape(&statement, shape, &formats)
    }

    pub(super) async fn execute(&mut self, Execute { name, max_rows, .. }: Execute, describes: bool) -> Flow {
        let name = name.unwrap_or_default();
        let portal = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
        let Some(prepared) = portal.prepared.clone().filter(|it| it.copy().is_none()) else {
            describes.then(|| self.link.send(&NoData::new())).transpose()?;
            let Some((prepared, options)) = portal.prepared.as_ref().and_then(|it| Some((it, it.copy()?))) else {
                return self.link.send(&EmptyQueryResponse::new());
            };
            let sql = self.sql.clone();
            let _running = sql.start(prepared).await;
            let rows = Box::pin(self.copy(prepared, options, false)).await?;
            return self.complete("COPY", None, rows);
        };
        let most_rows = u64::try_from(max_rows).ok().filter(|&rows| rows > 0).unwrap_or(u64::MAX);
        let portal =
            self.advance(&prepared, portal, most_rows, describes).await.map_err(|halt| halt.within(prepared.text()))?;
        self.portals.insert(name, portal);
        Ok(())
    }

    async fn advance(
        &mut self,
        prepared: &Arc<Prepared>,
        portal: Portal,
        most_rows: u64,
        describes: bool,
    ) -> Flow<Portal> {
        let may_write =
            matches!(portal.stage, Stage::Bound(_)) && (prepared.may_write() || prepared.tag() == "EXECUTE");
        let has_more = may_write && !matches!(self.link.peek().await?, Some(Message::Sync(_)));
        let sql = self.sql.clone();
        let _running = sql.start(prepared).await;
        let (mut cursor, tag, changed) = match portal.stage {
            Stage::Open(cursor, tag, changed) => (cursor, tag, changed),
            Stage::Bound(values) => {
                let told = (!describes).then(|| portal.statement.described.lock().clone()).flatten();
                // Afterwards it would be too late to refuse.
                if may_write
                    && (told.is_some() || !portal.formats.suits(0))
                    && let Some(own) = self.shape(Some(prepared), values.clone()).await?
                {
                    portal.formats.check(&own, told.as_deref())?;
                }
                let (answer, tag) = self.run(prepared, values, has_more).await?;
                let changed = answer.changed;
                let shape = answer.shape().map(|own| told.unwrap_or(own));
                (Cursor::of_rows(answer, shape, portal.formats.clone())?, tag, changed)
            }
        };
        describes.then(|| self.tell_shape(&portal.statement, cursor.shape(), &portal.formats)).transpose()?;
        match cursor.send(&mut self.link, most_rows, &sql).await? {
            (_, false) => self.link.send(&PortalSuspended::new())?,
            (rows, true) => self.complete(tag, changed, rows)?,
        }
        Ok(Portal { stage: Stage::Open(cursor, tag, changed), ..portal })
    }

    pub(super) fn close(&mut self, Close { target_type, name, .. }: &Close) -> Flow {
        let name = name.as_deref().unwrap_or_default();
        if *target_type == b'S' {
            drop(self.statements.remove(name))
        } else {
            drop(self.portals.remove(name))
        }
        self.link.send(&CloseComplete::new())
    }
}

impl Declared {
    fn oid(&self) -> u32 {
        let own = PgType::of(self.ty.unwrap_or(Type::Text));
        self.given.unwrap_or(if self.is_list { own.array_oid } else { own.oid })
    }
}
