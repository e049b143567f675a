//! How a column's numbers and dates are spelled: which readings its cells allow, and which one they settle on.

use es2_types::cell::Cell;
use es2_types::coerce::{self, is_number};
use es2_types::number::Number;
use es2_types::time::parse_timestamp;
use es2_types::{Result, Type, err};

use crate::{CsvOptions, DateOrder, spelling};

const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];
pub(super) const MARKS: [char; 2] = ['.', ','];

/// What the user or the format says beforehand.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Habits {
    /// Only the plain spelling counts.
    pub is_literal: bool,
    /// An empty cell in quotes is no more than a blank.
    pub has_no_empty_text: bool,
    /// Commas separate the cells, so one inside a cell may well separate a list.
    pub has_commas: bool,
    /// Two spellings of a number could be two keys.
    pub is_key: bool,
    pub mark: Option<char>,
    pub order: Option<DateOrder>,
}

impl Habits {
    pub fn check(options: &CsvOptions) -> Result<()> {
        match options.decimal_mark.filter(|mark| !MARKS.contains(mark)) {
            Some(mark) => Err(err!(InvalidInput, "{mark:?} cannot be the decimal mark; it is a point or a comma")),
            None => Ok(()),
        }
    }
}

/// How a column's cells are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Reading {
    #[default]
    Plain,
    /// With this decimal mark, and groups of thousands.
    Mark(char),
    /// A number such as 1.234 is not read, since its point may group thousands.
    Unclear,
    /// Without an order, only dates that have one meaning are read.
    Dates(Option<DateOrder>),
}

impl Reading {
    /// A cell without the spaces around it, in the plain spelling.
    pub fn respell(self, text: &[u8], habits: Habits) -> Option<String> {
        let as_it_is = || String::from_utf8(text.to_vec()).ok();
        match self {
            Self::Plain => as_it_is(),
            Self::Unclear => as_it_is().filter(|_| !Number::parse(text).is_some_and(may_be_grouped)),
            Self::Mark(mark) => spelling::number(text, mark)
                .map(|it| it.text)
                .or_else(|| as_it_is().filter(|it| mark == '.' || !it.contains('.'))),
            Self::Dates(_) if parse_timestamp(text).is_some() => as_it_is(),
            Self::Dates(Some(order)) => spelling::instant(text, order, habits.order.is_some()),
            Self::Dates(None) => match ORDERS.map(|order| date(text, order, false)) {
                [Some(one), Some(other)] if one != other => None,
                [one, other] => one.or(other),
            },
        }
    }

    /// What a person should know of it.
    pub fn notice(self, habits: Habits) -> Option<String> {
        match self {
            Self::Mark(mark) if habits.mark.is_none() => {
                let group = if mark == ',' { '.' } else { ',' };
                Some(format!(
                    "its numbers were read with {mark:?} as the decimal mark, so that 1{group}234 is 1234; --decimal says otherwise"
                ))
            }
            Self::Dates(Some(order)) if habits.order.is_none() => {
                let first = if order == DateOrder::DayFirst { "day" } else { "month" };
                Some(format!("its dates were read with the {first} first; --dates says otherwise"))
            }
            _ => None,
        }
    }
}

#[inline]
fn may_be_grouped(number: Number) -> bool {
    number.scale == 3 && !number.scientific && (1000..1_000_000).contains(&number.mantissa.abs())
}

/// A date that exists, in the plain spelling.
fn date(text: &[u8], order: DateOrder, has_short_years: bool) -> Option<String> {
    spelling::instant(text, order, has_short_years).filter(|plain| parse_timestamp(plain.as_bytes()).is_some())
}

/// Reads `20240531`, which only a column that is known to hold dates can mean as one.
pub(super) fn compact_date(text: &[u8], ty: Type) -> Option<Cell<'static>> {
    let &[y0, y1, y2, y3, m0, m1, d0, d1] = text else { return None };
    coerce::parse(&[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1], ty)
}

/// What a table's columns show of its decimal mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Marks(u16);

impl std::ops::BitOr for Marks {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Marks {
    fn only(self) -> Option<char> {
        match self.0 & (SHOWS_POINT | SHOWS_COMMA) {
            SHOWS_POINT => Some('.'),
            SHOWS_COMMA => Some(','),
            _ => None,
        }
    }
}

const SHOWS_POINT: u16 = 1;
const SHOWS_COMMA: u16 = 1 << 1;
const NOT_POINT: u16 = 1 << 2;
const NOT_COMMA: u16 = 1 << 3;
/// Such as 1.234, which is plain and yet may be thousands.
const PLAIN_GROUP: u16 = 1 << 4;
const SPELLED_NUMBER: u16 = 1 << 5;
const SHORT_LEAD: u16 = 1 << 6;
/// Such as 1,234.
const TWO_NUMBERS: u16 = 1 << 7;
const SPELLED_DATE: u16 = 1 << 8;
const NOT_DAY_FIRST: u16 = 1 << 9;
const NOT_MONTH_FIRST: u16 = 1 << 10;
/// Such as 03/04/2025.
const TWO_DATES: u16 = 1 << 11;
/// Such as 03.04.2025, where custom has the day first.
const DOTTED: u16 = 1 << 12;
/// Such as 1.234,5. Nothing less makes thousands of a plain number.
const GROUPS_BY_POINTS: u16 = 1 << 13;

/// What a column's cells have shown of their spelling.
#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    signs: u16,
    /// A cell that can be read in two ways, or failing that any that is not plain.
    example: Option<String>,
}

