//! Numbers and dates as people write them, turned into the plain spelling.

use crate::DateOrder;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// No number or date is longer.
const MOST_BYTES: usize = 64;

/// A number without its groups, and with a point.
pub(crate) struct Respelled {
    pub text: String,
    pub has_fraction: bool,
    /// How many separators of thousands it had.
    pub groups: usize,
    /// Its first group is short, unlike that of a list of codes or a phone number.
    pub has_short_lead: bool,
}

/// Whether a cell, without the spaces around it, stands for NULL in a column that is not text.
#[inline]
pub(crate) fn is_null_marker(trimmed: &[u8]) -> bool {
    matches!(trimmed, b"" | b"NA" | b"NULL" | b"\\N")
}

fn are_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Reads a number whose fraction begins at `mark`, and whose thousands may be grouped.
pub(crate) fn number(text: &[u8], mark: char) -> Option<Respelled> {
    let text = std::str::from_utf8(text).ok().filter(|text| text.len() <= MOST_BYTES)?;
    let (sign, body) = text.strip_prefix(['-', '\u{2212}']).map_or(("", text), |body| ("-", body));
    let (body, exponent) = body.split_at(body.find(['e', 'E']).unwrap_or(body.len()));
    let (whole, fraction) = body.split_once(mark).map_or((body, None), |(whole, fraction)| (whole, Some(fraction)));
    let separator = whole.chars().find(|c| !c.is_ascii_digit());
    let mut groups = whole.split(|c| Some(c) == separator);
    let (lead, count) = (groups.next()?, groups.clone().count());
    let is_grouped = separator.is_none_or(|separator| {
        ".,' \u{a0}\u{202f}\u{2009}\u{2019}".contains(separator)
            && lead.len() <= 3
            && !lead.starts_with('0')
            && groups.clone().all(|group| group.len() == 3 && are_digits(group))
    });
    if !(are_digits(lead) && is_grouped && fraction.is_none_or(are_digits)) {
        return None;
    }
    let mut plain: String = [sign, lead].into_iter().chain(groups).collect();
    plain.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]).chain([exponent]));
    Some(Respelled {
        text: plain,
        has_fraction: fraction.is_some(),
        groups: count,
        has_short_lead: count > 0 && lead.len() < 3,
    })
}

fn position(word: &str, names: &[&str]) -> Option<usize> {
    let word = word.to_ascii_lowercase();
    names.iter().position(|name| *name == word || name[..3] == word || word == "sept" && *name == "september")
}

/// Takes the next run of digits or of letters off `text`.
fn part<'a>(text: &mut &'a str) -> Option<&'a str> {
    let is_number = text.starts_with(|c: char| c.is_ascii_digit());
    let is_other = |c: char| if is_number { !c.is_ascii_digit() } else { !c.is_ascii_alphabetic() };
    let part;
    (part, *text) = text.split_at(text.find(is_other).unwrap_or(text.len()));
    Some(part).filter(|part| !part.is_empty())
}

/// Takes what stands between two parts of a date off `text`.
fn gap<'a>(text: &mut &'a str) -> Option<&'a str> {
    let rest = ["st", "nd", "rd", "th"].iter().find_map(|ending| text.strip_prefix(ending)).unwrap_or(text);
    let gap = [", ", ". ", "/", "-", ".", " "].into_iter().find(|gap| rest.starts_with(gap))?;
    *text = &rest[gap.len()..];
    Some(gap)
}

