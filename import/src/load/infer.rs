//! Finds the type that holds every cell of a column without loss. `docs/import.md` states the rules.

use es2_types::cell::Cell;
use es2_types::coerce::is_number;
use es2_types::number::{MAX_DIGITS, Number, fits};
use es2_types::time::{DAY_MICROS, parse_date, parse_timestamp};
use es2_types::{Type, coerce, excerpt};

use super::habits::{self, Evidence, Habits, Marks, Reading};
use crate::spelling::is_null_marker;

/// Decimals up to this long are stored in 64 bits.
const SHORT_PRECISION: u8 = 18;

const TEXT: u16 = 1;
const BOOLEAN: u16 = 2;
const NUMBER: u16 = 4;
const NOT_FINITE: u16 = 8;
const DATE: u16 = 16;
const TIMESTAMP: u16 = 32;
const ZONED: u16 = 64;
const MARKER: u16 = 128;
const EMPTY_TEXT: u16 = 256;
const TYPED: u16 = BOOLEAN | NUMBER | DATE | TIMESTAMP | ZONED;

/// What some numbers need of their type.
#[derive(Clone, Copy, Debug)]
struct Digits {
    whole: i32,
    least_scale: i32,
    most_scale: i32,
    scientific: bool,
    past_64_bits: bool,
    past_double: bool,
}

impl Digits {
    const NONE: Self = Self {
        whole: 0,
        least_scale: i32::MAX,
        most_scale: 0,
        scientific: false,
        past_64_bits: false,
        past_double: false,
    };

    #[inline(always)]
    fn add(&mut self, text: &[u8], number: Number) {
        (self.least_scale, self.most_scale) = (self.least_scale.min(number.scale), self.most_scale.max(number.scale));
        self.scientific |= number.scientific;
        // Counting digits is slow, and most numbers have no more than one before them had.
        if !u8::try_from(self.whole + number.scale).is_ok_and(|digits| fits(number.mantissa, digits)) {
            self.whole = self.whole.max(number.whole_digits());
        }
        if !number.is_short() {
            self.add_long(text, number);
        }
    }

    fn add_long(&mut self, text: &[u8], number: Number) {
        self.past_64_bits |= i64::try_from(number.mantissa).is_err();
        self.past_double = self.past_double
            || !matches!(coerce::parse(text, Type::Double), Some(Cell::Float(double)) if number.survives_as(double));
    }

    fn with(self, other: Self) -> Self {
        Self {
            whole: self.whole.max(other.whole),
            least_scale: self.least_scale.min(other.least_scale),
            most_scale: self.most_scale.max(other.most_scale),
            scientific: self.scientific || other.scientific,
            past_64_bits: self.past_64_bits || other.past_64_bits,
            past_double: self.past_double || other.past_double,
        }
    }

    fn data_type(self) -> Type {
        let (is_uniform, digits) =
            (self.least_scale == self.most_scale && !self.scientific, self.whole + self.most_scale);
        let is_decimal = digits <= MAX_DIGITS.into();
        match self.most_scale as u8 {
            _ if is_uniform && self.most_scale == 0 && !self.past_64_bits => Type::BigInt,
            _ if !(self.past_double || is_uniform && is_decimal) => Type::Double,
            // The short form must leave later rows room before the point.
            scale @ ..=6 if digits <= SHORT_PRECISION.into() => Type::Decimal { precision: SHORT_PRECISION, scale },
            scale if is_decimal => Type::Decimal { precision: MAX_DIGITS, scale },
            _ => Type::Text,
        }
    }
}

/// What the cells of a column have been like so far.
#[derive(Clone, Debug)]
pub(super) struct Profile {
    pub habits: Habits,
    pub evidence: Evidence,
    kinds: u16,
    /// Why a cell made the column text, where a person might have expected another type.
    oddity: Option<String>,
    plain: Digits,
    /// The other numbers, as each decimal mark reads them.
    spelled: [Digits; 2],
    /// Why the type that its source gave does not hold a value.
    pub misfit: Option<String>,
    pub has_zero_date: bool,
}

impl Profile {
    pub fn new(habits: Habits) -> Self {
        let (evidence, kinds, oddity, misfit, has_zero_date) = Default::default();
        Self { habits, evidence, kinds, oddity, plain: Digits::NONE, spelled: [Digits::NONE; 2], misfit, has_zero_date }
    }

    /// Whether no cell can change the type any more.
    pub fn is_settled(&self) -> bool {
        self.kinds & TEXT != 0
    }

    /// Whether there was nothing but bare empty cells.
    pub fn is_blank(&self) -> bool {
        self.kinds == 0
    }

