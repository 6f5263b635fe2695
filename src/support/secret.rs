//! Finds the passwords in text that is to be shown: in URLs, connection strings, shell commands and SQL.

use std::ops::Range;

const MASK: &str = "…";

/// The same text, on the same lines, with `…` for each password.
pub fn masked(text: &str) -> String {
    let lower = text.to_ascii_lowercase();
    let (mut shown, mut done) = (String::new(), 0);
    for at in 0..lower.len() {
        if at >= done
            && let Some(found) = lower.get(at..).and_then(|rest| in_url(rest).or_else(|| after_keyword(rest)))
            && !found.is_empty()
        {
            shown.push_str(&text[done..at + found.start]);
            shown.push_str(MASK);
            shown.extend(text[at + found.start..at + found.end].matches('\n'));
            done = at + found.end;
        }
    }
    shown + &text[done..]
}

/// `://user:PASSWORD@host`.
fn in_url(text: &str) -> Option<Range<usize>> {
    let authority = text.strip_prefix("://")?.split(|c: char| c.is_whitespace() || c == '/').next()?;
    let end = authority.rfind('@')?;
    Some(4 + authority[..end].find(':')?..3 + end)
}

/// `PASSWORD 'x'`, `IDENTIFIED WITH plugin BY 'x'`, `PASSWORD('x')`, `password = 'x'`, `password=x`, `MYSQL_PWD=x`.
fn after_keyword(text: &str) -> Option<Range<usize>> {
    let rest = match text.strip_prefix("identified") {
        Some(clause) => {
            let words = clause.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_' || c.is_whitespace());
            let last = clause[..clause.len() - words.len()].split_whitespace().next_back();
            last.filter(|word| ["by", "as", "using"].contains(word)).map(|_| words)?
        }
        None => {
            let rest = text.strip_prefix("password").or_else(|| text.strip_prefix("_pwd"))?;
            if let Some(value) = rest.strip_prefix('=').filter(|value| !value.starts_with(['\'', '"'])) {
                let start = text.len() - value.len();
                let length = value.find(|c: char| c.is_whitespace() || "&;'\"".contains(c)).unwrap_or(value.len());
                return Some(start..start + length);
            }
            // A quote that follows at once closes a name, as in `"password"`.
            let value = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '=' || c == '(');
            let value = value.strip_prefix('e').filter(|it| it.starts_with('\'')).unwrap_or(value);
            (value.len() < rest.len() && (value.starts_with('\'') || rest.starts_with('='))).then_some(value)?
        }
    };
    let quote = rest.bytes().next().filter(|byte| b"'\"".contains(byte))?;
    let start = text.len() - rest.len() + 1;
    let mut end = start;
    loop {
        end += match text.as_bytes()[end..] {
            [first, second, ..] if second == quote && (first == quote || first == b'\\') => 2,
            [first, ..] if first != quote => 1,
            _ => return Some(start..end),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_masked_and_nothing_else() {
        for text in [
            "--url=postgres://me:#@db:5432/shop",
            "mysql://me@db/shop?password=#&ssl-mode=required",
            "MYSQL_PWD=# PGPASSWORD=\"#\" migrate",
            "CREATE ROLE app LOGIN Password '#'; ALTER ROLE app ENCRYPTED PASSWORD E'#'",
            "CREATE USER a IDENTIFIED WITH caching_sha2_password BY '#', b IDENTIFIED BY PASSWORD '#'",
            "SET PASSWORD = PASSWORD('#'); CHANGE MASTER TO MASTER_PASSWORD = '#'",
            "SELECT dblink('host=db password=#', 'x')",
            "ALTER TABLE t ADD password text DEFAULT 'none', DROP \"password\"; SELECT 'password', 'http://db:80/a@b'",
        ] {
            assert_eq!(masked(&text.replace('#', "Sé@cret")), text.replace('#', MASK));
        }
        assert_eq!(masked("PASSWORD 'it''s\nmine' LOGIN, password 'cut"), "PASSWORD '…\n' LOGIN, password '…");
    }

    proptest::proptest! {
        #[test]
        fn any_text_keeps_its_lines(text in "(password|identified by|://|_pwd|[é:@='\"\\\\ \n(e]){0,30}") {
            assert_eq!(masked(&text).matches('\n').count(), text.matches('\n').count());
        }
    }
}
