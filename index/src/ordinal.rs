//! Encoded values as 64-bit numbers in the same order, for kd indexes and the overlays.

use es2_types::Type;
use es2_types::expr::Span;
use es2_types::key::{self, NULL};

const SIGN: u64 = 1 << 63;

/// Whether no two values of a type have the same ordinal.
pub(crate) fn is_exact(ty: Type) -> bool {
    !matches!(ty, Type::Text | Type::Binary | Type::Decimal { precision: 19.., .. })
}

/// The ordinal of the encoded column that `value` begins with, or of a mark near one. NULL has the greatest.
#[inline]
pub(crate) fn of(value: &[u8], ty: Type) -> u64 {
    let (bytes, mut padded) = (value.get(1..).unwrap_or_default(), [0; 16]);
    if value.first() >= Some(&NULL) {
        return u64::MAX;
    }
    let length = bytes.len().min(if let Type::Decimal { .. } = ty { 16 } else { 8 });
    padded[..length].copy_from_slice(&bytes[..length]);
    let number = u128::from_be_bytes(padded);
    let units = number as i128 ^ i128::MIN;
    match ty {
        Type::Decimal { precision: ..19, .. } => units.clamp(i64::MIN.into(), i64::MAX.into()) as u64 ^ SIGN,
        Type::Decimal { .. } => {
            let bits = (units as f64).to_bits();
            if bits & SIGN == 0 { bits | SIGN } else { !bits }
        }
        _ => (number >> 64) as u64,
    }
}

/// The ordinals of all the columns of an encoded value.
#[inline]
pub(crate) fn of_columns<'a>(value: &'a [u8], types: &'a [Type]) -> impl Iterator<Item = (u64, bool)> + 'a {
    let columns = (0..types.len()).map(|slot| (key::column(value, types, slot), types[slot]));
    columns.map(|(column, ty)| (of(column, ty), column == [NULL]))
}

/// The least and the greatest ordinal of the values in a span of one column, unless there is none.
pub(crate) fn of_span(span: &Span, ty: Type) -> Option<(u64, u64)> {
    let (least, greatest) = (of(&span.start, ty), of(&span.end, ty));
    // A mark that is a whole value is in a span that it starts, and not in one that it ends. A longer one is just past.
    let whole_bytes = if let Type::Decimal { .. } = ty { 17 } else { 9 };
    let least = least.checked_add((is_exact(ty) && span.start.len() > whole_bytes).into())?;
    let greatest = greatest.checked_sub((is_exact(ty) && span.end.len() == whole_bytes).into())?;
    (least <= greatest).then_some((least, greatest))
}

/// The value as a coordinate: a date in days, and a timestamp in seconds. NULL and NaN give NaN or the greatest.
#[inline]
pub(crate) fn coordinate(ordinal: u64, ty: Type) -> f64 {
    let (integer, float) =
        ((ordinal ^ SIGN) as i64 as f64, f64::from_bits(if ordinal & SIGN == 0 { !ordinal } else { ordinal ^ SIGN }));
    // The bounds of a range that is open below are past the least float.
    let float = if float.is_nan() && ordinal & SIGN == 0 { f64::NEG_INFINITY } else { float };
    match ty {
        Type::Real | Type::Double => float,
        Type::Decimal { precision, scale } => (if precision < 19 { integer } else { float }) / TENS[usize::from(scale)],
        Type::Timestamp | Type::TimestampTz => integer / 1e6,
        _ => integer,
    }
}

const TENS: [f64; 39] = {
    let (mut tens, mut power) = ([1.0; 39], 1);
    while power < 39 {
        tens[power] = 10_u128.pow(power as u32) as f64;
        power += 1;
    }
    tens
};
