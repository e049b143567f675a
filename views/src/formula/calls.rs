//! What each operator and function takes and gives.

use std::cmp::Ordering;

use es2_catalog::Tree;
use es2_types::coerce::{is_float, is_integer, is_number};
use es2_types::number::{MAX_DIGITS, power_of_ten};
use es2_types::{Result, Type, Value, err, excerpt};

use super::bind::{Binder, Operand, apply, compare, decimal, digits, unite};
use super::numbers::{Operation as Number, Rounding};
use super::text::Operation as Text;
use super::times::Operation as Time;
use super::{Formula, Function};
use crate::syntax::{INTERVAL, WHOLE, as_call, call, refused};

/// Those that are written as their name and their arguments.
pub(crate) const FUNCTIONS: [&str; 17] = [
    "abs",
    "round",
    "floor",
    "ceil",
    "lower",
    "upper",
    "length",
    "char_length",
    "substr",
    "left",
    "trim",
    "date_trunc",
    "date_part",
    "coalesce",
    "nullif",
    "greatest",
    "least",
];

const EQUAL: [bool; 3] = [false, true, false];

fn truth(value: bool) -> Formula {
    Formula::Constant(value.into())
}

fn not_if(negated: bool, condition: Formula) -> Formula {
    if negated { Formula::Call(Function::Not, vec![condition]) } else { condition }
}

fn typed(function: Function, operands: impl Into<Vec<Formula>>, ty: Type) -> Result<Operand> {
    Ok(Operand::Typed(apply(function, operands, ty)?, ty))
}

fn numeric(operand: Operand) -> Result<(Formula, Type)> {
    match operand {
        Operand::Null => Ok((Formula::Constant(Value::Null), Type::BigInt)),
        Operand::Typed(formula, ty) if is_number(ty) => Ok((formula, ty)),
        Operand::Typed(_, ty @ (Type::Timestamp | Type::TimestampTz)) => {
            Err(refused(format_args!("this arithmetic on a {ty}")))
        }
        other => Err(err!(InvalidInput, "arithmetic needs numbers, not {}", other.typed()?.1)),
    }
}

fn calculate(operator: &str, left: Operand, right: Operand) -> Result<Operand> {
    let is_days = |operand: &Operand| operand.ty().is_some_and(is_integer);
    let dates =
        |operation, ty| typed(Function::Time(operation), [left.clone().typed()?.0, right.clone().typed()?.0], ty);
    match (operator, left.ty(), right.ty()) {
        ("-", Some(Type::Date), Some(Type::Date)) => return dates(Time::DaysBetween, Type::BigInt),
        ("-", Some(Type::Date), _) if is_days(&right) => return dates(Time::AddDays(-1), Type::Date),
        ("+", Some(Type::Date), _) if is_days(&right) => return dates(Time::AddDays(1), Type::Date),
        _ => {}
    }
    let (left_type, right_type) = (left.ty(), right.ty());
    let ((left, a), (right, b)) = (numeric(left.beside(right_type)?)?, numeric(right.beside(left_type)?)?);
    let operation = match operator {
        "+" => Number::Add,
        "-" => Number::Subtract,
        "*" => Number::Multiply,
        "/" => Number::Divide,
        _ => Number::Remainder,
    };
    let size = |ty: Type| if is_integer(ty) { (20, 0) } else { (digits(ty).0 - digits(ty).1, digits(ty).1) };
    let ((a_whole, a_scale), (b_whole, b_scale)) = (size(a), size(b));
    let (scale, are_integers) = (a_scale.max(b_scale), is_integer(a) && is_integer(b));
    let (operands, ty) = match operation {
        Number::Remainder if are_integers => unite(vec![Operand::Typed(left, a), Operand::Typed(right, b)])?,
        Number::Remainder => return Err(refused("% of numbers that are not integers")),
        _ if are_integers => (vec![left, right], Type::BigInt),
        _ if is_float(a) || is_float(b) || operation == Number::Divide => {
            let double = |formula, ty| Operand::Typed(formula, ty).cast(Type::Double);
            (vec![double(left, a)?, double(right, b)?], Type::Double)
        }
        Number::Multiply if a_scale + b_scale > MAX_DIGITS => {
            return Err(err!(InvalidInput, "a product may have {MAX_DIGITS} digits after the point at most"));
        }
        Number::Multiply => (vec![left, right], decimal(a_whole + b_whole + 1, a_scale + b_scale)),
        _ => {
            let ty = decimal(a_whole.max(b_whole) + 1, scale);
            (vec![Operand::Typed(left, a).cast(ty)?, Operand::Typed(right, b).cast(ty)?], ty)
        }
    };
    typed(Function::Number(operation, ty), operands, ty)
}