impl Evidence {
    pub fn merge(&mut self, other: &Self) {
        if self.signs & (TWO_NUMBERS | TWO_DATES) == 0 && other.example.is_some() {
            self.example.clone_from(&other.example);
        }
        self.signs |= other.signs;
    }

    /// Whether a cell is not in the plain spelling.
    pub fn is_spelled(&self) -> bool {
        self.signs & (SPELLED_NUMBER | SPELLED_DATE) != 0
    }

    pub fn may_be_grouped(&self) -> bool {
        self.signs & PLAIN_GROUP != 0
    }

    /// Whether plain numbers can add nothing to it.
    #[inline]
    pub fn has_point(&self) -> bool {
        self.signs & SHOWS_POINT != 0
    }

    pub fn marks(&self) -> Marks {
        Marks(self.signs & (SHOWS_POINT | SHOWS_COMMA | GROUPS_BY_POINTS))
    }

    #[inline]
    pub fn plain_number(&mut self, number: Number) {
        if number.scale != 0 {
            self.signs |= if may_be_grouped(number) { PLAIN_GROUP } else { SHOWS_POINT | NOT_COMMA };
        }
    }

    fn note(&mut self, signs: u16, text: &[u8]) {
        if self.example.is_none() || signs & !self.signs & (TWO_NUMBERS | TWO_DATES) != 0 {
            self.example = Some(es2_types::excerpt(&String::from_utf8_lossy(text)));
        }
        self.signs |= signs;
    }

    /// Takes a cell that is no plain number into account, and gives what it is with each of [`MARKS`].
    pub fn spelled_number(&mut self, text: &[u8]) -> [Option<String>; 2] {
        let is_sound = |it: &spelling::Respelled| Number::parse(it.text.as_bytes()).is_some_and(|it| !it.like_code);
        let [point, comma] = MARKS.map(|mark| spelling::number(text, mark).filter(is_sound));
        let signs = match (&point, &comma) {
            (None, None) => return [None, None],
            (Some(point), Some(comma)) if point.text != comma.text => TWO_NUMBERS,
            (Some(_), Some(_)) => 0,
            // Groups between points alone are as likely an address or a version.
            (None, Some(comma)) if !comma.has_fraction => NOT_POINT | TWO_NUMBERS,
            (None, Some(_)) => NOT_POINT | SHOWS_COMMA | if text.contains(&b'.') { GROUPS_BY_POINTS } else { 0 },
            (Some(point), None) => NOT_COMMA | if point.has_fraction || point.has_short_lead { SHOWS_POINT } else { 0 },
        };
        let has_short_lead =
            point.iter().chain(&comma).any(|it| it.has_short_lead || it.groups == 0 && signs != TWO_NUMBERS);
        self.note(signs | SPELLED_NUMBER | if has_short_lead { SHORT_LEAD } else { 0 }, text);
        [point, comma].map(|it| it.map(|it| it.text))
    }

    /// Takes a cell that is not ISO 8601 into account, and gives one of the times that it may be.
    pub fn spelled_date(&mut self, text: &[u8], given: Option<DateOrder>) -> Option<String> {
        if let Some(order) = given {
            return date(text, order, true).inspect(|_| self.note(SPELLED_DATE, text));
        }
        let [day_first, month_first] = ORDERS.map(|order| date(text, order, false));
        let signs = match (&day_first, &month_first) {
            (None, None) => return None,
            (None, _) => NOT_DAY_FIRST,
            (_, None) => NOT_MONTH_FIRST,
            (one, other) if one == other => 0,
            _ if text.iter().find(|byte| !byte.is_ascii_digit()) == Some(&b'.') => DOTTED,
            _ => TWO_DATES,
        };
        self.note(signs | SPELLED_DATE, text);
        day_first.or(month_first)
    }

