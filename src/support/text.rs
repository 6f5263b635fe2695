//! Text as people save it, with byte-order marks, UTF-16 and Windows line ends, and the small pieces of what they read.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::error::bad_input;

/// The encoding that a file's first bytes show: a byte-order mark, or the zeros of unmarked UTF-16.
pub fn marked_encoding(head: &[u8]) -> Option<&'static Encoding> {
    match (Encoding::for_bom(head), head) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..=127, 0, 1..=127, 0, ..]) => Some(UTF_16LE),
        (None, [0, 1..=127, 0, 1..=127, ..]) => Some(UTF_16BE),
        _ => None,
    }
}

/// Reads a text file of at most `limit` bytes, with `\n` for line ends.
pub fn read(path: &Path, limit: u64) -> Result<String> {
    let bytes = read_bytes(path, limit)?;
    decode(&bytes).map_err(|problem| bad_input!("{}{problem}", path.display()))
}

pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let too_large = || bad_input!("{} is larger than the limit of {} MiB; split it", path.display(), limit >> 20);
    if path.metadata().is_ok_and(|it| it.len() > limit) {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| bad_input!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    if bytes.starts_with(&[0xff, 0xfe, 0, 0]) || bytes.starts_with(&[0, 0, 0xfe, 0xff]) {
        return Err(": this file is UTF-32; save it as UTF-8".into());
    }
    let encoding = marked_encoding(bytes).unwrap_or(UTF_8);
    let (text, malformed) = encoding.decode_with_bom_removal(bytes);
    let line_of = |mark: char| text.split(mark).next().unwrap_or_default().matches('\n').count() + 1;
    if malformed {
        return Err(format!(
            ":{}: this line is not valid {} (Latin-1 or another code page?); save the file as UTF-8",
            line_of(char::REPLACEMENT_CHARACTER),
            encoding.name()
        ));
    }
    if text.contains('\0') {
        return Err(format!(":{}: this line has a NUL byte, so the file is not text; save it as UTF-8", line_of('\0')));
    }
    // A lone `\r` ends lines only in a file that has no `\n`; elsewhere it may be part of a string.
    let old_line_end = if text.contains('\n') { "\r\n" } else { "\r" };
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace(old_line_end, "\n"))
}

/// Replaces `${NAME}` and `${NAME:-default}`; `$${` stands for `${`.
pub fn expand(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded += &format!("{before}${{");
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').ok_or("`${` is never closed; write `${NAME}`")?;
        let value = match reference.split_once(":-") {
            Some((name, default)) => {
                variable(name).filter(|value| !value.is_empty()).unwrap_or_else(|| default.to_owned())
            }
            None => variable(reference).ok_or_else(|| {
                format!("the environment variable {reference} is not set; set it, or write ${{{reference}:-default}}")
            })?,
        };
        expanded += &format!("{before}{value}");
        rest = after;
    }
    Ok(expanded + rest)
}

/// The `key = value` lines of a properties file or a simple TOML one, where `[a]` puts `a.` before each key.
pub fn properties(text: &str) -> impl Iterator<Item = (String, String)> {
    let mut section = String::new();
    text.lines().map(str::trim).filter(|line| !line.starts_with('#')).filter_map(move |line| {
        if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            section = format!("{name}.");
        }
        let (key, value) = line.split_once('=')?;
        let value = value.split(" #").next().unwrap_or_default();
        Some((format!("{section}{}", key.trim()), value.trim().trim_matches('"').to_owned()))
    })
}

/// Sorts numbers by value, whatever their padding, and letters in either case alike.
pub fn natural_key(name: &str) -> Vec<(String, usize, String)> {
    let mut key = Vec::new();
    let mut rest = name;
    while !rest.is_empty() {
        let (text, tail) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
        let (digits, tail) = tail.split_at(tail.find(|c: char| !c.is_ascii_digit()).unwrap_or(tail.len()));
        let number = digits.trim_start_matches('0');
        key.push((text.to_lowercase(), number.len(), number.to_owned()));
        rest = tail;
    }
    key
}

/// The candidate that a mistyped word most likely stands for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored = candidates.into_iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    scored.filter(|(score, _)| *score > 0.7).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}

/// `1 file`, `3 files`, `2 queries`.
pub fn counted(count: usize, noun: &str) -> String {
    match noun.strip_suffix('y').filter(|stem| !stem.ends_with(['a', 'e', 'o', 'u'])) {
        _ if count == 1 => format!("1 {noun}"),
        Some(stem) => format!("{count} {stem}ies"),
        None => format!("{count} {noun}s"),
    }
}

/// With commas between.
pub fn listed<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.as_ref().to_owned()).collect::<Vec<_>>().join(", ")
}

