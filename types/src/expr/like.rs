//! LIKE with text between two `%`. One search of all a column's bytes finds the few rows that can match, where Arrow
//! would search each row, or run a regular expression on it.

use arrow::array::{Array, BooleanArray, BooleanBufferBuilder, StringArray};
use memchr::memmem::Finder;

/// `None` if the pattern is of another kind.
pub(super) fn search(texts: &StringArray, pattern: &str) -> Option<BooleanArray> {
    let (prefix, rest) = pattern.split_once('%').filter(|_| !pattern.contains(['_', '\\']))?;
    let (middle, suffix) = rest.rsplit_once('%')?;
    let pieces: Vec<_> = middle.split('%').filter(|piece| !piece.is_empty()).map(Finder::new).collect();
    let longest = pieces.iter().max_by_key(|piece| piece.needle().len())?;
    let matches = |text: &[u8]| {
        let middle = text.strip_prefix(prefix.as_bytes())?.strip_suffix(suffix.as_bytes())?;
        pieces.iter().try_fold(middle, |rest, piece| Some(&rest[piece.find(rest)? + piece.needle().len()..])).map(drop)
    };
    let (offsets, bytes, mut row) = (texts.value_offsets(), texts.value_data(), 0);
    let (offset, mut found) = (|row: usize| offsets[row] as usize, BooleanBufferBuilder::new(texts.len()));
    found.append_n(texts.len(), false);
    while let Some(hit) = longest.find(&bytes[offset(row)..offset(texts.len())]) {
        let hit = offset(row) + hit;
        while offset(row + 1) <= hit {
            row += 1;
        }
        found.set_bit(row, matches(&bytes[offset(row)..offset(row + 1)]).is_some());
        row += 1;
    }
    Some(BooleanArray::new(found.finish(), texts.nulls().cloned()))
}

#[cfg(test)]
mod tests {
    use arrow::compute::kernels::comparison::like;

    use super::*;

    #[test]
    fn it_agrees_with_arrow() {
        let word = |number: u32, letters: [&str; 3]| -> String {
            std::iter::successors(Some(number), |rest| Some(rest / 3).filter(|it| *it > 0))
                .map(|it| letters[it as usize % 3])
                .collect()
        };
        let texts: StringArray =
            (0..400).map(|number| (number % 50 != 7).then(|| word(number, ["a", "é", ""]))).collect();
        let (texts, mut searched) = (texts.slice(3, 390), 0);
        for pattern in (0..2000).map(|number| word(number, ["a", "%", "é"])) {
            if let Some(found) = search(&texts, &pattern) {
                assert_eq!(found, like(&texts, &StringArray::new_scalar(&pattern)).unwrap(), "{pattern}");
                searched += 1;
            }
        }
        assert!(searched > 500);
    }
}
