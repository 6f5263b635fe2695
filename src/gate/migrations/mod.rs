//! The gate file's `migrations` section.

mod layout;

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::compatibility::Rollback;
use super::list::List;
use super::value::{HasMainValue, Key, Map, Scalar, Shell, Value, Word, given, path_in, texts, word};
use crate::containment::NetworkEntry;
use crate::migrations::{Options, Tool};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    path: List<Value<PathBuf>>,
    tool: Key<Word<Tool>>,
    layout: Option<layout::Keys>,
    since: Key<String>,
    from: Key<String>,
    to: Key<String>,
    table: Key<String>,
    schema: Key<String>,
    settings: Map,
    placeholders: Map,
    role: Key<String>,
    command: Shell,
    env: Map,
    network: List<Value<NetworkEntry>>,
}

impl Scalar for NetworkEntry {
    fn read(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl HasMainValue for Keys {
    type Main = PathBuf;

    fn with_main(path: Value<PathBuf>) -> Self {
        Self { path: List(vec![path]), ..Self::default() }
    }
}

impl Keys {
    pub fn options(self, folder: &Path, rollback: Rollback) -> Options {
        let own_folder = Some(folder.join("."));
        Options {
            paths: self.path.0.into_iter().filter_map(|path| path_in(folder, Some(path))).collect(),
            tool: word(self.tool).unwrap_or_default(),
            layout: self.layout.map(Into::into),
            since: given(self.since),
            from: given(self.from),
            to: given(self.to),
            table: given(self.table),
            schema: given(self.schema),
            settings: texts(self.settings, "").chain(texts(self.placeholders, "placeholders.")).collect(),
            role: given(self.role),
            command: self.command,
            command_folder: own_folder.clone(),
            command_environment: texts(self.env, "").collect(),
            network: self.network.0.into_iter().map(|entry| entry.0).collect(),
            replaces_command: false,
            rolls_back: rollback.is_on(),
            rollback_command: rollback.command,
            rollback_folder: own_folder,
        }
    }
}