/// The first few of a list, and how many were left out.
pub fn abridged(items: &[String]) -> String {
    const SHOWN: usize = 5;
    match items.split_at_checked(SHOWN) {
        Some((shown, rest)) if !rest.is_empty() => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => items.join(", "),
    }
}

/// Its first characters, and a mark where there were more.
pub fn clipped(text: &str, characters: usize) -> String {
    text.char_indices().nth(characters).map_or_else(|| text.to_owned(), |(end, _)| format!("{} …", &text[..end]))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// As a YAML value, also inside `[ ]` and `{ }`. Where it needs quotes, a JSON string is a YAML string.
pub fn as_yaml(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_alphabetic() || "./_".contains(c))
        && text.chars().all(|c| c.is_alphanumeric() || "/._-* ".contains(c))
        && !text.ends_with(' ')
        && !text.eq_ignore_ascii_case("null");
    if is_plain { text.to_owned() } else { serde_json::Value::from(text).to_string() }
}

/// Replaces control characters, so that a name cannot move a terminal's cursor or forge a line of a log.
pub fn printable(text: &str) -> String {
    text.replace('\t', " ").replace(char::is_control, "\u{fffd}")
}

/// The same, with each line but the first indented, so that none passes for a message of its own.
pub fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n  ")
}

pub fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Where the text's words and numbers stand.
pub fn words(text: &str) -> impl Iterator<Item = Range<usize>> {
    text.split(|c| !is_in_word(c)).filter(|word| !word.is_empty()).map(|word| {
        let start = word.as_ptr().addr() - text.as_ptr().addr();
        start..start + word.len()
    })
}

/// Whether a part of the text neither begins nor ends within a word.
pub fn stands_alone(text: &str, part: Range<usize>) -> bool {
    let splits_word = |at: usize| text[..at].ends_with(is_in_word) && text[at..].starts_with(is_in_word);
    !splits_word(part.start) && !splits_word(part.end)
}

/// `12 rows`, `300k rows`, `2.0M rows`.
pub fn rows(count: u64) -> String {
    match count {
        0..10_000 => counted(count as usize, "row"),
        10_000..999_500 => format!("{:.0}k rows", count as f64 / 1e3),
        _ => format!("{:.1}M rows", count as f64 / 1e6),
    }
}

/// `900 B`, `12.5 kB`, `3.0 GB`.
pub fn bytes(count: u64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    let unit = units.into_iter().find(|(size, _)| count as f64 >= size * 0.99995);
    unit.map_or_else(|| format!("{count} B"), |(size, name)| format!("{:.1} {name}", count as f64 / size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn saved_forms_give_the_clean_text() {
        let clean = "SELECT 'é';\nSELECT 2;\n";
        let windows = clean.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        let forms: [Vec<u8>; 6] = [
            windows.clone().into(),
            clean.replace('\n', "\r").into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for form in forms {
            assert_eq!(decode(&form).as_deref(), Ok(clean));
        }
    }

    #[test]
    fn variables_are_replaced_once() {
        let expand = |text| expand(text, |name| (name == "A").then(|| "${B}: x".to_owned()));
        assert_eq!(expand("<${A}|${B:-b}|$${A}|$A>").as_deref(), Ok("<${B}: x|b|${A}|$A>"));
        assert!(expand("${B}").unwrap_err().contains("B is not set"));
        assert!(expand("${A").is_err());
    }

    #[test]
    fn nouns_have_their_plurals() {
        assert_eq!([counted(1, "query"), counted(2, "query"), counted(0, "day")], ["1 query", "2 queries", "0 days"]);
    }

    #[test]
    fn a_yaml_value_reads_back_the_same() {
        for text in ["db/a b", "*.dump", "a: b", "a, b", "a #b", "NULL", "true", ".5", "größe", "a ", "\"", "", "a\nb"]
        {
            let read: (Option<String>, u8) = serde_yaml::from_str(&format!("[{}, 1]", as_yaml(text))).unwrap();
            assert_eq!(read.0.as_deref(), Some(text));
        }
    }

    #[test]
    fn numbers_sort_by_value() {
        let mut names = ["10_b", "9_A2", "011_c", "9_a"];
        names.sort_by_key(|name| natural_key(name));
        assert_eq!(names, ["9_a", "9_A2", "10_b", "011_c"]);
    }

    #[test]
    fn latin_1_is_refused_with_its_line() {
        let problem = decode(b"SELECT 1;\nSELECT 'caf\xe9';").unwrap_err();
        assert!(problem.starts_with(":2:") && problem.contains("Latin-1"), "{problem}");
    }
}