/// Reads a date with an optional time as ISO 8601, which may still name a day that does not exist. `order` counts only
/// where the text does not show it.
pub(crate) fn instant(text: &[u8], order: DateOrder, has_short_years: bool) -> Option<String> {
    let mut rest = std::str::from_utf8(text).ok().filter(|text| (6..=MOST_BYTES).contains(&text.len()))?;
    let mut first = part(&mut rest)?;
    if position(first, &WEEKDAYS).is_some() {
        first = gap(&mut rest).and_then(|_| part(&mut rest))?;
    }
    let (before, second, after, third) = (gap(&mut rest)?, part(&mut rest)?, gap(&mut rest)?, part(&mut rest)?);
    let is_named = !are_digits(first) || !are_digits(second);
    if !is_named && (before != after || matches!(before, " " | ", ")) {
        return None;
    }
    let (year, month, day) = match order {
        _ if !are_digits(first) => (third, first, second),
        _ if first.len() == 4 => (first, second, third),
        DateOrder::YearFirst if third.len() != 4 => (first, second, third),
        _ if is_named => (third, second, first),
        DateOrder::DayFirst => (third, second, first),
        DateOrder::MonthFirst => (third, first, second),
        DateOrder::YearFirst => return None,
    };
    let short = |text: &str| text.parse::<usize>().ok().filter(|_| text.len() <= 2);
    let month = short(month).or_else(|| position(month, &MONTHS).map(|index| index + 1))?;
    let year = match (year.len(), year.parse::<usize>().ok()?) {
        (4, year) => year,
        (2, year) if has_short_years => year + if year < 69 { 2000 } else { 1900 },
        _ => return None,
    };
    let time = if rest.is_empty() { String::new() } else { time(rest)? };
    Some(format!("{year:04}-{month:02}-{:02}{time}", short(day)?))
}

/// What follows a date, such as ` 2:30 PM`.
fn time(text: &str) -> Option<String> {
    let text = text.strip_prefix([' ', 'T', ','])?.trim_start();
    let (hour, rest) = text.split_once(':')?;
    let (clock, rest) =
        rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && !":.".contains(c)).unwrap_or(rest.len()));
    let hour = hour.parse::<u8>().ok().filter(|_| are_digits(hour))?;
    let rest = rest.trim_start().to_ascii_uppercase();
    let (hour, zone) = match (rest.strip_prefix("AM"), rest.strip_prefix("PM")) {
        (None, None) => (hour, &*rest),
        _ if !(1..=12).contains(&hour) => return None,
        (Some(zone), _) => (hour % 12, zone),
        (_, Some(zone)) => (hour % 12 + 12, zone),
    };
    Some(format!("T{hour:02}:{clock}{}", if zone.trim() == "GMT" { "Z" } else { zone.trim() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_lose_only_their_groups() {
        let plain = |text: &str, mark| number(text.as_bytes(), mark).map(|it| it.text);
        for (text, mark, expected) in [
            ("1,5", ',', "1.5"),
            ("-1.234.567,80", ',', "-1234567.80"),
            ("1\u{202f}234,5", ',', "1234.5"),
            ("\u{2212}1'234.50", '.', "-1234.50"),
            ("1,234", '.', "1234"),
            ("2,5E-3", ',', "2.5E-3"),
        ] {
            assert_eq!(plain(text, mark).as_deref(), Some(expected));
        }
        for text in ["1,5", "0,123", "1234,567", "1,234 567", "1,,234", "1.2.3", ",5", "1,234.", "1x234", ""] {
            assert_eq!(plain(text, '.'), None, "{text}");
        }
    }

    #[test]
    fn dates_follow_the_order_only_where_they_do_not_show_one() {
        let iso = |text: &str| instant(text.as_bytes(), DateOrder::MonthFirst, false);
        for text in
            ["3/4/2025", "03-04-2025", "2025/3/4", "4 Mar 2025", "04-MAR-2025", "Tue, March 4th, 2025", "Mar. 4 2025"]
        {
            assert_eq!(iso(text).as_deref(), Some("2025-03-04"), "{text}");
        }
        assert_eq!(iso("3/4/2025 12:05 am").as_deref(), Some("2025-03-04T00:05"));
        assert_eq!(iso("4 Mar 2025 9:05:01 GMT").as_deref(), Some("2025-03-04T09:05:01Z"));
        for text in [
            "3/4/25",
            "3/4-2025",
            "3 4 2025",
            "4 Marsh 2025",
            "3/4/2025 13:00 PM",
            "3/4/2025 x",
            "1.2.3.4",
            "3/444/2025",
        ] {
            assert_eq!(iso(text), None, "{text}");
        }
        assert_eq!(instant(b"69.12.31", DateOrder::YearFirst, true).as_deref(), Some("1969-12-31"));
    }
}
