//! Reads the statements in a query that a program sent. Its literals may be rows' values, so no excerpt has them.

use crate::model::Flavour;
use crate::sql::postgres::script::string_body;
use crate::sql::statement::first_lines;
use crate::sql::tokens::{Token, Tokens};
use crate::sql::{Dialect, Effect, Operation, Reader, Statement, split};

const LONGEST_EXCERPT: usize = 1200;

/// Never fails: a query that is cut short, or that the splitter cannot read, still gives its beginning.
pub fn sent_statements(flavour: Flavour, query: &str) -> Vec<Statement> {
    let dialect = Dialect(flavour);
    let before = |token: Option<&Token>| &query[..token.map_or(0, |token| token.span_in(query).start)];
    let statements = split(flavour, query, Reader::Server).or_else(|_| {
        let tokens = dialect.tokens(query);
        split(flavour, before(tokens.last()), Reader::Server)
            .or_else(|_| split(flavour, before(tokens.iter().find(|token| token.name().is_none())), Reader::Server))
    });
    let mut statements = statements.unwrap_or_default();
    for statement in &mut statements {
        let tokens = dialect.tokens(&statement.sql);
        let effect = if only_reads(statement, &tokens) { Effect::KeepsSchema } else { statement.effect };
        // The numbers in a definition are lengths and the like.
        let keeps_numbers = tokens.first().is_some_and(|verb| verb.is_any(&["alter", "create", "drop"]))
            && !tokens.iter().any(|token| token.is("select"));
        let excerpt = first_lines(&without_values(dialect, &statement.sql, &tokens, keeps_numbers));
        (statement.excerpt, statement.effect, statement.line, statement.indent) = (excerpt, effect, 1, 0);
    }
    statements
}

/// A tool sends hundreds of these, and the schema need not be read again after each. A call of a function that is not
/// the server's own may do anything.
fn only_reads(statement: &Statement, tokens: &Tokens) -> bool {
    const SERVER_FUNCTIONS: &str = "all any array cast coalesce exists nullif count min max sum avg lower upper \
        concat length substring left right trim replace now version database schema user current_schema \
        current_schemas current_database current_setting set_config format_type obj_description col_description \
        array_agg string_agg group_concat json_agg unnest generate_subscripts generate_series to_regclass to_regtype \
        quote_ident array_to_string array_length hashtext sleep get_lock release_lock if ifnull convert convert_tz";
    let reads = |operation: &Operation| match operation {
        Operation::CallFunction(it) => {
            it.name.starts_with("pg_") || SERVER_FUNCTIONS.split(' ').any(|name| it.is(name))
        }
        _ => matches!(operation, Operation::Select | Operation::Set(_) | Operation::UnlockTables),
    };
    // `FOR KEY SHARE` and MySQL's `CHECK TABLE` are queries that lock.
    let may_lock = tokens.iter().any(|token| token.is_any(&["for", "check", "checksum"]));
    (statement.operations().all(reads) && !may_lock)
        || ["deallocate", "discard", "declare", "fetch", "close", "listen"].iter().any(|it| statement.starts_with(it))
}

/// The text without its literals and its comments. A block of code keeps its words.
fn without_values(dialect: Dialect, sql: &str, tokens: &Tokens, keeps_numbers: bool) -> String {
    let is_code = tokens.starts_with(&["do"]) && dialect.0 == Flavour::Postgres;
    let (mut text, mut end) = (String::new(), 0);
    for token in tokens.iter() {
        if text.len() > LONGEST_EXCERPT {
            return text + " …";
        }
        let span = token.span_in(sql);
        let gap = &sql[end..span.start];
        text += if gap.trim().is_empty() { gap } else { " " };
        end = span.end;
        let is_number = token.text.starts_with(|first: char| first.is_ascii_digit() || first == '.');
        match string_body(token.text).filter(|_| is_code && token.text.starts_with('$') && token.is_literal()) {
            Some(body) => {
                // With another first token, a block within the block is hidden whole.
                let code = Tokens(dialect.tokens(body).0.into_iter().skip_while(|token| token.is("do")).collect());
                text += &format!("$${} $$", without_values(dialect, body, &code, false));
            }
            None if !token.is_literal() || (is_number && keeps_numbers) => text += token.text,
            None => text += if is_number { "…" } else { "'…'" },
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(flavour: Flavour, query: &str) -> Statement {
        sent_statements(flavour, query).remove(0)
    }

    #[test]
    fn an_excerpt_has_no_value() {
        for (flavour, query, excerpt) in [
            (
                Flavour::Postgres,
                "UPDATE t SET a = E'x''y', b = 4.2 /* z */ WHERE c = $1",
                "UPDATE t SET a = '…', b = … WHERE c = $1",
            ),
            (
                Flavour::Postgres,
                "ALTER TABLE t ADD a varchar(20) DEFAULT 'x'",
                "ALTER TABLE t ADD a varchar(20) DEFAULT '…'",
            ),
            (Flavour::Postgres, "DO $a$ BEGIN PERFORM f('x', 7); END $a$", "DO $$ BEGIN PERFORM f('…', …); END $$"),
            (Flavour::Postgres, "INSERT INTO t VALUES (1, 'cut sho", "INSERT INTO t VALUES (…, '…'"),
            (Flavour::Mysql, "INSERT INTO t VALUES (\"x\", 0xFF, X'00')", "INSERT INTO t VALUES ('…', …, X'…')"),
        ] {
            assert_eq!(read(flavour, query).excerpt, excerpt);
        }
    }

    #[test]
    fn only_a_query_that_calls_nothing_of_the_applications_keeps_the_schema() {
        let changes = |query| read(Flavour::Postgres, query).effect.may_change_schema();
        assert!(!changes("SELECT count(*), pg_get_expr(a, b) FROM t WHERE c IN (1)"));
        assert!(changes("SELECT add_partition('t')") && changes("SELECT * INTO copy FROM t"));
        assert!(!changes("SELECT EXISTS (SELECT 1 FROM t WHERE a = ANY (current_schemas(false)) AND b = $1)"));
    }
}
