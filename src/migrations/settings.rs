//! A tool's own switches, as `migrations.settings` gives them. One that would be ignored is an error.

use std::collections::BTreeMap;

use anyhow::Result;

use super::options::Tool;
use crate::model::Version;
use crate::support::error::bad_input;
use crate::support::text::nearest;

#[derive(Clone, Copy)]
pub enum Setting {
    Switch(&'static str),
    OneOf(&'static str, &'static [&'static str]),
    Text(&'static str),
    /// `version`: the release of the tool that deploys.
    Version,
    /// `placeholders.NAME`.
    Placeholders,
}

impl Setting {
    fn name(self) -> &'static str {
        match self {
            Self::Switch(name) | Self::OneOf(name, _) | Self::Text(name) => name,
            Self::Version => "version",
            Self::Placeholders => "placeholders",
        }
    }

    /// The value as the tools' code compares it, or else what it should have been.
    fn read(self, value: &str) -> Result<String, String> {
        let word = value.trim().to_lowercase();
        match self {
            Self::Switch(_) if ["true", "yes", "on"].contains(&word.as_str()) => Ok("true".into()),
            Self::Switch(_) if ["false", "no", "off"].contains(&word.as_str()) => Ok("false".into()),
            Self::Switch(_) => Err("true or false".into()),
            Self::OneOf(_, words) if words.contains(&word.as_str()) => Ok(word),
            Self::OneOf(_, words) => Err(words.join(" or ")),
            Self::Version => Version::parse(word.trim_start_matches('v'))
                .map(|version| version.to_string())
                .ok_or_else(|| "a version such as 7.4".into()),
            Self::Text(_) | Self::Placeholders => Ok(value.to_owned()),
        }
    }
}

/// A setting's name without its case, dashes and underscores.
pub fn plain_name(name: &str) -> String {
    name.replace(['-', '_'], "").to_lowercase()
}

/// Only the letters and digits, in lower case, since each place spells a setting's name in its own way.
pub fn letters(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

/// The user's settings, each under the name that the tool declares.
pub fn checked(tool: Tool, known: &[Setting], given: &BTreeMap<String, String>) -> Result<BTreeMap<String, String>> {
    let mut settings = BTreeMap::new();
    for (name, value) in given {
        let is_meant = |setting: &&Setting| match setting {
            Setting::Placeholders => name.starts_with("placeholders."),
            _ => letters(setting.name()) == letters(name),
        };
        let Some(setting) = known.iter().find(is_meant) else { return Err(unknown(tool, known, name)) };
        let value = setting
            .read(value)
            .map_err(|valid| bad_input!("`migrations.settings` has `{name}: {value}`; {tool} takes {valid}"))?;
        let declared = if matches!(setting, Setting::Placeholders) { name.as_str() } else { setting.name() };
        if settings.insert(declared.to_owned(), value).is_some() {
            return Err(bad_input!("`migrations.settings` has `{declared}` twice, in two spellings; take one out"));
        }
    }
    Ok(settings)
}

fn unknown(tool: Tool, known: &[Setting], name: &str) -> anyhow::Error {
    if name.starts_with("placeholders.") {
        return bad_input!(
            "`migrations.placeholders` is for Flyway, and has no effect with the tool {tool}; take it out"
        );
    }
    let names: Vec<_> = known.iter().filter(|it| !matches!(it, Setting::Placeholders)).map(|it| it.name()).collect();
    let way_out = match nearest(name, names.iter().copied()) {
        _ if names.is_empty() => "the gate reads no setting of it, so take it out".to_owned(),
        Some(guess) => format!("did you mean `{guess}`? (valid here: {})", names.join(", ")),
        None => format!("take it out, or run the tool itself with --command (valid here: {})", names.join(", ")),
    };
    bad_input!("`{name}` in `migrations.settings` has no effect with the tool {tool}; {way_out}")
}
