//! The output of `SHOW CREATE TABLE`, which has one definition on each line.

/// Its lines. The server writes a line break in a quoted name as it is, and such a one ends no line.
pub fn lines(sql: &str) -> impl Iterator<Item = &str> {
    let (mut quote, mut is_escaped) = (None, false);
    sql.split(move |c: char| {
        match quote {
            _ if std::mem::take(&mut is_escaped) => {}
            Some('\'') if c == '\\' => is_escaped = true,
            Some(open) if c == open => quote = None,
            None if "`\"'".contains(c) => quote = Some(c),
            _ => {}
        }
        c == '\n' && quote.is_none()
    })
}

/// From a whole `CREATE TRIGGER`.
pub fn trigger_body(statement: &str) -> Option<String> {
    let tokens = super::tokens(statement);
    let row = tokens.windows(2).position(|pair| pair[0].is("each") && pair[1].is("row"))? + 1;
    let last = if tokens.get(row + 1)?.is_any(&["follows", "precedes"]) { row + 2 } else { row };
    Some(statement[tokens.get(last)?.span_in(statement).end..].trim().trim_end_matches(';').to_owned())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_line_break_in_a_name_ends_no_line() {
        let lines = ["CREATE TABLE `a\n)b` (", r"  `it's\` int COMMENT 'a ` \' '' \\',", "  `c``\nd` int", ")"];
        assert_eq!(super::lines(&lines.join("\n")).collect::<Vec<_>>(), lines);
    }
}