fn round(rounding: Rounding, operand: Operand, places: u8) -> Result<Operand> {
    let (formula, own) = numeric(operand)?;
    let (precision, scale) = digits(own);
    let (unit, ty) = match own {
        Type::Real | Type::Double => (places, own),
        _ if scale <= places => return Ok(Operand::Typed(formula, own)),
        _ if rounding == Rounding::Nearest => (scale - places, Type::Decimal { precision, scale: places }),
        _ => (scale, decimal(precision - scale + 1, 0)),
    };
    typed(Function::Number(Number::Round(rounding, power_of_ten(unit.into()).unwrap_or(1)), ty), [formula], ty)
}

impl Binder<'_> {
    fn all(&self, trees: &[Tree]) -> Result<Vec<Operand>> {
        trees.iter().map(|tree| self.bind(tree)).collect()
    }

    fn compare(&self, truths: [bool; 3], left: &Tree, right: &Tree) -> Result<Formula> {
        compare(truths, self.bind(left)?, self.bind(right)?)
    }

    /// `None` if the call is no condition.
    fn test(&self, name: &str, of: &[Tree]) -> Result<Option<Formula>> {
        let (positive, is_null) = (name.replace("not ", ""), |tree| Ok(Formula::IsNull(self.value(tree)?.0.into())));
        let condition = match (&*positive, of) {
            ("true" | "false", []) => truth(name == "true"),
            ("=" | "<>" | "<" | "<=" | ">" | ">=", [left, right]) => {
                self.compare(['<', '=', '>'].map(|sign| name.contains(sign)), left, right)?
            }
            ("and" | "or", _) => {
                Formula::Connect(name == "or", of.iter().map(|it| self.condition(it)).collect::<Result<_>>()?)
            }
            ("not", [operand]) => not_if(true, self.condition(operand)?),
            ("is null", [operand]) => is_null(operand)?,
            ("is true" | "is false", [operand]) => {
                Formula::Coalesce(vec![not_if(positive == "is false", self.condition(operand)?), truth(false)])
            }
            ("is distinct from", [left, right]) => {
                let are_null = Formula::Connect(false, [left, right].map(is_null).into_iter().collect::<Result<_>>()?);
                not_if(true, Formula::Coalesce(vec![self.compare(EQUAL, left, right)?, are_null]))
            }
            ("in", [needle, list @ ..]) => Formula::Connect(
                true,
                list.iter().map(|item| self.compare(EQUAL, needle, item)).collect::<Result<_>>()?,
            ),
            ("between", [needle, low, high]) => Formula::Connect(
                false,
                vec![self.compare([false, true, true], needle, low)?, self.compare([true, true, false], needle, high)?],
            ),
            ("like" | "ilike", [_, _]) => {
                let operands = self.all(of)?.into_iter().map(|it| it.exactly(Type::Text)).collect::<Result<_>>()?;
                Formula::Call(Function::Text(Text::Like { ignores_case: positive == "ilike" }), operands)
            }
            _ => return Ok(None),
        };
        Ok(Some(not_if(positive != name, condition)))
    }

    fn case(&self, subject: Option<&Tree>, arms: &[Tree]) -> Result<Operand> {
        let (pairs, otherwise) = arms.as_chunks::<2>();
        let results = pairs.iter().map(|[_, result]| result).chain(otherwise).map(|result| self.bind(result));
        let (mut results, ty) = unite(results.collect::<Result<_>>()?)?;
        let otherwise = results.split_off(pairs.len()).pop().unwrap_or(Formula::Constant(Value::Null));
        let arms = pairs.iter().zip(results).map(|([when, _], result)| {
            Ok((subject.map_or_else(|| self.condition(when), |subject| self.compare(EQUAL, subject, when))?, result))
        });
        Ok(Operand::Typed(Formula::Case(arms.collect::<Result<_>>()?, otherwise.into()), ty))
    }

    fn instant(&self, tree: &Tree) -> Result<(Formula, Type)> {
        Ok(match self.bind(tree)? {
            Operand::Typed(time, Type::TimestampTz) => (time, Type::TimestampTz),
            time @ Operand::Typed(_, Type::Date) => (time.cast(Type::Timestamp)?, Type::Timestamp),
            other => (other.exactly(Type::Timestamp)?, Type::Timestamp),
        })
    }

    /// A time, moved by the parts of an interval.
    fn shift(&self, time: &Tree, parts: &[Tree], is_back: bool) -> Result<Operand> {
        let part = |at: usize| match parts.get(at) {
            Some(Tree::Number { number }) if let Ok(count) = number.parse::<i64>() => {
                Ok(count.saturating_mul(if is_back { -1 } else { 1 }))
            }
            _ => Err(crate::refresh::damaged()),
        };
        let (time, ty) = self.instant(time)?;
        typed(Function::Time(Time::Shift([part(0)?, part(1)?, part(2)?])), [time], ty)
    }

    pub(super) fn call(&self, name: &str, of: &[Tree]) -> Result<Operand> {
        if let Some(condition) = self.test(name, of)? {
            return Ok(Operand::Typed(condition, Type::Boolean));
        }
        let text = |tree: &Tree| self.bind(tree)?.exactly(Type::Text);
        let integer = |tree: &Tree| match self.bind(tree)? {
            Operand::Typed(formula, ty) if is_integer(ty) => Ok(formula),
            other => other.exactly(Type::BigInt),
        };
        let of_text = |operation, operands: Vec<Formula>| typed(Function::Text(operation), operands, Type::Text);
        match (name, of) {
            ("null", []) => Ok(Operand::Null),
            (WHOLE, []) => Ok(Operand::Typed(Formula::Constant(1_i64.into()), Type::BigInt)),
            ("+" | "-", [time, span]) if let Some((INTERVAL, parts)) = as_call(span) => {
                self.shift(time, parts, name == "-")
            }
            ("+", [span, time]) if let Some((INTERVAL, parts)) = as_call(span) => self.shift(time, parts, false),
            (INTERVAL, _) => Err(refused("an interval that is not added to a time or taken from one")),
            ("+" | "-" | "*" | "/" | "%", [left, right]) => calculate(name, self.bind(left)?, self.bind(right)?),
            ("avg", _) => {
                let double = |name| Ok(Operand::Typed(self.bind(&call(name, of))?.cast(Type::Double)?, Type::Double));
                double("sum").and_then(|sum| calculate("/", sum, double("count")?))
            }
            ("negate" | "abs", [operand]) => {
                let (formula, ty) = numeric(self.bind(operand)?)?;
                typed(Function::Number(if name == "abs" { Number::Abs } else { Number::Negate }, ty), [formula], ty)
            }
            ("floor", [operand]) => round(Rounding::Down, self.bind(operand)?, 0),
            ("ceil", [operand]) => round(Rounding::Up, self.bind(operand)?, 0),
            ("round", [operand]) => round(Rounding::Nearest, self.bind(operand)?, 0),
            ("round", [operand, Tree::Number { number }]) if let Ok(places @ ..=22) = number.parse() => {
                round(Rounding::Nearest, self.bind(operand)?, places)
            }
            ("round", [_, _]) => Err(refused("rounding to other than a constant 0 to 22 places")),
            ("cast", [operand, Tree::Text { text }]) => {
                let ty = text.parse()?;
                Ok(Operand::Typed(self.bind(operand)?.cast(ty)?, ty))
            }
            ("case", arms) => self.case(None, arms),
            ("case of", [subject, arms @ ..]) => self.case(Some(subject), arms),
            ("coalesce", [_, ..]) => unite(self.all(of)?).map(|(all, ty)| Operand::Typed(Formula::Coalesce(all), ty)),
            ("greatest" | "least", [_, ..]) => {
                let side = if name == "least" { Ordering::Less } else { Ordering::Greater };
                unite(self.all(of)?).map(|(all, ty)| Operand::Typed(Formula::Extreme(side, all), ty))
            }
            ("nullif", [left, right]) => {
                let (mut both, ty) = unite(self.all(of)?)?;
                let arm = (self.compare(EQUAL, left, right)?, Formula::Constant(Value::Null));
                Ok(Operand::Typed(Formula::Case(vec![arm], both.swap_remove(0).into()), ty))
            }
            ("||", [_, _]) => {
                of_text(Text::Join, self.all(of)?.into_iter().map(|it| it.cast(Type::Text)).collect::<Result<_>>()?)
            }
            ("lower", [operand]) => of_text(Text::Lower, vec![text(operand)?]),
            ("upper", [operand]) => of_text(Text::Upper, vec![text(operand)?]),
            ("trim", [operand]) => of_text(Text::Trim, vec![text(operand)?]),
            ("left", [operand, count]) => of_text(Text::Left, vec![text(operand)?, integer(count)?]),
            ("substr", [operand, rest @ ..]) if matches!(rest.len(), 1 | 2) => of_text(
                Text::Substring,
                [text(operand)].into_iter().chain(rest.iter().map(integer)).collect::<Result<_>>()?,
            ),
            ("length" | "char_length", [operand]) => {
                typed(Function::Text(Text::Length), [text(operand)?], Type::Integer)
            }
            ("extract" | "date_part" | "date_trunc", [Tree::Text { text: unit }, time]) => {
                let (time, own) = self.instant(time)?;
                let (operation, ty) = match name {
                    "date_trunc" => (Time::truncation(unit), own),
                    _ => (Time::part(unit), Type::Integer),
                };
                let operation = operation.ok_or_else(|| refused(format_args!("{name} of {}", excerpt(unit))))?;
                typed(Function::Time(operation), [time], ty)
            }
            _ => Err(refused(format_args!("{} with these arguments", excerpt(name)))),
        }
    }
}
