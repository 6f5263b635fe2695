//! Code that takes a table's row whole, and so depends on the order or the number of its columns. A shadow column adds
//! one, and its swap moves one to the end. The server tracks no such dependency, so the text has to tell.

use super::Dialect;
use super::postgres::script::string_body;
use super::tokens::{Token, starts_with, unquote};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Code {
    /// A trigger on the table, whose `OLD` and `NEW` are its rows.
    OwnTrigger,
    /// Any other stored code.
    Routine,
    /// A function that is declared to return the table's rows.
    ReturnsItsRows,
    /// The application's, whose driver reads a result's columns by name.
    Query,
}

/// They keep the columns' names, or take the row as one value.
const BY_NAME: &[&str] = &["to_json", "to_jsonb", "row_to_json", "hstore", "coalesce", "json_agg", "jsonb_agg"];

/// How the code depends on the columns of `table`, a name without its schema. Completes "the routine ...".
pub fn dependence(dialect: Dialect, code: &str, table: &str, kind: Code) -> Option<&'static str> {
    let tokens = dialect.tokens(code);
    let is_table = |token: &Token| token.name().is_some_and(|name| name.eq_ignore_ascii_case(table));
    let is_row_type = |at: &usize| starts_with(&tokens[at + 1..], &["%", "rowtype"]);
    let has_other_row_type = (0..tokens.len()).filter(is_row_type).any(|at| !is_table(&tokens[at]));
    let is_concerned = kind == Code::OwnTrigger || tokens.iter().any(is_table);
    let in_statement = |statement: &[Token]| {
        let (names_it, inserts) = (statement.iter().any(is_table), statement.iter().any(is_positional));
        (0..statement.len()).find_map(|at| {
            let (before, token, after) = (&statement[..at], &statement[at], &statement[at + 1..]);
            if is_table(token) && is_written_without_a_list(before, after) {
                return Some("writes to it without naming the columns");
            } else if is_table(token) && ends_with(without_schema(before), &[":", ":"]) {
                return Some("casts a row to its type");
            } else if is_table(token) && inserts && ends_with(without_schema(before), &["table"]) {
                return Some("copies its whole rows");
            } else if kind == Code::OwnTrigger && token.is_any(&["old", "new"]) && is_whole_value(before, after) {
                return Some("passes OLD or NEW on as a whole");
            } else if !is_star(before, token) || is_read_by_name(before, after) {
                return None;
            }
            let is_qualified = ends_with(before, &["."]);
            let matters = match kind {
                Code::Query => names_it && inserts,
                _ if !(names_it || (is_qualified && is_concerned)) => false,
                _ if inserts || has_other_row_type => true,
                Code::ReturnsItsRows => false,
                _ => is_qualified || !fills_one_record(statement),
            };
            matters.then_some("takes all of its columns with *")
        })
    };
    let lists_its_result =
        kind == Code::ReturnsItsRows && !tokens.iter().enumerate().any(|(at, token)| is_star(&tokens[..at], token));
    // A string may be dynamic SQL.
    let in_string = |token: &Token| {
        let dollar_quoted = string_body(token.text).filter(|_| token.text.starts_with('$')).map(str::to_owned);
        let body = dollar_quoted.or_else(|| Some(unquote(&token.text[token.text.find('\'')?..])))?;
        dependence(dialect, &body, table, Code::Routine).filter(|_| kind != Code::Query)
    };
    (tokens.split(|token| token.is(";")).find_map(in_statement))
        .or(lists_its_result.then_some("returns its rows from a list of columns"))
        .or_else(|| tokens.iter().filter(|token| token.is_literal()).find_map(in_string))
}

fn ends_with(tokens: &[Token], words: &[&str]) -> bool {
    tokens.len().checked_sub(words.len()).is_some_and(|from| starts_with(&tokens[from..], words))
}

/// What stands before a name, and before its schema.
fn without_schema<'t, 'a>(before: &'t [Token<'a>]) -> &'t [Token<'a>] {
    match before {
        [rest @ .., _, dot] if dot.is(".") => rest,
        _ => before,
    }
}

/// A word that pairs columns by their position.
fn is_positional(token: &Token) -> bool {
    token.is_any(&["insert", "union", "except", "intersect", "copy", "cursor"])
}

fn is_written_without_a_list(before: &[Token], after: &[Token]) -> bool {
    let before = without_schema(before);
    let is_insert = before.iter().rev().take(3).any(|it| it.is_any(&["insert", "replace"]))
        && before.last().is_some_and(|it| it.is_any(&["into", "insert", "replace", "ignore"]));
    let after = if starts_with(after, &["as"]) { after.get(2..).unwrap_or_default() } else { after };
    let first = after.iter().find(|it| !it.is("("));
    let has_no_list = first.is_some_and(|it| it.is_any(&["values", "value", "select", "with", "table", "overriding"]))
        && !(starts_with(after, &["(", "value"]));
    (is_insert && has_no_list) || (ends_with(before, &["copy"]) && !starts_with(after, &["("]))
}

/// Not a product, nor `count(*)`.
fn is_star(before: &[Token], token: &Token) -> bool {
    token.is("*") && before.last().is_some_and(|it| it.is_any(&["select", "distinct", "all", "returning", ",", "."]))
}

