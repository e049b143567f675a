//! PostgreSQL's functions that tell of the catalog and of the session.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature, Volatility,
};
use es2_catalog::{TableDef, Users};
use es2_types::cell::Cell;
use es2_types::column::{ColumnBuilder, arrow_type};
use es2_types::{Type, Value, layout};

use super::objects::{constraints, indexes, table_oid, user_oid, written};
use super::{PgType, SCHEMA, TYPES, tables};
use crate::Token;
use crate::errors::external;
use crate::run::Run;
use crate::settings::Settings;
use crate::values::from_scalar;

/// What the functions know. A plan outlives its run, so this has no snapshot.
pub(in crate::query) struct Facts {
    /// Each with its size, and with its query if it is a view.
    tables: Vec<(Arc<TableDef>, u64, Option<String>)>,
    users: Users,
    settings: Settings,
    token: Token,
}

const SLEEP: &str = "pg_sleep";

type Body = fn(&Facts, &[Value]) -> Option<Value>;

fn number(value: &Value) -> Option<i64> {
    value.as_i64().or_else(|| value.as_str()?.parse().ok())
}

/// The elements of an array, and the first one's subscript.
fn elements(array: &Value) -> Option<(Vec<&str>, i64)> {
    let text = array.as_str()?;
    Some(match text.strip_prefix('{').and_then(|it| it.strip_suffix('}')) {
        Some(inner) => (inner.split(',').filter(|it| !it.is_empty()).collect(), 1),
        None => (text.split_whitespace().collect(), 0),
    })
}

fn element(arguments: &[Value], first: Option<i64>) -> Option<&str> {
    let (all, own_first) = elements(arguments.first()?)?;
    all.get(usize::try_from(number(arguments.get(1)?)?.checked_sub(first.unwrap_or(own_first))?).ok()?).copied()
}

fn format_type(_: &Facts, arguments: &[Value]) -> Option<Value> {
    let oid = u32::try_from(number(arguments.first()?)?).ok()?;
    let (ty, modifier) =
        (PgType::numbered(oid)?, arguments.get(1).and_then(number).filter(|&it| it >= 4).map(|it| it - 4));
    Some(Value::Text(match (modifier, ty.ty) {
        _ if oid == ty.array_oid => format!("{}[]", ty.shown),
        (Some(modifier), Type::Decimal { .. }) => format!("{}({},{})", ty.shown, modifier >> 16, modifier & 0xffff),
        (Some(length), _) => format!("{}({length})", ty.shown),
        (None, _) => ty.shown.into(),
    }))
}

fn size_pretty(_: &Facts, arguments: &[Value]) -> Option<Value> {
    let sizes = ["bytes", "kB", "MB", "GB", "TB"].iter().zip(0..);
    let size_bytes = number(arguments.first()?)?;
    let mut scaled = sizes.map(|(unit, power)| ((size_bytes as f64 / 1024_f64.powi(power)).round(), unit));
    scaled.find(|(size, _)| *size < 10_240.0).map(|(size, unit)| format!("{size} {unit}").into())
}

fn sleep(facts: &Facts, arguments: &[Value]) -> Option<Value> {
    const BETWEEN_LOOKS: Duration = Duration::from_millis(10);
    let (seconds, started) = (arguments.first()?.to_string().parse::<f64>().ok()?, Instant::now());
    tokio::task::block_in_place(|| {
        while started.elapsed().as_secs_f64() < seconds && facts.token.check().is_ok() {
            std::thread::sleep(BETWEEN_LOOKS);
        }
    });
    Some("".into())
}

/// The last part of a name that may have a schema and quotes.
fn own_name(value: &Value) -> Option<String> {
    let text = value.as_str()?;
    let own = ["public.", "\"public\".", "pg_catalog."].iter().find_map(|it| text.strip_prefix(it)).unwrap_or(text);
    layout::names(own).pop()
}

