//! The paths of further migrations, which each tool must run right after the one that they are split from.

use anyhow::Result;

use super::changes::Changes;
use crate::fix::refusal::refusal;
use crate::migrations::Tool;

pub struct Versions {
    tool: Tool,
    /// The last that was given out.
    last: Option<Version>,
}

/// The digits that end the part of a name before its first `_`.
#[derive(Clone)]
struct Version {
    prefix: String,
    number: u128,
    width: usize,
}

impl Version {
    fn of(path: &str) -> Option<(Self, &str)> {
        let (own, rest) = path.split_at(path.find(['_', '/']).or(path.find('.'))?);
        let prefix = own.trim_end_matches(|c: char| c.is_ascii_digit());
        let digits = &own[prefix.len()..];
        Some((Self { prefix: prefix.into(), number: digits.parse().ok()?, width: digits.len() }, rest))
    }

    fn plus(&self, count: usize) -> Self {
        Self { number: self.number.saturating_add(count as u128), ..self.clone() }
    }

    fn text(&self) -> String {
        format!("{}{:02$}", self.prefix, self.number, self.width)
    }
}

impl Versions {
    pub fn new(tool: Tool) -> Self {
        Self { tool, last: None }
    }

    /// The paths of the `count` migrations that stand for the one at `own`. Takes the pending migrations in order, and
    /// moves one whose version is taken by now.
    pub fn paths(&mut self, own: &str, count: usize, changes: &mut Changes) -> Result<Vec<String>> {
        let step = |path: &str, at: usize| with_suffix(path, &format!("_step{:01$}", at + 1, count.to_string().len()));
        let later = 1..count;
        let further: Vec<_> = match self.tool {
            Tool::GolangMigrate | Tool::Goose | Tool::Dbmate | Tool::Sqlx | Tool::Diesel => {
                let unnumbered = || refusal!("{own} has no number for a version, so none can follow it");
                let Some((mut version, rest)) = Version::of(own) else {
                    return if count == 1 { Ok(vec![own.to_owned()]) } else { Err(unnumbered()) };
                };
                if let Some(last) =
                    self.last.as_ref().filter(|it| it.prefix == version.prefix && it.number >= version.number)
                {
                    let moved = Version { number: last.plus(1).number, ..version.clone() };
                    changes.move_all(&format!("{}_", version.text()), &format!("{}_", moved.text()))?;
                    version = moved;
                }
                self.last = Some(version.plus(count - 1));
                let path = |at: usize| format!("{}{rest}", version.plus(at).text());
                return Ok([path(0)].into_iter().chain(later.map(|at| step(&path(at), at))).collect());
            }
            Tool::Flyway if count > 1 => {
                let (folder, name) = own.split_at(own.rfind('/').map_or(0, |at| at + 1));
                let (version, rest) = name.split_once("__").ok_or_else(|| refusal!("{own} has no description"))?;
                // Between 2 and 2.1 comes 2.0.1.
                let dot = if version.contains('_') { "_" } else { "." };
                let below = |file: &String| file.replace('_', ".").contains(&format!("{}.", version.replace('_', ".")));
                let is_taken = changes
                    .folder
                    .files()?
                    .iter()
                    .any(|file| below(&file.split("__").next().unwrap_or_default().to_owned()));
                let zeros = if is_taken { format!("{dot}0{dot}0") } else { String::new() };
                let path = |at: usize| format!("{version}{zeros}{dot}{at}__{rest}");
                later.map(|at| format!("{folder}{}", step(&path(at), at))).collect()
            }
            _ => later.map(|at| step(own, at)).collect(),
        };
        Ok([own.to_owned()].into_iter().chain(further).collect())
    }
}

/// After the name of its folder, or else before its extensions.
fn with_suffix(path: &str, suffix: &str) -> String {
    let end = path.find('/').or(path.rfind(".up.")).or(path.rfind('.')).unwrap_or(path.len());
    format!("{}{suffix}{}", &path[..end], &path[end..])
}