fn is_read_by_name(before: &[Token], after: &[Token]) -> bool {
    let is_compared = starts_with(after, &["is"]) || starts_with(after, &[")", "is"]);
    let argument = without_schema(before);
    let is_argument = |name: &&str| ends_with(argument, &[name, "("]);
    ends_with(before, &["exists", "(", "select"])
        || (is_compared && ends_with(before, &["."]))
        || ends_with(argument, &["distinct", "from"])
        || ends_with(argument, &["distinct", "from", "row", "("])
        || BY_NAME.iter().any(is_argument)
}

/// `OLD` or `NEW` with no field after it, where its columns may be paired with another row's.
fn is_whole_value(before: &[Token], after: &[Token]) -> bool {
    let mut statement = before.iter().rev().take_while(|it| !it.is_any(&["begin", "loop"]));
    let is_passed_on = statement.any(|it| it.is_any(&["insert", "using", "row"]));
    let is_assigned = (ends_with(before, &[":", "="]) || ends_with(before, &["into"])) && after.is_empty();
    let is_own_row = |at: usize| before.len() >= at && before[before.len() - at].is_any(&["old", "new"]);
    (is_passed_on || starts_with(after, &[":", ":"]) || (is_assigned && !is_own_row(3)))
        && !starts_with(after, &["."])
        && !ends_with(before, &["."])
        && !is_read_by_name(before, after)
        && !ends_with(before, &["coalesce", "(", "new", ","])
}

/// `INTO` one variable, or a `FOR` loop over one, whose fields are then read by name.
fn fills_one_record(statement: &[Token]) -> bool {
    let is_one = |at: usize| {
        let mut targets = statement[at + 1..].iter().filter(|it| !it.is("strict"));
        statement[at].is("into") && !targets.nth(1).is_some_and(|next| next.is(","))
    };
    (0..statement.len()).any(is_one) || statement.windows(3).any(|it| it[0].is("for") && it[2].is("in"))
}

#[cfg(test)]
mod tests {
    use super::Code::*;
    use super::*;
    use crate::model::Flavour;

    fn depends(kind: Code, code: &str) -> bool {
        dependence(Dialect(Flavour::Postgres), code, "orders", kind).is_some()
    }

    #[test]
    fn code_that_pairs_columns_by_position_depends_on_them() {
        for (kind, code) in [
            (OwnTrigger, "BEGIN INSERT INTO history SELECT OLD.*; RETURN NULL; END"),
            (OwnTrigger, "BEGIN INSERT INTO history VALUES (now(), NEW.*); RETURN NEW; END"),
            (OwnTrigger, "BEGIN INSERT INTO history SELECT (OLD).*; END"),
            (OwnTrigger, "BEGIN EXECUTE format('INSERT INTO %I SELECT ($1).*', name) USING OLD; END"),
            (OwnTrigger, "DECLARE h history; BEGIN h := OLD; END"),
            (OwnTrigger, "BEGIN INSERT INTO log (line) VALUES (OLD::text); END"),
            (Routine, "INSERT INTO archive SELECT * FROM public.orders WHERE id = p"),
            (Routine, "INSERT INTO public.orders VALUES (DEFAULT, 1)"),
            (Routine, "INSERT INTO archive TABLE orders"),
            (Routine, "BEGIN EXECUTE 'INSERT INTO orders SELECT 1, 2'; END"),
            (Routine, "BEGIN SELECT * INTO a, b FROM orders; END"),
            (Routine, "BEGIN RETURN QUERY SELECT * FROM orders; END"),
            (Routine, "DECLARE r archive%ROWTYPE; BEGIN SELECT * INTO r FROM orders; END"),
            (Routine, "BEGIN SELECT * INTO r FROM orders; INSERT INTO archive VALUES (r.*); END"),
            (Routine, "SELECT f(ROW(1, 2)::orders)"),
            (ReturnsItsRows, "SELECT id, total FROM orders"),
            (Query, "INSERT INTO orders VALUES (:id, 1)"),
            (Query, "WITH gone AS (DELETE FROM orders RETURNING *) INSERT INTO archive SELECT * FROM gone"),
            (Query, "SELECT * FROM orders UNION ALL SELECT * FROM archive"),
        ] {
            assert!(depends(kind, code), "{code}");
        }
    }

    #[test]
    fn code_that_names_its_columns_does_not() {
        for (kind, code) in [
            (OwnTrigger, "BEGIN NEW.total := OLD.total * 2; RETURN NEW; END"),
            (OwnTrigger, "BEGIN INSERT INTO log (a, b) VALUES (to_jsonb(OLD), row_to_json(NEW.*)); RETURN OLD; END"),
            (OwnTrigger, "BEGIN IF NEW.* IS DISTINCT FROM OLD.* THEN NEW.at := now(); END IF; RETURN NEW; END"),
            (OwnTrigger, "BEGIN IF NEW IS DISTINCT FROM OLD THEN NEW := OLD; END IF; RETURN coalesce(NEW, OLD); END"),
            (Routine, "INSERT INTO orders (value, total) SELECT count(*), 2 * 3 FROM orders"),
            (Routine, "DECLARE r orders%ROWTYPE; BEGIN SELECT * INTO STRICT r FROM orders; END"),
            (Routine, "BEGIN FOR r IN SELECT * FROM orders LOOP PERFORM r.id; END LOOP; END"),
            (Routine, "SELECT EXISTS (SELECT * FROM orders)"),
            (Routine, "INSERT INTO archive SELECT * FROM invoices"),
            (ReturnsItsRows, "SELECT o.* FROM orders o"),
            (Query, "SELECT orders.* FROM orders"),
        ] {
            assert!(!depends(kind, code), "{code}");
        }
    }
}
