//! Reads a YAML file that people write, and words its mistakes for them.

mod limits;

use std::path::Path;

use anyhow::Result;
use serde::de::DeserializeOwned;

use super::value::unknown;
use crate::support::error::bad_input;
use crate::support::text;

pub const LARGEST_FILE: u64 = 1 << 20;

pub fn read<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    parse(&text::read(path, LARGEST_FILE)?).map_err(|problem| bad_input!("{}{problem}", path.display()))
}

/// The error begins with `:LINE:COLUMN: `, where those are known.
pub fn parse<T: DeserializeOwned + Default>(source: &str) -> Result<T, String> {
    for (index, line) in source.lines().enumerate() {
        check_typing(line).map_err(|problem| format!(":{}: {problem}", index + 1))?;
    }
    limits::check(source)?;
    serde_yaml::from_str::<Option<T>>(source).map(Option::unwrap_or_default).map_err(|error| {
        let at = error.location().map(|at| (at.line(), at.column()));
        let message = error.to_string();
        let message = at.map_or(message.clone(), |(line, column)| {
            message.replacen(&format!(" at line {line} column {column}"), "", 1)
        });
        format!(
            "{}: {}",
            at.map(|(line, column)| format!(":{line}:{column}")).unwrap_or_default(),
            with_nearest_key(&message)
        )
    })
}

/// Mistakes that cannot be seen, or that the parser has no good words for.
fn check_typing(line: &str) -> Result<(), &'static str> {
    let code = line.split('#').next().unwrap_or_default();
    let is_key =
        |text: &str| text.trim_start_matches([' ', '-']).chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if code.starts_with('\t') && !code.trim().is_empty() {
        Err("this line is indented with a tab; YAML takes only spaces")
    } else if code.starts_with('\u{a0}') || code.split_once(":\u{a0}").is_some_and(|(key, _)| is_key(key)) {
        Err("this line has a no-break space, as text from a web page does; type a plain space")
    } else if code.starts_with("```") {
        Err("this line is Markdown's code fence; take it out")
    } else {
        Ok(())
    }
}

/// Rewords serde's "unknown field `x`, expected one of `a`, `b`".
fn with_nearest_key(message: &str) -> String {
    let Some((path, rest)) = message.split_once("unknown field `") else { return message.to_owned() };
    let Some((key, valid)) = rest.rsplit_once("`, expected ") else { return message.to_owned() };
    format!("{path}{}", unknown("key", key, &valid.split('`').skip(1).step_by(2).collect::<Vec<_>>()))
}
