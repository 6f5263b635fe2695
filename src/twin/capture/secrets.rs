//! Takes passwords and tokens out of a schema's SQL, and leaves it valid. Only strings and comments are changed, since
//! in code `password=` is as often an assignment to a column.

use crate::sql::Dialect;
use crate::sql::postgres::script::string_body;
use crate::sql::tokens::{MOST_TOKENS, Token};
use crate::support::secret::masked;

const MASK: &str = "…";
/// A string that code compares with or assigns to a name with one of these endings is a secret.
const SECRET_NAMES: &[&str] = &["password", "passwd", "pwd", "secret", "token", "api_key", "apikey", "secret_key"];

pub fn without_secrets(dialect: Dialect, statement: &str) -> String {
    const CODE: &[&str] = &["function", "procedure", "trigger", "event", "view", "rule"];
    let tokens = dialect.tokens(statement);
    let mut head = tokens.iter().take(16).take_while(|token| !token.is_any(&["table", "index", "("]));
    let is_code = tokens.starts_with(&["create"]) && head.any(|token| token.is_any(CODE));
    in_sql(dialect, statement, is_code)
}

fn in_sql(dialect: Dialect, sql: &str, is_code: bool) -> String {
    let (mut clean, mut rest) = (String::new(), sql);
    loop {
        let (tokens, mut done) = (dialect.tokens(rest), 0);
        for (at, token) in tokens.iter().enumerate() {
            let span = token.span_in(rest);
            clean += &in_comments(&rest[done..span.start]);
            clean += &match token.text.find(['\'', '"', '$']).filter(|_| token.is_literal()) {
                Some(start) => {
                    let is_secret = is_code && follows_secret_name(&tokens[..at]);
                    format!("{}{}", &token.text[..start], in_string(dialect, &token.text[start..], is_code, is_secret))
                }
                None => token.text.to_owned(),
            };
            done = span.end;
        }
        rest = &rest[done..];
        if tokens.len() < MOST_TOKENS {
            return clean + &in_comments(rest);
        }
    }
}

fn in_comments(between_tokens: &str) -> String {
    between_tokens.split("*/").map(in_text).collect::<Vec<_>>().join("*/")
}

/// `password = `, `secret text := `, `SET "app.jwt_secret" TO `, `IDENTIFIED BY `.
fn follows_secret_name(before: &[Token]) -> bool {
    const BETWEEN: &[&str] = &["=", ":", "to", "by", "(", "text", "varchar", "constant", "default", "_utf8mb4"];
    let name = before.iter().rev().find(|token| !token.is_any(BETWEEN)).and_then(Token::name).map(str::to_lowercase);
    name.is_some_and(|name| name == "identified" || SECRET_NAMES.iter().any(|ending| name.ends_with(ending)))
}

fn in_string(dialect: Dialect, literal: &str, is_code: bool, is_secret: bool) -> String {
    if let Some(body) = string_body(literal).filter(|_| literal.starts_with('$')) {
        let tag = &literal[..(literal.len() - body.len()) / 2];
        // It may be a routine's body, or a connection string.
        let after_first_word = body.trim_start().trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == '_');
        let is_connection = after_first_word.trim_start().starts_with('=') || after_first_word.starts_with("://");
        let clean = if is_connection { in_text(body) } else { in_sql(dialect, body, is_code) };
        return format!("{tag}{clean}{tag}");
    }
    let quote = &literal[..1];
    let Some(body) = literal[1..].strip_suffix(quote) else { return literal.to_owned() };
    let text = body.replace(&quote.repeat(2), quote);
    // Nothing this short is a secret, and it may be a boolean or a separator.
    let clean = if is_secret && text.len() > 3 { MASK.to_owned() } else { in_text(&text) };
    if clean == text { literal.to_owned() } else { format!("{quote}{}{quote}", clean.replace(quote, &quote.repeat(2))) }
}

fn in_text(text: &str) -> String {
    // Dynamic SQL's placeholders are no passwords.
    let is_template = ["password=$", "password=%", "password=?"].iter().any(|it| text.to_lowercase().contains(it));
    let mut clean = if is_template && !text.contains("host=") { text.to_owned() } else { masked(text) };
    // A webhook's headers, and a JSON Web Token anywhere.
    for start in ["Bearer ", "Basic ", "eyJ"] {
        let mut from = 0;
        while let Some(at) = clean[from..].find(start).map(|at| from + at + start.len()) {
            let is_token = |c: char| c.is_ascii_alphanumeric() || "-._~+/=".contains(c);
            let length = clean[at..].find(|c| !is_token(c)).unwrap_or(clean.len() - at);
            if length >= 16 || (start == "Bearer " && length > 0) {
                clean.replace_range(at..at + length, MASK);
            }
            from = at;
        }
    }
    clean
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    #[test]
    fn secrets_go_and_code_stays() {
        for sql in [
            "CREATE VIEW v AS SELECT * FROM dblink('host=db password=#'::text, 'SELECT 1') t(a int)",
            "CREATE FUNCTION f() RETURNS int AS $$ SELECT dblink($c$host=db password=#$c$) /* password=#*/ $$",
            "CREATE FUNCTION f() RETURNS int SET \"app.jwt_secret\" TO '#' AS $$ DECLARE api_key text := '#'; $$",
            "CREATE FUNCTION f() AS $_$ EXECUTE 'ALTER ROLE a PASSWORD ''#'''; UPDATE u SET password=crypt($1) $_$",
            "CREATE TRIGGER t AFTER INSERT ON a EXECUTE FUNCTION http('https://me:#@api/', '{\"A\":\"Bearer #\"}')",
            "CREATE TABLE t (password text DEFAULT 'none' CHECK (password = 'none' OR secret = 'false'))",
        ] {
            let clean = without_secrets(Dialect(Flavour::Postgres), &sql.replace('#', "hunter22"));
            assert_eq!(clean, sql.replace('#', MASK));
        }
    }
}
