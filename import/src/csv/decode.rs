//! Any encoding to UTF-8. Bytes that are not text in that encoding are an error, never a replacement character.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use es2_types::{Result, err, excerpt};

use crate::source::{Source, unreadable};

const NOT_TEXT: [(&[u8], &str); 8] = [
    (b"\x1f\x8b", "is compressed with gzip; unpack it, or pipe it in with: gzip -dc FILE | es2 import DB - --table T"),
    (b"\x28\xb5\x2f\xfd", "is compressed with zstd; unpack it first"),
    (b"\xfd7zXZ\0", "is compressed with xz; unpack it first"),
    (b"PK\x03\x04", "is a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "is a spreadsheet; save it as CSV"),
    (b"PAR1\x15", "is a Parquet file; only delimited text can be imported"),
    (b"\xff\xfe\0\0", "is in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "is in UTF-32; save it as UTF-8"),
];

/// The source as UTF-8 without a byte-order mark. UTF-8 itself passes through unchecked.
pub(super) fn open(source: &Source, label: Option<&str>) -> Result<Box<dyn Read + Send>> {
    let named = label.map(|label| {
        let unknown =
            || err!(InvalidInput, "{} is not an encoding; try windows-1252, shift_jis or gbk", excerpt(label));
        let plain = label.to_lowercase().replace("latin-", "latin");
        Encoding::for_label_no_replacement(plain.as_bytes()).ok_or_else(unknown)
    });
    let mut input = BufReader::new(source.open()?);
    let start = input.fill_buf().map_err(|error| unreadable(&source.name, &error))?;
    if let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(err!(InvalidInput, "{} {what}", source.name));
    }
    let unmarked = match start {
        [1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (encoding, mark_bytes) = Encoding::for_bom(start).unwrap_or((named.transpose()?.unwrap_or(unmarked), 0));
    input.consume(mark_bytes);
    if encoding == UTF_8 {
        return Ok(Box::new(input));
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    Ok(Box::new(Transcoder { input, decoder, output: io::Cursor::default(), lines: 0 }))
}

struct Transcoder<R> {
    input: R,
    /// `None` at the end.
    decoder: Option<Decoder>,
    output: io::Cursor<Vec<u8>>,
    lines: usize,
}

impl<R: BufRead> Read for Transcoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.fill_buf()?.is_empty()
            && let Some(decoder) = &mut self.decoder
        {
            let input = self.input.fill_buf()?;
            let (is_last, mut output) = (input.is_empty(), vec![0; 3 * input.len() + 16]);
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(input, &mut output, is_last);
            output.truncate(written);
            self.lines += memchr::memchr_iter(b'\n', &output).count();
            if let DecoderResult::Malformed(..) = result {
                let (line, name) = (self.lines + 1, decoder.encoding().name());
                return Err(io::Error::new(io::ErrorKind::InvalidData, format!("line {line} is not valid {name}")));
            }
            self.input.consume(read);
            self.output = io::Cursor::new(output);
            self.decoder.take_if(|_| is_last);
        }
        self.output.read(buffer)
    }
}