    /// How to read its numbers, where the table's other columns show `others`; or else why they cannot be read.
    pub fn read_numbers(&self, habits: Habits, others: Marks) -> Result<Reading, String> {
        let (has, example) = (|signs: u16| self.signs & signs != 0, self.example.as_deref().unwrap_or_default());
        let unclear = || format!("{example} may be a number; to read it as one, name the decimal mark with --decimal");
        let mark = match habits.mark {
            _ if habits.is_literal => '.',
            Some(mark) => mark,
            _ if has(SHOWS_POINT) && has(SHOWS_COMMA) => {
                return Err("it has both decimal points and decimal commas".into());
            }
            _ if habits.is_key && has(SPELLED_NUMBER) => return Err(unclear()),
            _ if let Some(mark) = self.marks().only() => mark,
            _ if !has(SPELLED_NUMBER) => others.only().filter(|_| !habits.has_commas && !habits.is_key).unwrap_or('.'),
            _ if has(SHORT_LEAD) && has(TWO_NUMBERS | PLAIN_GROUP)
                || others.only() == Some(',') && has(TWO_NUMBERS) && !has(NOT_POINT) =>
            {
                others.only().ok_or_else(unclear)?
            }
            _ if has(SHORT_LEAD) => '.',
            _ => return Err(unclear()),
        };
        if habits.mark.is_none() && mark == ',' && has(PLAIN_GROUP) && (self.signs | others.0) & GROUPS_BY_POINTS == 0 {
            return Err("a point in it may group thousands, as there are decimal commas too; name the decimal mark with --decimal".into());
        }
        if has(if mark == '.' { NOT_POINT } else { NOT_COMMA }) {
            return Err(format!("not all its cells are numbers with {mark:?} as the decimal mark"));
        }
        Ok(if has(SPELLED_NUMBER) || mark == ',' && has(PLAIN_GROUP) { Reading::Mark(mark) } else { Reading::Plain })
    }

    /// Why its numbers, which differ in their count of decimals, may rather be lists.
    pub fn doubt_of_lists(&self, habits: Habits) -> Option<String> {
        let is_open = habits.has_commas && habits.mark.is_none() && self.signs & GROUPS_BY_POINTS == 0;
        let example = self.example.as_ref().filter(|_| is_open)?;
        Some(format!("{example} may be a list or a number; to read it as a number, use --decimal ,"))
    }

    /// How to read its dates, or else why they cannot be read.
    pub fn read_dates(&self, habits: Habits) -> Result<Reading, String> {
        let (has, example) = (|signs: u16| self.signs & signs != 0, self.example.as_deref().unwrap_or_default());
        Ok(Reading::Dates(match (has(NOT_DAY_FIRST), has(NOT_MONTH_FIRST)) {
            _ if !has(SPELLED_DATE) => return Ok(Reading::Plain),
            _ if habits.order.is_some() => habits.order,
            (true, true) => return Err("some of its dates have the day first, and some the month".into()),
            (true, false) => Some(DateOrder::MonthFirst),
            (false, true) => Some(DateOrder::DayFirst),
            _ if has(TWO_DATES) => return Err(ambiguous_date(example)),
            _ => has(DOTTED).then_some(DateOrder::DayFirst),
        }))
    }

    /// How to read a column whose type is given. Cells that the reading does not suit are bad rows.
    pub fn read_as(&self, ty: Type, habits: Habits, others: Marks) -> Reading {
        match ty {
            _ if is_number(ty) => self.read_numbers(habits, others).unwrap_or_else(|_| match habits.mark {
                Some(mark) => Reading::Mark(mark),
                None if self.may_be_grouped() && !self.is_spelled() => Reading::Unclear,
                None if self.signs & TWO_NUMBERS == 0 || self.has_point() => Reading::Mark('.'),
                None => Reading::Plain,
            }),
            Type::Date | Type::Timestamp | Type::TimestampTz => self.read_dates(habits).unwrap_or(Reading::Dates(None)),
            _ => Reading::Plain,
        }
    }
}

fn ambiguous_date(example: &str) -> String {
    format!("{example} may have the day or the month first; say which with --dates dmy or --dates mdy")
}

/// The option that would have a cell read, if there is one.
pub(super) fn hint(text: &[u8], ty: Type, habits: Habits) -> Option<String> {
    let shown = es2_types::excerpt(&String::from_utf8_lossy(&text[..text.len().min(400)]));
    let all_orders = [DateOrder::DayFirst, DateOrder::MonthFirst, DateOrder::YearFirst];
    let is_date = |has_short_years| all_orders.iter().any(|&order| date(text, order, has_short_years).is_some());
    match ty {
        _ if habits.is_literal => None,
        _ if is_number(ty) => {
            let fits =
                |mark| spelling::number(text, mark).is_some_and(|it| coerce::parse(it.text.as_bytes(), ty).is_some());
            (habits.mark.is_none() && MARKS.into_iter().any(fits))
                .then(|| format!("to read {shown}, name the decimal mark with --decimal"))
        }
        Type::Boolean | Type::Binary => None,
        _ if habits.order.is_some() || parse_timestamp(text).is_some() => None,
        _ if matches!(ORDERS.map(|order| date(text, order, false)), [Some(one), Some(other)] if one != other) => {
            Some(ambiguous_date(&shown))
        }
        _ => (is_date(true) && !is_date(false))
            .then(|| format!("{shown} has a year of two digits; to read it, use --dates dmy, mdy or ymd")),
    }
}