impl Facts {
    pub fn of(run: &Run<'_>) -> Self {
        let table = |table: &Arc<es2_storage::TableState>| {
            let view = run.database().views.describe(&table.def, &run.snapshot).ok().flatten();
            (table.def.clone(), table.summary().file_bytes, view.map(|view| view.query))
        };
        let (tables, users) = (run.snapshot.tables().map(table).collect(), run.snapshot.settings().users.clone());
        Self { tables, users, settings: run.settings.clone(), token: run.token.clone() }
    }

    fn defs(&self) -> impl Iterator<Item = &TableDef> + Clone {
        self.tables.iter().map(|(def, ..)| &**def)
    }

    fn table(&self, arguments: &[Value]) -> Option<&(Arc<TableDef>, u64, Option<String>)> {
        let oid = self.class(arguments)?.as_i64()?;
        self.tables.iter().find(|(def, ..)| table_oid(def) == oid)
    }

    /// The number of the table or the index that a number or a name stands for.
    fn class(&self, arguments: &[Value]) -> Option<Value> {
        const FIRST_CATALOG_OID: i64 = 1200;
        if let Some(oid) = number(arguments.first()?) {
            return Some(oid.into());
        }
        let name = own_name(&arguments[0])?;
        let table = es2_types::names::position(&name, self.defs().map(|def| &*def.name));
        let index = || self.defs().flat_map(indexes).find(|index| index.name == name).map(|index| index.oid);
        let own = || tables::position(&name).map(|at| FIRST_CATALOG_OID + at as i64);
        table.map(|at| table_oid(&self.tables[at].0)).or_else(index).or_else(own).map(Value::from)
    }

    fn index_definition(&self, arguments: &[Value]) -> Option<Value> {
        let oid = number(arguments.first()?)?;
        let (def, index) = self.defs().find_map(|def| Some((def, indexes(def).find(|index| index.oid == oid)?)))?;
        Some(match arguments.get(1).and_then(number).and_then(|number| usize::try_from(number).ok()?.checked_sub(1)) {
            Some(at) => written(index.columns.iter().chain(index.included).nth(at)?).into(),
            None => index.definition(def).into(),
        })
    }

