//! Text, bytes and JSON of a measured size. A value is its number, which keeps it distinct and in order, and then a
//! piece of one long random constant. A server compresses each value by itself, so the piece does not compress, and
//! cutting it costs far less than hashing would.

use super::pattern::{ALPHANUMERIC, Pattern};
use super::spelling::spelling;
use super::values::Pick;
use crate::model::Family;
use crate::snapshot::twin::{ColumnShape, LargeValues};
use crate::twin::value_type::UNLIMITED;

/// No compression that a server has looks further back than this.
const LONGEST_PIECE: u64 = 66_000;
/// `,"abcdef":"0123456789abcdefghij"`
const JSON_MEMBER: u64 = 32;
/// What zlib, which codes letters by their frequency, leaves of random text.
const ENTROPY_OF_TEXT: f64 = 0.68;

#[derive(Clone, Debug, PartialEq)]
pub struct Filler {
    content: Content,
    width: u64,
    /// The most that a value may have.
    length: u64,
    large: Option<LargeValues>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Content {
    Text { spaces: f64 },
    Bytes,
    Json,
}

impl Filler {
    pub fn text(shape: &ColumnShape, length: u64) -> Self {
        Self::new(Content::Text { spaces: shape.spaces }, shape, length)
    }

    pub fn bytes(shape: &ColumnShape, length: u64) -> Self {
        Self::new(Content::Bytes, shape, length)
    }

    pub fn json(shape: &ColumnShape, length: u64) -> Self {
        Self::new(Content::Json, shape, length)
    }

    fn new(content: Content, shape: &ColumnShape, length: u64) -> Self {
        let large = shape.large.map(|large| LargeValues { width: large.width.min(length), ..large });
        Self { content, width: shape.width.unwrap_or(16).min(length), length, large }
    }

    /// With from `least` to `most` characters in each value.
    pub fn within(&self, least: u64, most: u64) -> Self {
        let length = most.min(self.length);
        let large = self.large.map(|large| LargeValues { width: large.width.max(least).min(length), ..large });
        Self { width: self.width.max(least).min(length), length, large, ..self.clone() }
    }

    pub fn capacity(&self) -> u64 {
        let base: u64 = if self.content == Content::Bytes { 256 } else { ALPHANUMERIC.len() as u64 };
        base.checked_pow(self.length.min(99) as u32).unwrap_or(UNLIMITED)
    }

    pub fn mean_width(&self) -> u64 {
        self.width + self.large.map_or(0, |large| (large.share * large.width as f64) as u64)
    }

    pub fn sql(&self, pick: Pick) -> String {
        let usual = self.of_width(pick, self.width, 1.0);
        let Some(LargeValues { share, width, compressed }) = self.large else { return usual };
        let random = match (pick.dialect.family(), self.content) {
            (Family::Postgres, _) if compressed > 0.95 => 1.0,
            // pglz spends a ninth of its output on saying what is literal.
            (Family::Postgres, _) => compressed / 1.125,
            (Family::Mysql, Content::Bytes) => compressed,
            (Family::Mysql, _) => (compressed / ENTROPY_OF_TEXT).min(1.0),
        };
        let (large, count) = (self.of_width(pick, width, random), (share * pick.rows as f64).round() as u64);
        format!("CASE WHEN {} * {count} % {} < {count} THEN {large} ELSE {usual} END", pick.row, pick.rows.max(1))
    }

    /// `random` is the share of it that does not compress.
    fn of_width(&self, pick: Pick, width: u64, random: f64) -> String {
        let (Pick { index, distinct, .. }, sql) = (pick, spelling(pick.dialect));
        let digits = u64::from(distinct.saturating_sub(1).checked_ilog(16).map_or(0, |log| log + 1));
        let (start, taken, end) = match self.content {
            Content::Text { .. } if digits > width => return Pattern::counting_to(distinct).sql(pick),
            Content::Text { .. } => ((sql.hex)(index, digits), digits, None),
            Content::Bytes => ((sql.unhex)(&(sql.hex)(index, digits.div_ceil(2) * 2)), digits.div_ceil(2), None),
            Content::Json if distinct <= 1 && width < 8 => return "'{}'".into(),
            Content::Json => ("'{'".into(), 8 + digits, Some((sql.hex)(index, digits))),
        };
        let rest = width.saturating_sub(taken);
        let mut random = (rest as f64 * random) as u64;
        let mut parts = vec![start];
        if self.content == Content::Json {
            random -= random % JSON_MEMBER;
        }
        // What repeats comes first, since pglz gives up on a value whose first kilobyte does not compress.
        parts.extend(end.iter().flat_map(|number| ["'\"n\":\"'".to_owned(), number.clone()]));
        if rest > random {
            let repeated = if matches!(self.content, Content::Text { spaces } if spaces > 0.0) { "text " } else { "x" };
            let count = rest - random;
            let text = format!("left(repeat('{repeated}', {}), {count})", count.div_ceil(repeated.len() as u64));
            parts.push(if self.content == Content::Bytes { (sql.text_as_bytes)(&text) } else { text });
        }
        parts.extend(end.iter().map(|_| "'\"'".to_owned()));
        parts.extend(self.pieces(pick, random));
        parts.extend(end.map(|_| "'}'".to_owned()));
        (sql.concat)(&parts)
    }

    /// So many random bytes.
    fn pieces(&self, Pick { dialect, index, .. }: Pick, bytes: u64) -> Vec<String> {
        let unit = if self.content == Content::Json { JSON_MEMBER } else { 1 };
        let sql = spelling(dialect);
        let longest = LONGEST_PIECE / unit * unit;
        let piece = |length: u64| {
            // Words need room, or a full-text index would see few different ones.
            let has_words = matches!(self.content, Content::Text { spaces } if spaces > 0.0 && length > 40);
            let starts = if has_words || unit > 1 { 32_749 / unit } else { 1021 };
            let constant = self.constant(length + starts * unit);
            let start = (sql.as_int)(&format!("1 + {index} * 7919 % {starts} * {unit}"));
            let cut = |constant: String| format!("substring({constant} FROM {start} FOR {length})");
            match self.content {
                Content::Bytes => cut((sql.bytes_constant)(&hex::encode(constant))),
                _ => (sql.ascii_as_text)(&cut((sql.ascii_constant)(&String::from_utf8_lossy(&constant)))),
            }
        };
        let whole = (bytes >= longest).then(|| match self.content {
            Content::Bytes => (sql.repeat_bytes)(&piece(longest), bytes / longest),
            _ => format!("repeat({}, {})", piece(longest), bytes / longest),
        });
        whole.into_iter().chain((!bytes.is_multiple_of(longest)).then(|| piece(bytes % longest))).collect()
    }

    /// The same in every version of the gate, and on every machine.
    fn constant(&self, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        blake3::Hasher::new().update(b"migration-gate twin").finalize_xof().fill(&mut bytes);
        let letter = |byte: u8| ALPHANUMERIC.as_bytes()[usize::from(byte) % ALPHANUMERIC.len()];
        for (at, byte) in bytes.iter_mut().enumerate() {
            *byte = match self.content {
                Content::Bytes => *byte,
                Content::Text { spaces } if f64::from(*byte) < spaces * 256.0 => b' ',
                Content::Text { .. } => letter(*byte),
                Content::Json => match at as u64 % JSON_MEMBER {
                    0 => b',',
                    1 | 8 | 10 | 31 => b'"',
                    9 => b':',
                    _ => letter(*byte),
                },
            };
        }
        bytes
    }
}
