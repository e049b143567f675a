//! Any encoding to UTF-8. Bytes that are not text in that encoding are an error, never a replacement character.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::sync::{Arc, OnceLock};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use es2_types::{Result, err, excerpt};

use crate::source::Source;

const NOT_TEXT: [(&[u8], &str); 8] = [
    (b"\x1f\x8b", "is compressed twice; unpack it first"),
    (b"\xfd7zXZ\0", "is compressed with xz; unpack it, or pipe it in with: xz -dc FILE | es2 import DB - --table T"),
    (b"BZh91AY&SY", "is compressed with bzip2; unpack it first"),
    (b"SQLite format 3\0", "is a SQLite database; export its tables as CSV"),
    (b"PK\x03\x04", "is a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "is a spreadsheet; save it as CSV"),
    (b"\xff\xfe\0\0", "is in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "is in UTF-32; save it as UTF-8"),
];
/// A code page is guessed from this much, beginning at the first byte that is not ASCII.
const EVIDENCE_BYTES: usize = 1 << 18;
/// With fewer such bytes, only the commonest code page is believed.
const LEAST_EVIDENCE: usize = 32;

type Input = Box<dyn Read + Send>;

/// An encoding that nothing named, and a word as it reads in it.
#[derive(Clone)]
pub(crate) struct Guess(&'static Encoding, String);

pub(crate) fn named(label: &str) -> Result<&'static Encoding> {
    let unknown = || err!(InvalidInput, "{} is not an encoding; try windows-1252, shift_jis or gbk", excerpt(label));
    let plain = label.to_lowercase().replace("latin-", "latin").replace("utf-8-sig", "utf-8");
    Encoding::for_label_no_replacement(plain.as_bytes()).ok_or_else(unknown)
}

/// The encoding that the first bytes show, and the size of its byte-order mark.
pub(crate) fn marked(start: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(start).or(match start {
        [1..=255, 0, 1..=255, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=255, 0, 1..=255, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// The start of a file, well enough to find ASCII words in it.
pub(crate) fn roughly(start: &[u8]) -> String {
    marked(start).map_or(UTF_8, |(encoding, _)| encoding).decode(start).0.into_owned()
}

/// The source as UTF-8 without a byte-order mark. UTF-8 itself passes through unchecked.
pub(crate) fn open(source: &Source, label: Option<&str>) -> Result<Input> {
    let mut input = source.open()?;
    let start = source.start(&mut input, 512)?;
    let tar = start.get(257..263).is_some_and(|magic| magic == b"ustar\0" || magic == b"ustar ") && start[99] == 0;
    let what = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, what)| *what);
    if let Some(what) = what.or(tar.then_some("is a tar archive; unpack it first")) {
        return Err(err!(InvalidInput, "{} {what}", source.name));
    }
    let (named, marked) = (label.map(named).transpose()?, marked(&start));
    let known = marked.filter(|(_, mark_bytes)| *mark_bytes > 0).or(named.map(|it| (it, 0))).or(marked);
    let input = Box::new(Cursor::new(start[known.map_or(0, |it| it.1)..].to_vec()).chain(input));
    Ok(match known {
        Some((encoding, _)) => transcode(input, encoding, 0),
        None => Box::new(Guesser { input, guess: source.guess.clone(), before: Some(Vec::new()), lines: 0 }),
    })
}

fn transcode(input: Input, encoding: &'static Encoding, lines: usize) -> Input {
    if encoding == UTF_8 {
        return input;
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    Box::new(Transcoder { input: BufReader::with_capacity(1 << 16, input), decoder, output: Cursor::default(), lines })
}

/// What a person should know of a guess, once the source has been read.
pub(crate) fn notice(source: &Source) -> Option<String> {
    let Guess(encoding, word) = source.guess.get().filter(|guess| guess.0 != UTF_8)?;
    let (name, encoding) = (&source.name, encoding.name());
    Some(format!("{name} is not UTF-8, and was read as {encoding}, as in {word}; if that is wrong, use --encoding"))
}

/// Lets ASCII through, which reads the same in every code page, and decides at the first other byte.
struct Guesser {
    input: Input,
    guess: Arc<OnceLock<Guess>>,
    /// The last bytes that went through; `None` once it has decided.
    before: Option<Vec<u8>>,
    lines: usize,
}

impl Read for Guesser {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let Some(before) = &mut self.before else { return Ok(count) };
        let ascii = Encoding::ascii_valid_up_to(&buffer[..count]);
        self.lines += memchr::memchr_iter(b'\n', &buffer[..ascii]).count();
        before.extend_from_slice(&buffer[ascii.saturating_sub(32)..ascii]);
        before.drain(..before.len().saturating_sub(32));
        if ascii == count {
            return Ok(count);
        }
        let mut ahead = buffer[ascii..count].to_vec();
        (&mut self.input).take(EVIDENCE_BYTES.saturating_sub(ahead.len()) as u64).read_to_end(&mut ahead)?;
        let word = before.rsplit(|byte| !byte.is_ascii_alphabetic()).next().unwrap_or_default();
        let guess = guess(&[word, &ahead[..ahead.len().min(EVIDENCE_BYTES)]].concat())
            .map_err(|doubt| io::Error::new(io::ErrorKind::InvalidData, format!("line {} {doubt}", self.lines + 1)))?;
        let rest = std::mem::replace(&mut self.input, Box::new(io::empty()));
        let encoding = self.guess.get_or_init(|| guess).0;
        (self.input, self.before) = (transcode(Box::new(Cursor::new(ahead).chain(rest)), encoding, self.lines), None);
        if ascii > 0 { Ok(ascii) } else { self.input.read(buffer) }
    }
}

fn guess(text: &[u8]) -> Result<Guess, String> {
    let (mut sound, mut unsound) = (0, 0);
    for chunk in text.utf8_chunks() {
        sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        unsound += usize::from(!chunk.invalid().is_empty());
    }
    // A few bad bytes among good characters are damage, which the rows that have them report.
    if sound >= unsound {
        return Ok(Guess(UTF_8, String::new()));
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(text, text.len() < EVIDENCE_BYTES);
    let found = detector.guess(None, Utf8Detection::Deny);
    let read = |encoding: &'static Encoding| encoding.decode_without_bom_handling(text).0;
    let (likeliest, western) = (read(found), read(WINDOWS_1252));
    let word = |text: &str| excerpt(text.split(|c: char| c.is_ascii() && !c.is_alphanumeric()).next().unwrap_or(text));
    let has_controls = likeliest.chars().any(|c| !c.is_ascii() && c.is_control());
    match likeliest == western {
        _ if has_controls => Err("is not UTF-8, nor in a usual code page; name its encoding with --encoding".into()),
        true => Ok(Guess(WINDOWS_1252, word(&western))),
        false if text.iter().filter(|byte| !byte.is_ascii()).count() >= LEAST_EVIDENCE => {
            Ok(Guess(found, word(&likeliest)))
        }
        false => Err(format!(
            "is not UTF-8; it may be windows-1252, as in {}, or {}, as in {}; say which with --encoding",
            word(&western),
            found.name(),
            word(&likeliest)
        )),
    }
}

struct Transcoder<R> {
    input: R,
    /// `None` at the end.
    decoder: Option<Decoder>,
    output: Cursor<Vec<u8>>,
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
            self.output = Cursor::new(output);
            self.decoder.take_if(|_| is_last);
        }
        self.output.read(buffer)
    }
}
