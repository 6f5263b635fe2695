//! Loops and conditions, which MySQL has only in stored procedures. A statement here has no closing semicolon.

use crate::fix::rewrite::{Part, terminated};
use crate::fix::settings::Settings;
use crate::model::Flavour;
use crate::sql::Dialect;
use crate::sql::mysql::literal;
use crate::sql::tokens::MOST_TOKENS;

/// MariaDB spells all that is written here alike.
pub const DIALECT: Dialect = Dialect(Flavour::Mysql);

/// A lock wait that timed out, a deadlock, and MySQL's own error for NOWAIT.
pub const LOCK_ERRORS: &str = "1205, 1213, 3572";

const LINE_WIDTH: usize = 90;

pub struct Procedure {
    pub words: String,
    pub name: String,
    pub parameters: &'static str,
    pub body: Vec<String>,
}

impl Procedure {
    pub fn created(&self) -> [Part; 2] {
        let Self { words, name, parameters, body } = self;
        [
            Part::new(words, self.dropped()),
            Part::new("", format!("CREATE PROCEDURE {name}({parameters})\n{}", block(body))),
        ]
    }

    pub fn dropped(&self) -> String {
        format!("DROP PROCEDURE IF EXISTS {}", self.name)
    }

    pub fn call(&self) -> String {
        format!("CALL {}()", self.name)
    }
}

/// Indents each line but the first. A line break in a string or a name stays as it is.
pub fn hanging(sql: &str) -> String {
    let tokens = DIALECT.tokens(sql);
    if tokens.len() >= MOST_TOKENS {
        return sql.to_owned();
    }
    let (mut text, mut end) = (String::new(), 0);
    for token in tokens.iter() {
        let span = token.span_in(sql);
        text += &sql[end..span.start].replace('\n', "\n    ");
        text += token.text;
        end = span.end;
    }
    text + &sql[end..].replace('\n', "\n    ")
}

/// Indented, each with its semicolon and its line end.
pub fn nested(statements: &[String]) -> String {
    statements.iter().map(|sql| format!("    {}\n", hanging(&terminated(DIALECT, sql, ";")))).collect()
}

pub fn block(statements: &[String]) -> String {
    format!("BEGIN\n{}END", nested(statements))
}

pub fn when(condition: &str, statements: &[String]) -> String {
    format!("IF {} THEN\n{}END IF", hanging(condition), nested(statements))
}

/// A statement under a comment of one line.
pub fn noted(words: &str, sql: impl AsRef<str>) -> String {
    format!("-- {words}\n{}", sql.as_ref())
}

/// MySQL takes a message of at most 128 characters.
pub fn stop(message: &str) -> String {
    format!("SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT =\n    {}", literal(message))
}

pub fn stop_if(condition: &str, message: &str) -> String {
    when(condition, &[stop(message)])
}

/// A list that goes on in indented lines where it is long.
pub fn wrapped(items: impl IntoIterator<Item = impl AsRef<str>>, separator: &str) -> String {
    let (mut text, mut width) = (String::new(), 0);
    for item in items {
        let item = item.as_ref();
        if !text.is_empty() && width + item.len() > LINE_WIDTH {
            text += &format!("{}\n    ", separator.trim_end());
            width = 0;
        } else if !text.is_empty() {
            text += separator;
        }
        text += item;
        width += item.len() + separator.len();
    }
    text
}

/// In whole seconds. Only MariaDB takes 0, which may take many attempts on a busy table.
pub fn lock_timeout(settings: Settings) -> u64 {
    let cannot_wait = settings.long_transaction.is_some() && settings.budget.as_millis() < 1500;
    settings.lock_timeout().as_secs().max(u64::from(!cannot_wait || settings.server.flavour != Flavour::Mariadb))
}

/// A procedure's body that runs the statements until they get their locks.
pub fn attempts(settings: Settings, statements: &[String]) -> Vec<String> {
    let (most, pause) = match lock_timeout(settings) {
        0 => (settings.attempts() * 20, "0.05"),
        _ => (settings.attempts(), "1"),
    };
    let attempt = [
        &[
            format!(
                "DECLARE EXIT HANDLER FOR {LOCK_ERRORS} BEGIN ROLLBACK; IF _attempt = {most} THEN RESIGNAL; END IF; END"
            ),
            "SET _attempt = _attempt + 1".to_owned(),
        ],
        statements,
        &["LEAVE attempts".to_owned()],
    ];
    let round = nested(&[block(&attempt.concat()), format!("DO SLEEP({pause})")]);
    vec!["DECLARE _attempt INT DEFAULT 0".to_owned(), format!("attempts: LOOP\n{round}END LOOP")]
}
