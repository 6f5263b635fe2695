//! What a migration's file holds beside its statements, all of which a rewrite keeps.

use anyhow::Result;

use super::refusal::refusal;
use super::tools::mark_of_line_splitter;
use crate::migrations::{Migration, Tool};
use crate::model::Family;
use crate::sql::Dialect;
use crate::support::text;
use crate::verdict::advice::fix_can_write;

const LARGEST_FILE: u64 = 256 << 20;

pub struct SourceFile {
    /// Up to and with the line that opens the up section, where the tool has one.
    pub head: String,
    /// For each statement, the comment lines above it.
    pub comments: Vec<String>,
    pub closing_comments: String,
    /// From the line that opens the down section.
    pub down: String,
    has_crlf: bool,
}

impl SourceFile {
    pub fn read(tool: Tool, dialect: Dialect, migration: &Migration) -> Result<Self> {
        if !fix_can_write(tool) {
            return Err(refusal!(
                "fix cannot write the layout of {tool}; rewrite {} by hand, and check that with --prove",
                migration.name
            ));
        }
        let source = text::read(&migration.path, LARGEST_FILE)?;
        let starts: Vec<_> = [0].into_iter().chain(source.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let line_with =
            |direction: &str| source.lines().position(|line| section_of(tool, line).as_deref() == Some(direction));
        let offset = |line: usize| starts.get(line).copied().unwrap_or(source.len());
        let (start, end) =
            (line_with("up").map_or(0, |up| offset(up + 1)), line_with("down").map_or(source.len(), offset));
        let (mut done, mut comments) = (start, Vec::new());
        for statement in &migration.statements {
            let from = offset(statement.line.saturating_sub(1)).max(done);
            let found = source.get(from..end).and_then(|rest| rest.find(&statement.sql));
            let Some(at) = found.filter(|_| !source.to_lowercase().contains("+goose envsub")) else {
                return Err(refusal!(
                    "{}:{} is not sent as it is written, and a rewrite would lose its placeholders",
                    migration.name,
                    statement.line
                ));
            };
            comments.push(comments_in(dialect, &source[done..from + at]));
            done = from + at + statement.sql.len();
        }
        let mut head = source[..start].to_owned();
        if tool == Tool::Goose && source[start..end].to_lowercase().contains("+goose no transaction") {
            head.insert_str(0, "-- +goose NO TRANSACTION\n");
        }
        Ok(Self {
            head,
            comments,
            closing_comments: comments_in(dialect, source.get(done..end).unwrap_or_default()),
            down: source[end..].to_owned(),
            has_crlf: text::read_bytes(&migration.path, LARGEST_FILE)?.windows(2).any(|pair| pair == b"\r\n"),
        })
    }

    /// The comments that speak to the gate about the whole file, and so hold for each file that is made of it.
    pub fn directives(&self) -> String {
        let all =
            [&self.head].into_iter().chain(&self.comments).chain([&self.closing_comments]).flat_map(|it| it.lines());
        all.filter(|line| words_of(line).starts_with("migration-gate:")).map(|line| format!("{line}\n")).collect()
    }

    pub fn with_its_line_ends(&self, text: &str) -> String {
        if self.has_crlf { text.replace('\n', "\r\n") } else { text.to_owned() }
    }
}

fn words_of(comment: &str) -> String {
    comment
        .trim()
        .strip_prefix("--")
        .unwrap_or_default()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .to_lowercase()
}

/// `up` or `down`, among other words, for a line that opens a section.
fn section_of(tool: Tool, line: &str) -> Option<String> {
    let words = words_of(line);
    let rest = match tool {
        Tool::Dbmate => words.strip_prefix("migrate:"),
        _ => words.strip_prefix(mark_of_line_splitter(tool)?)?.strip_prefix(' '),
    };
    rest?.split(' ').next().map(str::to_owned)
}

/// The comments and psql commands between two statements, without the tools' own marks, which are written anew.
fn comments_in(dialect: Dialect, mut gap: &str) -> String {
    let mut comments = String::new();
    while let Some(first) = gap.chars().next() {
        let is_line = gap.starts_with("--")
            || first
                == match dialect.family() {
                    Family::Postgres => '\\',
                    Family::Mysql => '#',
                };
        let length = match () {
            () if is_line => gap.find('\n').unwrap_or(gap.len()),
            () if gap.starts_with("/*") => block_length(gap, dialect.family() == Family::Postgres),
            () => first.len_utf8(),
        };
        let (piece, words) = (&gap[..length], words_of(&gap[..length]));
        let is_a_mark = words.starts_with("+goose")
            || words.starts_with("+migrate")
            || ["no-transaction", "migration-gate: no-transaction", "> statement-breakpoint"].contains(&words.as_str());
        if (is_line || piece.starts_with("/*")) && !is_a_mark {
            comments += &format!("{piece}\n");
        }
        gap = &gap[length..];
    }
    comments
}

fn block_length(text: &str, nests: bool) -> usize {
    let (bytes, mut depth, mut at) = (text.as_bytes(), 1, 2);
    while depth > 0 && at < bytes.len() {
        let change = match &bytes[at..] {
            [b'*', b'/', ..] => -1,
            [b'/', b'*', ..] if nests => 1,
            _ => 0,
        };
        depth += change;
        at += if change == 0 { 1 } else { 2 };
    }
    at
}
