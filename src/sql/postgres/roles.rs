//! Finds the roles that a script names as owners, and in grants and policies.

use std::collections::HashSet;

use super::script::string_body;
use crate::sql::tokens::{Kind, Token, Tokens, starts_with};

/// Follows a script's statements, and tells which roles each needs that no earlier one created.
#[derive(Default)]
pub struct Roles {
    seen: HashSet<String>,
}

impl Roles {
    /// `all` are a statement's tokens with those of its code.
    pub fn needed_by(&mut self, all: &Tokens) -> Vec<String> {
        let mut needed = Vec::new();
        for statement in all.statements() {
            self.seen.extend(created(statement));
            needed.extend(named(statement).into_iter().filter(|role| self.seen.insert(role.clone())));
        }
        needed
    }
}

fn created(statement: &[Token]) -> Option<String> {
    let makes = |at: usize| {
        let rest = &statement[at..];
        let name_at = match () {
            () if ["role", "user", "group"].iter().any(|kind| starts_with(rest, &["create", kind])) => 2,
            () if starts_with(rest, &["alter", "role"]) && rest.get(3)?.is("rename") => 5,
            () => return None,
        };
        rest.get(name_at)?.name().map(str::to_owned)
    };
    (0..statement.len()).find_map(makes)
}

fn named(statement: &[Token]) -> Vec<String> {
    const BEFORE_ROLES: &[&[&str]] = &[
        &["owner", "to"],
        &["granted", "by"],
        &["privileges", "for", "role"],
        &["privileges", "for", "user"],
        &["mapping", "for"],
        &["session", "authorization"],
        &["set", "local", "role"],
        &["alter", "role"],
        &["alter", "user"],
        &["in", "role"],
        &["reassign", "owned", "by"],
        &["drop", "owned", "by"],
    ];
    let has = |word: &str| statement.iter().any(|token| token.is(word));
    let mut roles = Vec::new();
    let mut awaited = None;
    for (at, token) in statement.iter().enumerate() {
        let rest = &statement[at..];
        let mut take = |from: usize| roles.extend(list(rest.get(from..).unwrap_or_default()));
        // In these, `owner`, `role` and `user` are columns.
        if (token.is("owner") && has("rename")) || (token.is("alter") && starts_with(statement, &["alter", "table"])) {
            continue;
        }
        if let Some(words) = BEFORE_ROLES.iter().find(|words| starts_with(rest, words)) {
            take(words.len());
        } else if starts_with(rest, &["set", "role"]) && !has("update") && !has("=") {
            take(2);
        } else if token.is("authorization") && starts_with(statement, &["create", "schema"]) {
            take(1);
        } else if token.is_any(&["grant", "revoke"])
            && awaited.is_none()
            && has(if token.is("grant") { "to" } else { "from" })
        {
            awaited = Some(if token.is("grant") { "to" } else { "from" });
            if !has("on") {
                take(1);
            }
        } else if (starts_with(rest, &["create", "policy"]) || starts_with(rest, &["alter", "policy"]))
            && !has("rename")
        {
            awaited = Some("to");
        } else if token.is_any(&["using", "check"]) {
            awaited = None;
        } else if awaited.is_some_and(|word| token.is(word)) {
            take(if rest.get(1).is_some_and(|next| next.is("group")) { 2 } else { 1 });
            awaited = Some(";");
        }
    }
    roles
}

/// Reads `a, "B", c`.
fn list(tokens: &[Token]) -> Vec<String> {
    const NOT_ROLES: &[&str] =
        &["public", "current_user", "current_role", "session_user", "user", "none", "default", "all", "mapping"];
    let mut roles = Vec::new();
    for pair in tokens.chunks(2) {
        let name = match &pair[0].kind {
            Kind::Literal => string_body(pair[0].text),
            _ => pair[0].name().filter(|_| !pair[0].is_any(NOT_ROLES)),
        };
        roles.extend(
            name.filter(|name| !name.starts_with("pg_") && !["", "public", "none"].contains(name)).map(str::to_owned),
        );
        if !pair.get(1).is_some_and(|next| next.is(",")) {
            break;
        }
    }
    roles
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::postgres::script::{tokens, with_code};

    #[test]
    fn roles_are_found_wherever_a_script_names_them() {
        let cases: &[(&str, &[&str])] = &[
            ("ALTER TABLE t OWNER TO \"App \"\"1\"", &["App \"1"]),
            ("GRANT SELECT (a) ON t TO A, PUBLIC, b WITH GRANT OPTION GRANTED BY c", &["a", "b", "c"]),
            ("REVOKE GRANT OPTION FOR ALL ON t FROM a", &["a"]),
            ("GRANT a, pg_monitor TO b", &["a", "b"]),
            ("ALTER DEFAULT PRIVILEGES FOR ROLE a IN SCHEMA s GRANT ALL ON TABLES TO b", &["a", "b"]),
            ("CREATE POLICY p ON t FOR SELECT TO a USING (x SIMILAR TO y)", &["a"]),
            ("CREATE POLICY p ON t USING (x SIMILAR TO y)", &[]),
            ("SET SESSION AUTHORIZATION 'a'", &["a"]),
            ("SET ROLE a", &["a"]),
            ("CREATE SCHEMA s AUTHORIZATION a", &["a"]),
            ("DO $$ BEGIN GRANT ALL ON t TO a; EXECUTE 'GRANT ALL ON t TO b'; END $$", &["a", "b"]),
            ("DO $$ BEGIN CREATE ROLE a; GRANT ALL ON t TO a; END $$", &[]),
            ("UPDATE users SET role = 'admin'", &[]),
            ("ALTER TABLE t RENAME a TO b", &[]),
            ("ALTER TABLE t RENAME COLUMN owner TO keeper", &[]),
            ("ALTER TABLE t ALTER role SET DEFAULT 'x'", &[]),
            ("INSERT INTO t VALUES ('GRANT ALL ON t TO a')", &[]),
        ];
        for (sql, expected) in cases {
            assert_eq!(Roles::default().needed_by(&with_code(tokens(sql))), *expected, "{sql}");
        }
    }
}
