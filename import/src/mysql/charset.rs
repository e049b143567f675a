//! MySQL's character sets.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use es2_types::{Result, err, excerpt};

const LABELS: [(&str, &str); 21] = [
    ("ascii", "utf-8"),
    ("latin1", "windows-1252"),
    ("latin2", "iso-8859-2"),
    ("latin5", "windows-1254"),
    ("latin7", "iso-8859-13"),
    ("cp1250", "windows-1250"),
    ("cp1251", "windows-1251"),
    ("cp1256", "windows-1256"),
    ("cp1257", "windows-1257"),
    ("cp866", "ibm866"),
    ("koi8r", "koi8-r"),
    ("koi8u", "koi8-u"),
    ("greek", "iso-8859-7"),
    ("hebrew", "iso-8859-8"),
    ("tis620", "windows-874"),
    ("macroman", "macintosh"),
    ("cp932", "shift_jis"),
    ("euckr", "euc-kr"),
    ("ucs2", "utf-16be"),
    ("utf16", "utf-16be"),
    ("utf16le", "utf-16le"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Charset {
    Known(&'static Encoding),
    Utf32,
    /// Text is in the set of whatever column it goes to.
    Raw,
    /// Only its ASCII can be read.
    Unknown,
}

impl Charset {
    pub const UTF_8: Self = Self::Known(UTF_8);

    /// The set of that name, or of that collation.
    pub fn named(name: &str) -> Self {
        let name = name.split('_').next().unwrap_or_default().to_lowercase();
        let label = match &*name {
            "utf32" => return Self::Utf32,
            "binary" => return Self::Raw,
            "gbk" | "gb18030" | "gb2312" | "big5" | "sjis" => &name,
            "ujis" | "eucjpms" => "euc-jp",
            _ if name.starts_with("utf8") => "utf-8",
            _ => LABELS.iter().find(|(own, _)| *own == name).map_or("", |(_, label)| label),
        };
        Encoding::for_label(label.as_bytes()).map_or(Self::Unknown, Self::Known)
    }

    /// Whether a quote or a backslash can be part of another character.
    pub fn hides_ascii(self) -> bool {
        use encoding_rs::{BIG5, GB18030, GBK, SHIFT_JIS};
        matches!(self, Self::Known(own) if !own.is_ascii_compatible() || [BIG5, GB18030, GBK, SHIFT_JIS].contains(&own))
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        let text = match self {
            Self::Known(encoding) => encoding.decode_without_bom_handling_and_without_replacement(bytes),
            Self::Raw => return Self::UTF_8.decode(bytes),
            Self::Utf32 => bytes.chunks(4).map(|it| char::from_u32(u32::from_be_bytes(it.try_into().ok()?))).collect(),
            Self::Unknown => std::str::from_utf8(bytes).ok().filter(|text| text.is_ascii()).map(Cow::Borrowed),
        };
        text.ok_or_else(|| {
            let shown = excerpt(&String::from_utf8_lossy(&bytes[..bytes.len().min(400)]));
            match self {
                Self::Known(encoding) => err!(InvalidInput, "{shown} is not {}", encoding.name()),
                _ => err!(InvalidInput, "{shown} is in a character set that es2 cannot read"),
            }
        })
    }
}
