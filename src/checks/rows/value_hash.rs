//! A value as 64 bits: 48 for what it means, whichever type spells it, and 16 for its spelling. NULL is zero.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hasher};

use crate::engine::TypeFamily;
use crate::sql::Cell;

pub const NULL: u64 = 0;
const MEANING: u64 = !0xffff;
const IS_VALUE: u64 = 1 << 63;

/// How closely two columns' values can be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// The type is the same.
    Spelling,
    /// `1.5` is `1.50`, and a date is its midnight.
    Meaning,
    /// The new type spells values in its own way, so only whether they are NULL can be compared.
    Presence,
}

impl Precision {
    pub fn of_conversion(from: TypeFamily, to: TypeFamily) -> Self {
        use TypeFamily::{Array, Boolean, Bytes, ExactNumber, Float4, Float8, Interval, Network, Text, Time};
        match (from, to) {
            (Array(from), Array(to)) => Self::of_conversion(*from, *to),
            (ExactNumber | Float4 | Float8 | Boolean, ExactNumber | Float4 | Float8 | Boolean)
            | (Text, ExactNumber | Float4 | Float8)
            | (Time, Time)
            | (Interval, Interval)
            | (Network, Network)
            | (Bytes, Bytes) => Self::Meaning,
            (from, Text) if from != Bytes => Self::Meaning,
            _ => Self::Presence,
        }
    }

    pub fn mask(self) -> u64 {
        match self {
            Self::Spelling => u64::MAX,
            Self::Meaning => MEANING,
            Self::Presence => IS_VALUE,
        }
    }
}

pub fn without_spelling(hash: u64) -> u64 {
    hash & MEANING
}

/// `family` is that of the column before the migration, for the values on both sides.
pub fn of(cell: &Cell, family: TypeFamily) -> u64 {
    let hash = |bytes: &[u8]| {
        let mut hasher = DefaultHasher::new();
        hasher.write(bytes);
        hasher.finish()
    };
    let text = match cell {
        Cell::Null => return NULL,
        Cell::Bytes(bytes) => return hash(bytes) | IS_VALUE,
        Cell::Text(text) if family == TypeFamily::Bytes => return hash(text.as_bytes()) | IS_VALUE,
        Cell::Text(text) | Cell::Number(text) => text,
    };
    let (spelling, meaning) = (hash(text.as_bytes()), meaning(text, family));
    let meaning = if meaning == text.as_str() { spelling } else { hash(meaning.as_bytes()) };
    (meaning & MEANING) | (spelling & !MEANING) | IS_VALUE
}

fn meaning(text: &str, family: TypeFamily) -> Cow<'_, str> {
    // `char(n)` pads with spaces.
    let text = text.trim_end_matches(' ');
    match family {
        TypeFamily::ExactNumber | TypeFamily::Boolean => number(text),
        // A float is good for this many digits. A wider type shows more, which are noise.
        TypeFamily::Float4 => text.parse::<f32>().map_or(text.into(), |number| format!("{number:.5e}").into()),
        TypeFamily::Float8 => text.parse::<f64>().map_or(text.into(), |number| format!("{number:.14e}").into()),
        TypeFamily::Time => time(text).into(),
        // A `cidr` shows the mask of a single host, and an `inet` does not.
        TypeFamily::Network => text.trim_end_matches(if text.contains(':') { "/128" } else { "/32" }).into(),
        // A comma within an element splits it on both sides alike.
        TypeFamily::Array(of) => {
            let elements = text.split(',').map(|element| meaning(element.trim_matches(['{', '}', '"']), *of));
            elements.collect::<Vec<_>>().join(",").into()
        }
        // Leading zeros stay, since a postcode that becomes a number loses them.
        TypeFamily::Text if text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-')) => {
            without_fraction_zeros(text).into()
        }
        _ => text.into(),
    }
}

fn without_fraction_zeros(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}

fn number(text: &str) -> Cow<'_, str> {
    match text {
        "t" | "true" => "1".into(),
        "f" | "false" => "0".into(),
        _ if text.contains('e') => text.parse::<f64>().map_or(text.into(), |number| number.to_string().into()),
        // PostgreSQL's `money`.
        _ if text.contains('$') => number(&text.replace(['$', ','], "")).into_owned().into(),
        // MySQL's `ZEROFILL`.
        _ if text.starts_with('0') && text.as_bytes().get(1).is_some_and(u8::is_ascii_digit) => number(&text[1..]),
        _ => without_fraction_zeros(text).into(),
    }
}

/// Without the offset: a conversion between types with and without a zone keeps the session's local time.
fn time(text: &str) -> &str {
    let offset = text.find(':').and_then(|colon| Some(colon + text[colon..].find(['+', '-'])?));
    let local = without_fraction_zeros(&text[..offset.unwrap_or(text.len())]);
    local.strip_suffix(" 00:00:00").unwrap_or(local)
}

#[cfg(test)]
mod tests {
    use super::TypeFamily::*;
    use super::*;

    #[test]
    fn a_value_keeps_its_meaning_unless_something_of_it_is_lost() {
        let hash = |text: &str, family| without_spelling(of(&Cell::Text(text.into()), family));
        for (family, old, same, less) in [
            (ExactNumber, "1.50", "1.5000", "2"),
            (ExactNumber, "16777217", "1.6777217e+07", "1.6777216e+07"),
            (ExactNumber, "$1,200.50", "1200.5", "1200"),
            (ExactNumber, "00100", "100", "1"),
            (Boolean, "true", "1", "0"),
            (Float4, "0.15", "0.15000000596046448", "0.2"),
            (Float8, "0.123456789", "0.1234567890", "0.12345679"),
            (Time, "2024-01-10", "2024-01-10 00:00:00+01", "2024-01-01"),
            (Time, "2024-01-10 10:00:00.120", "2024-01-10 10:00:00.12-05", "2024-01-10 10:00:00"),
            (Text, "007", "007  ", "7"),
            (Text, "10", "10.00", "1"),
            (Network, "10.0.0.7", "10.0.0.7/32", "10.0.0.0/24"),
            (Array(&ExactNumber), "{1.25,2.00}", "{1.2500,2}", "{1.3,2.0}"),
            (Array(&Time), "{2024-01-10}", r#"{"2024-01-10 00:00:00+01"}"#, "{2024-01-01}"),
        ] {
            assert_eq!(hash(old, family), hash(same, family), "{old} {same}");
            assert_ne!(hash(old, family), hash(less, family), "{old} {less}");
        }
    }
}
