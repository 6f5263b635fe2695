//! One value of a row.

use serde::{Deserialize, Serialize};

/// One value of a row. It is production's data, so it has no `Debug` or `Display`.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cell {
    Null,
    Text(String),
    /// Where the engine wants numbers unquoted.
    Number(String),
    Bytes(Vec<u8>),
}

pub type Row = Vec<Cell>;

impl Cell {
    /// The same for one value in two types: `7` and `7.00`, or a text and its padded form.
    pub fn comparable(&self) -> Option<&[u8]> {
        let text = match self {
            Self::Null => return None,
            Self::Bytes(bytes) => return Some(bytes),
            Self::Text(text) | Self::Number(text) => text.trim_end_matches(' '),
        };
        let is_decimal = text.contains('.') && !text.contains(char::is_alphabetic) && text.parse::<f64>().is_ok();
        Some(if is_decimal { text.trim_end_matches('0').trim_end_matches('.') } else { text }.as_bytes())
    }

    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) | Self::Number(text) => Some(text),
            Self::Bytes(bytes) => std::str::from_utf8(bytes).ok(),
            Self::Null => None,
        }
    }
}
