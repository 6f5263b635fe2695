//! Text as people save it, with byte-order marks, UTF-16 and Windows line ends, and the small pieces of what they read.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use bytesize::ByteSize;
use encoding_rs::UTF_8;

use super::error::bad_input;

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

/// UTF-8, or what a byte-order mark says. What would be misread is refused with its line.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, encoding, is_malformed) = UTF_8.decode(bytes);
    let (mark, problem) = if text.contains('\0') {
        ('\0', "has a NUL byte (UTF-32, or UTF-16 with no byte-order mark?); save the file as UTF-8".into())
    } else if is_malformed {
        let problem =
            format!("is not valid {} (Latin-1 or another code page?); save the file as UTF-8", encoding.name());
        (char::REPLACEMENT_CHARACTER, problem)
    } else if text.contains('\r') && !text.contains('\n') {
        // A comment would hide all that follows it.
        ('\r', "ends in CR alone; save the file with LF or CRLF line ends".into())
    } else {
        return Ok(text.replace("\r\n", "\n"));
    };
    let line = text.split(mark).next().unwrap_or_default().matches('\n').count() + 1;
    Err(format!(":{line}: this line {problem}"))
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

/// The `key=value` and `key: value` lines of a properties file.
pub fn properties(text: &str) -> impl Iterator<Item = (String, String)> {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with(['#', '!']));
    lines.filter_map(|line| line.split_once(['=', ':'])).map(|(key, value)| (key.trim().into(), value.trim().into()))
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

/// Whether the word stands alone somewhere in the text, whatever its case.
pub fn has_word(text: &str, word: &str) -> bool {
    let (text, word) = (text.to_lowercase(), word.to_lowercase());
    text.match_indices(&word).any(|(at, _)| stands_alone(&text, at..at + word.len()))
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
    ByteSize(count).display().si().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn saved_forms_give_the_clean_text() {
        let clean = "SELECT 'é';\nSELECT 2;\n";
        let windows = clean.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        let forms: [Vec<u8>; 4] = [
            windows.into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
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
    fn what_would_be_misread_is_refused_with_its_line_and_cause() {
        let refused: [(&[u8], _, _); 5] = [
            (b"SELECT 1;\nSELECT 'caf\xe9';", ":2:", "Latin-1"),
            (b"-\0-\0\xe9\0", ":1:", "UTF-16 with no byte-order mark"),
            (b"\xff\xfe\0\0-\0\0\0", ":1:", "UTF-32"),
            (b"\0\0\xfe\xff\0\0\0-", ":1:", "UTF-32"),
            (b"-- a comment\rDROP TABLE t;\r", ":1:", "CR alone"),
        ];
        for (bytes, line, cause) in refused {
            let problem = decode(bytes).unwrap_err();
            assert!(problem.starts_with(line) && problem.contains(cause), "{problem}");
        }
    }
}
