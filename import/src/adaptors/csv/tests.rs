use super::*;
use crate::block::Cells;

type Records = Vec<(u64, Vec<Option<Vec<u8>>>)>;

/// The records, and the lines of those that are malformed.
fn read(text: &[u8], dialect: Dialect, width: usize, chunk_bytes: usize) -> (Records, Vec<u64>) {
    let mut chunker = Chunker::new(Box::new(std::io::Cursor::new(text.to_vec())), "test", dialect, 1);
    let (mut bytes, mut records, mut faults) = (Vec::new(), Records::new(), Vec::new());
    loop {
        let lines = chunker.next(&mut bytes, chunk_bytes).unwrap();
        if bytes.is_empty() {
            return (records, faults);
        }
        let mut splitter = Splitter::new(&mut bytes, dialect, lines.first);
        while let Some(block) = splitter.next_block(width, false).unwrap_or_else(|fault| {
            faults.push(fault.line);
            None
        }) {
            let Cells::Text(texts) = block.cells else { unreachable!() };
            faults.extend(block.malformed.iter().map(|row| row.line));
            records.extend(block.lines.iter().enumerate().map(|(row, &line)| {
                (line, (0..width).map(|column| texts.column(column).nth(row).unwrap().map(<[u8]>::to_vec)).collect())
            }));
        }
    }
}

const PLAIN: Dialect = Dialect {
    delimiter: b',',
    newline: b'\n',
    has_quotes: true,
    is_padded: false,
    is_guarded: false,
    is_closed: false,
};

#[test]
fn whatever_is_written_reads_back_at_any_chunk_size() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let line_end = *random.choice(&["\n", "\r\n", "\r"]).unwrap();
        let dialect = Dialect { newline: *line_end.as_bytes().last().unwrap(), ..PLAIN };
        let (width, mut text, mut expected) = (random.usize(2..5), String::new(), Records::new());
        for _ in 0..random.usize(1..12) {
            let pieces = ["a", "é", " ", ",", "\"", "\n", "\r", "\\", "12345678"];
            let mut cell = || {
                (random.u8(..5) > 0).then(|| (0..random.usize(..5)).map(|_| *random.choice(&pieces).unwrap()).collect())
            };
            let cells: Vec<Option<String>> = (0..width).map(|_| cell()).collect();
            let written = cells.iter().map(|cell| match cell {
                None => String::new(),
                Some(cell) if cell.starts_with('a') && !cell.contains([',', '\r', '\n']) => cell.clone(),
                Some(cell) => format!("\"{}\"", cell.replace('"', "\"\"")),
            });
            let line = 1 + text.bytes().filter(|&byte| byte == dialect.newline).count() as u64;
            text += &(written.collect::<Vec<_>>().join(",") + line_end);
            expected.push((line, cells.into_iter().map(|cell| cell.map(String::into_bytes)).collect()));
        }
        let text = if random.bool() { text.strip_suffix(line_end).unwrap() } else { &text };
        for chunk_bytes in [1, 7, 40, 4096] {
            assert_eq!(read(text.as_bytes(), dialect, width, chunk_bytes), (expected.clone(), vec![]), "{text:?}");
        }
    }
}

#[test]
fn the_chunk_size_never_changes_how_garbage_is_read() {
    for seed in 0..20_000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let text: Vec<u8> =
            (0..random.usize(..30)).map(|_| *random.choice(b"aaa,,,\"\"\n\n\r \xff").unwrap()).collect();
        let (dialect, width) = (Dialect { is_padded: random.bool(), ..PLAIN }, random.usize(1..3));
        assert_eq!(
            read(&text, dialect, width, random.usize(1..9)),
            read(&text, dialect, width, 100),
            "{}",
            text.escape_ascii()
        );
    }
}