    fn body(name: &str) -> Option<(Type, Body)> {
        use Type::{BigInt, Boolean, Text};
        Some(match name {
            "current_user" | "session_user" | "user" | "current_role" => {
                (Text, |it, _| Some(it.settings.user().into()))
            }
            "current_catalog" => (Text, |_, _| Some(crate::names::CATALOG.into())),
            "current_setting" => {
                (Text, |it, of| Some(it.settings.show(&of.first()?.as_str()?.to_lowercase()).ok()?.into()))
            }
            "current_schemas" => (Text, |_, of| {
                Some(
                    if *of.first()? == true.into() { format!("{{{SCHEMA},public}}") } else { "{public}".into() }.into(),
                )
            }),
            "pg_backend_pid" => (Type::Integer, |it, _| Some(it.settings.backend.into())),
            SLEEP => (Text, sleep),
            "pg_advisory_unlock_all" => (Text, |_, _| Some("".into())),
            "pg_encoding_to_char" | "getdatabaseencoding" => (Text, |_, _| Some("UTF8".into())),
            "pg_is_in_recovery" | "pg_is_other_temp_schema" | "pg_relation_is_publishable" => {
                (Boolean, |_, _| Some(false.into()))
            }
            "pg_table_is_visible" | "pg_type_is_visible" | "has_schema_privilege" | "has_database_privilege" => {
                (Boolean, |_, _| Some(true.into()))
            }
            "obj_description" | "col_description" | "shobj_description" | "pg_get_partkeydef" => (Text, |_, _| None),
            "pg_get_expr" => (Text, |_, of| Some(of.first()?.as_str()?.into())),
            "format_type" => (Text, format_type),
            "quote_ident" => (Text, |_, of| Some(written(of.first()?.as_str()?).into())),
            "pg_size_pretty" => (Text, size_pretty),
            "pg_table_size" | "pg_relation_size" | "pg_total_relation_size" => {
                (BigInt, |it, of| Some((it.table(of)?.1 as i64).into()))
            }
            "pg_get_viewdef" => (Text, |it, of| Some(it.table(of)?.2.as_ref()?.into())),
            "pg_get_userbyid" => (Text, |it, of| {
                let user = it.users.0.iter().find(|user| Some(user_oid(Some(user.id))) == of.first().and_then(number));
                Some(user.map_or(crate::names::CATALOG, |user| &user.name).into())
            }),
            "pg_get_indexdef" => (Text, Self::index_definition),
            "pg_get_constraintdef" => (Text, |it, of| {
                let oid = number(of.first()?)?;
                it.defs().flat_map(constraints).find(|own| own.oid == oid).map(|own| own.definition.into())
            }),
            "to_regclass" | "pg_partition_ancestors" => (BigInt, Self::class),
            "to_regtype" => (BigInt, |_, of| {
                let name = own_name(of.first()?)?;
                TYPES.iter().find(|it| it.name == name || it.shown == name).map(|it| it.oid.into())
            }),
            "to_regnamespace" => (BigInt, |_, of| {
                tables::NAMESPACES
                    .iter()
                    .find(|it| Some(it.1) == of.first().and_then(Value::as_str))
                    .map(|it| it.0.into())
            }),
            "regclassout" => (Text, |it, of| Some(written(&it.table(of)?.0.name).into())),
            "regprocin" => (Text, |_, of| own_name(of.first()?).map(Value::Text)),
            "array_to_string" => (Text, |_, of| Some(elements(of.first()?)?.0.join(of.get(1)?.as_str()?).into())),
            "array_upper" => {
                (BigInt, |_, of| elements(of.first()?).map(|(all, first)| (all.len() as i64 + first - 1).into()))
            }
            "array_length" => (BigInt, |_, of| Some((elements(of.first()?)?.0.len() as i64).into())),
            "pg_array_has" => {
                (Boolean, |_, of| Some(elements(of.first()?)?.0.contains(&&*of.get(1)?.to_string()).into()))
            }
            "pg_array_text" => (Text, |_, of| Some(element(of, None)?.into())),
            "pg_array_number" => (BigInt, |_, of| Some(element(of, None)?.parse::<i64>().ok()?.into())),
            "pg_array_nth" => (BigInt, |_, of| Some(element(of, Some(1))?.parse::<i64>().ok()?.into())),
            _ => return None,
        })
    }

    /// The function of this name. `facts` is asked only if there is one.
    pub fn function(name: &str, facts: impl FnOnce() -> Arc<Self>) -> Option<Arc<ScalarUDF>> {
        let (ty, body) = Self::body(name)?;
        let volatility = if name == SLEEP { Volatility::Volatile } else { Volatility::Immutable };
        let signature = Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], volatility);
        Some(Arc::new(Function { name: name.into(), signature, ty, body, facts: facts() }.into()))
    }
}

struct Function {
    name: String,
    signature: Signature,
    ty: Type,
    body: Body,
    facts: Arc<Facts>,
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(arrow_type(self.ty))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut results = ColumnBuilder::new(self.ty, call.number_rows);
        for row in 0..call.number_rows {
            let value = |argument: &ColumnarValue| match argument {
                ColumnarValue::Scalar(scalar) => from_scalar(scalar),
                ColumnarValue::Array(array) => from_scalar(&ScalarValue::try_from_array(array, row).ok()?),
            };
            let arguments: Vec<_> = call.args.iter().map(|it| value(it).unwrap_or(Value::Null)).collect();
            results.push(Cell::of(&(self.body)(&self.facts, &arguments).unwrap_or(Value::Null)));
        }
        results.finish().map(ColumnarValue::Array).map_err(external)
    }
}
