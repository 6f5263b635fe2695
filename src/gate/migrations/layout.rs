//! The gate file's `migrations.layout`, which describes a tool that the gate does not know.

use serde::Deserialize;

use crate::gate::list::List;
use crate::gate::value::{Key, Map, Scalar, Value, Word, given, texts, word};
use crate::migrations::layout::{FilePattern, HistoryRule, HistoryValue, Layout, Marker, Order, Sending, Transaction};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `files:`")]
pub struct Keys {
    files: List<Value<FilePattern>>,
    down_files: Key<FilePattern>,
    order: Key<Word<Order>>,
    up: Key<Marker>,
    down: Key<Marker>,
    transaction: Key<Word<Transaction>>,
    no_transaction: Key<Marker>,
    send: Key<Word<Sending>>,
    history: Option<History>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as `column:`")]
struct History {
    column: Value<String>,
    holds: Key<Word<HistoryValue>>,
    #[serde(default, rename = "where")]
    conditions: Map,
}

impl Scalar for FilePattern {
    fn read(text: &str) -> Result<Self, String> {
        Self::parse(text)
    }
}

impl Scalar for Marker {
    fn read(text: &str) -> Result<Self, String> {
        Self::line(text).filter(|_| !text.trim().is_empty()).ok_or_else(|| "the marker is empty".into())
    }
}

impl From<Keys> for Layout {
    fn from(keys: Keys) -> Self {
        Self {
            files: keys.files.map(|pattern| pattern.0),
            down_files: given(keys.down_files),
            order: word(keys.order).unwrap_or_default(),
            up: given(keys.up),
            down: given(keys.down),
            transaction: word(keys.transaction).unwrap_or_default(),
            no_transaction: given(keys.no_transaction),
            send: word(keys.send).unwrap_or_default(),
            history: keys.history.map(|history| HistoryRule {
                column: history.column.0,
                holds: word(history.holds).unwrap_or_default(),
                conditions: texts(history.conditions, "").collect(),
            }),
        }
    }
}