    /// Takes a cell into account, and gives its value if it is plain and `ty`, which is not text, holds it.
    #[inline]
    pub fn observe(&mut self, text: &[u8], ty: Type) -> Option<Cell<'static>> {
        let trimmed = text.trim_ascii();
        if let Some(days) = parse_date(trimmed) {
            self.kinds |= DATE;
            return match ty {
                Type::Date => Some(Cell::Int(days.into())),
                _ => (ty == Type::Timestamp).then(|| Cell::Int(i64::from(days) * DAY_MICROS)),
            };
        }
        let Some(number) = Number::parse(trimmed).filter(|number| !number.like_code) else {
            return self.observe_other(text, trimmed, ty);
        };
        self.kinds |= NUMBER;
        self.plain.add(trimmed, number);
        self.evidence.plain_number(number);
        match ty {
            Type::BigInt if number.scale == 0 => i64::try_from(number.mantissa).ok().map(Cell::Int),
            Type::Decimal { precision, scale } => {
                number.at_scale(scale).filter(|&units| fits(units, precision)).map(Cell::Wide)
            }
            Type::Double => coerce::parse(trimmed, ty),
            _ => None,
        }
    }

    fn observe_other(&mut self, text: &[u8], trimmed: &[u8], ty: Type) -> Option<Cell<'static>> {
        let is_one_of = |words: &[&str]| words.iter().any(|word| trimmed.eq_ignore_ascii_case(word.as_bytes()));
        let (kind, cell) = if let Some((micros, is_zoned)) = parse_timestamp(trimmed) {
            let (kind, own) = if is_zoned { (ZONED, Type::TimestampTz) } else { (TIMESTAMP, Type::Timestamp) };
            (kind, (ty == own).then_some(Cell::Int(micros)))
        } else if text.is_empty() && !self.habits.has_no_empty_text {
            (EMPTY_TEXT, None)
        } else if is_null_marker(trimmed) {
            (MARKER, Some(Cell::Null))
        } else if is_one_of(&["true", "false"]) {
            (BOOLEAN, coerce::parse(trimmed, ty).filter(|_| ty == Type::Boolean))
        } else if is_one_of(&["nan", "inf", "-inf", "infinity", "-infinity"]) {
            (NOT_FINITE, coerce::parse(trimmed, ty).filter(|_| ty == Type::Double))
        } else if let Some(kind) = self.observe_spelled(trimmed) {
            (kind, None)
        } else {
            self.observe_text(text);
            (TEXT, None)
        };
        self.kinds |= kind;
        cell
    }

    fn observe_spelled(&mut self, trimmed: &[u8]) -> Option<u16> {
        if self.habits.is_literal {
            return None;
        }
        let readings = self.evidence.spelled_number(trimmed);
        for (digits, plain) in self.spelled.iter_mut().zip(&readings) {
            let number = plain.as_ref().and_then(|plain| Some((plain, Number::parse(plain.as_bytes())?)));
            number.into_iter().for_each(|(plain, number)| digits.add(plain.as_bytes(), number));
        }
        if readings.iter().any(Option::is_some) {
            return Some(NUMBER);
        }
        let plain = self.evidence.spelled_date(trimmed, self.habits.order)?;
        let (_, is_zoned) = parse_timestamp(plain.as_bytes())?;
        Some(if is_zoned {
            ZONED
        } else if plain.contains('T') {
            TIMESTAMP
        } else {
            DATE
        })
    }

    fn observe_text(&mut self, text: &[u8]) {
        if self.is_settled() {
            return;
        }
        let cell = String::from_utf8_lossy(&text[..text.len().min(400)]);
        let is_mostly_digits = 2 * cell.chars().filter(|c| c.is_numeric()).count() >= cell.chars().count();
        let looks_typed = self.kinds & TYPED != 0 || is_mostly_digits && !cell.starts_with(char::is_alphabetic);
        self.oddity = habits::hint(text.trim_ascii(), Type::Date, self.habits)
            .or_else(|| looks_typed.then(|| format!("{} fits no other type", excerpt(&cell))));
    }

    /// Takes into account only the spelling of a cell whose type is given.
    #[inline]
    pub fn observe_given(&mut self, trimmed: &[u8], ty: Type, is_plain: bool) {
        match is_plain {
            true if self.evidence.has_point() || !is_number(ty) || !trimmed.contains(&b'.') => {}
            _ if self.habits.is_literal => {}
            _ if !is_number(ty) => _ = self.evidence.spelled_date(trimmed, self.habits.order),
            _ => match Number::parse(trimmed) {
                Some(number) => self.evidence.plain_number(number),
                None => _ = self.evidence.spelled_number(trimmed),
            },
        }
    }

    /// The decimal marks that it shows, unless it is text whatever they are.
    pub fn marks(&self) -> Marks {
        if self.is_settled() { Marks::default() } else { self.evidence.marks() }
    }

    /// Why the column is text, if that may come as a surprise.
    pub fn why_text(&self, others: Marks) -> Option<String> {
        Some(match (self.read(others), &self.oddity) {
            (Ok((ty, _)), _) if ty != Type::Text => return None,
            (_, Some(why)) => why.clone(),
            (Err(why), _) => why,
            _ if self.kinds & !MARKER == 0 => "it has no value to tell another type by".into(),
            _ if self.is_settled() || self.kinds & TYPED == 0 => return None,
            _ if self.kinds & EMPTY_TEXT != 0 => "it has \"\", which is empty text and not NULL".into(),
            _ => "no other type holds all its cells".into(),
        })
    }

    pub fn merge(&mut self, other: &Self) {
        self.oddity = self.oddity.take().or_else(|| other.oddity.clone());
        self.misfit = self.misfit.take().or_else(|| other.misfit.clone());
        self.has_zero_date |= other.has_zero_date;
        self.kinds |= other.kinds;
        self.evidence.merge(&other.evidence);
        self.plain = self.plain.with(other.plain);
        self.spelled = [0, 1].map(|mark| self.spelled[mark].with(other.spelled[mark]));
    }

    /// The type, where the table's columns show the marks `others`.
    pub fn decide(&self, others: Marks) -> (Type, Reading) {
        self.read(others).ok().filter(|(ty, _)| *ty != Type::Text).unwrap_or((Type::Text, Reading::Plain))
    }

    fn read(&self, others: Marks) -> Result<(Type, Reading), String> {
        let dates = |ty| Ok((ty, self.evidence.read_dates(self.habits)?));
        match self.kinds & !MARKER {
            BOOLEAN => Ok((Type::Boolean, Reading::Plain)),
            DATE => dates(Type::Date),
            ZONED => dates(Type::TimestampTz),
            kinds if kinds & !DATE == TIMESTAMP => dates(Type::Timestamp),
            kinds if kinds & !NOT_FINITE == NUMBER => {
                let reading = self.evidence.read_numbers(self.habits, others)?;
                let digits = if reading == Reading::Mark(',') {
                    // Its plain numbers are then all whole.
                    let whole = self.plain.whole + if self.evidence.may_be_grouped() { 3 } else { 0 };
                    let least_scale = if self.plain.least_scale == i32::MAX { i32::MAX } else { 0 };
                    Digits { whole, least_scale, most_scale: 0, ..self.plain }.with(self.spelled[1])
                } else {
                    self.plain.with(self.spelled[0])
                };
                if reading == Reading::Mark(',') && digits.least_scale != digits.most_scale {
                    self.evidence.doubt_of_lists(self.habits).map_or(Ok(()), Err)?;
                }
                let floats = if digits.past_double { Type::Text } else { Type::Double };
                Ok((if kinds == NUMBER { digits.data_type() } else { floats }, reading))
            }
            _ => Ok((Type::Text, Reading::Plain)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_type_holds_every_cell_in_any_order() {
        for (cells, expected) in [
            ("1|-5| 7 |NA|\\N|NULL", "BIGINT"),
            ("9223372036854775807|-9223372036854775808", "BIGINT"),
            ("1|9223372036854775808", "DECIMAL(38,0)"),
            ("1.50|-20.25", "DECIMAL(18,2)"),
            ("0.1234567|999999999999.1234567", "DECIMAL(38,7)"),
            ("1|2.5|1e-7", "DOUBLE"),
            ("1e3|2e3", "DOUBLE"),
            ("1.5|NaN|-inf", "DOUBLE"),
            ("0.25|12345678901234567", "DECIMAL(38,2)"),
            ("0.10000000000000001|2.5", "DECIMAL(38,17)"),
            ("0.0000000000000000000000000001234567890123456789|99999999999", "TEXT"),
            ("0.12345678901234567890123456789|99999999999", "TEXT"),
            ("9007199254740993|NaN", "TEXT"),
            ("1e999", "TEXT"),
            ("TRUE|false|NA", "BOOLEAN"),
            ("2024-02-29|NA", "DATE"),
            ("2024-02-29|2024-02-29 10:00", "TIMESTAMP"),
            ("2024-02-29T10:00:00Z|2024-02-29T10:00:00+02:00", "TIMESTAMPTZ"),
            ("2024-02-29T10:00:00Z|2024-02-29T10:00:00", "TEXT"),
            ("2024-02-29|2023-02-30", "TEXT"),
            ("10001|00731", "TEXT"),
            ("1|+4930", "TEXT"),
            ("1|", "TEXT"),
            ("1|true", "TEXT"),
            ("NA|NULL", "TEXT"),
            ("Nan|Inf", "TEXT"),
        ] {
            let mut cells: Vec<_> = cells.split('|').collect();
            for _ in 0..2 {
                let mut profile = Profile::new(Habits::default());
                cells.iter().for_each(|cell| _ = profile.observe(cell.as_bytes(), Type::Text));
                let ty = profile.decide(Marks::default()).0;
                assert_eq!(ty.to_string(), expected, "{cells:?}");
                assert!(
                    ty == Type::Text || cells.iter().all(|cell| profile.observe(cell.as_bytes(), ty).is_some()),
                    "{cells:?}"
                );
                cells.reverse();
            }
        }
    }
}
