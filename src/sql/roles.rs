//! The roles and accounts that a script names as owners and definers, and in grants and policies. A dump does not
//! create them.

use std::collections::HashMap;

use super::operation::COMPUTED;
use super::tokens::Token;
use super::{Dialect, Parsed};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedRole {
    /// That of a MySQL account is `user@host`.
    pub name: String,
    pub usage: RoleUse,
}

/// After each, those before it need nothing more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RoleUse {
    MustExist,
    /// Code runs with its rights, which the script does not give.
    Definer,
    /// It exists after the statement, whether or not it did before.
    Created,
}

/// Follows a script's statements, and tells which roles each needs that no earlier one needed or created.
#[derive(Default)]
pub struct Roles {
    seen: HashMap<String, RoleUse>,
}

impl Roles {
    pub fn needed_by(&mut self, statement: &Parsed) -> Vec<NamedRole> {
        let mut needed = Vec::new();
        for role in statement.roles.iter().filter(|role| !role.name.contains(COMPUTED)) {
            if self.seen.get(&role.name) < Some(&role.usage) {
                self.seen.insert(role.name.clone(), role.usage);
                needed.extend((role.usage != RoleUse::Created).then(|| role.clone()));
            }
        }
        needed
    }

    /// Parses only a statement that has one of the words which lead to a role, so that a large dump loads no slower.
    /// `tokens` are its own, and those of its code.
    pub fn needed_in_dump(&mut self, dialect: Dialect, sql: &str, tokens: &[Token]) -> Vec<NamedRole> {
        const WORDS: &[&str] = &["owner", "owned", "grant", "revoke", "role", "authorization", "policy", "definer"];
        let leads_to_a_role = |pair: &[Token]| {
            pair[0].is_any(WORDS)
                || (pair[0].is_any(&["create", "replace", "alter", "rename"]) && pair[1].is_any(&["user", "group"]))
        };
        let has_rows = tokens.first().is_some_and(|verb| verb.is_any(&["insert", "replace"]));
        match !has_rows && tokens.windows(2).any(leads_to_a_role) {
            true => self.needed_by(&dialect.parse(sql)),
            false => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour::{self, Mysql, Postgres};
    use crate::sql::postgres::script::with_code;

    fn needed(roles: &mut Roles, flavour: Flavour, sql: &str) -> Vec<String> {
        let tokens = with_code(Dialect(flavour).tokens(sql));
        roles.needed_in_dump(Dialect(flavour), sql, &tokens).into_iter().map(|role| role.name).collect()
    }

    #[test]
    fn roles_are_found_wherever_a_script_names_them() {
        let cases: &[(&str, &[&str])] = &[
            ("ALTER TABLE t OWNER TO \"App \"\"1\"", &["App \"1"]),
            ("GRANT SELECT (a) ON t TO A, PUBLIC, b WITH GRANT OPTION GRANTED BY c", &["a", "b", "c"]),
            ("REVOKE GRANT OPTION FOR ALL ON t FROM a", &["a"]),
            ("GRANT a, pg_monitor TO b", &["a", "b"]),
            ("REVOKE CONNECT, TEMPORARY, TEMP ON DATABASE d FROM a", &["a"]),
            ("GRANT USAGE, CREATE ON SCHEMA s TO a", &["a"]),
            ("GRANT MAINTAIN, TRIGGER, REFERENCES (c) ON t TO a", &["a"]),
            ("ALTER DEFAULT PRIVILEGES GRANT USAGE ON SEQUENCES TO a", &["a"]),
            ("ALTER DEFAULT PRIVILEGES FOR ROLE a IN SCHEMA s GRANT ALL ON TABLES TO b", &["a", "b"]),
            ("CREATE POLICY p ON t FOR SELECT TO a USING (x SIMILAR TO y)", &["a"]),
            ("CREATE POLICY p ON t USING (x SIMILAR TO y)", &[]),
            ("SET SESSION AUTHORIZATION 'a'", &["a"]),
            ("SET ROLE a", &["a"]),
            ("CREATE SCHEMA s AUTHORIZATION a", &["a"]),
            ("CREATE USER MAPPING FOR a SERVER s", &["a"]),
            ("CREATE ROLE a IN ROLE b", &["b"]),
            ("DROP ROLE IF EXISTS a", &[]),
            ("DO $$ BEGIN GRANT ALL ON t TO a; EXECUTE 'GRANT ALL ON t TO b'; END $$", &["a", "b"]),
            ("DO $$ BEGIN CREATE ROLE a; GRANT ALL ON t TO a; END $$", &[]),
            ("DO $$ BEGIN ALTER ROLE a RENAME TO b; GRANT ALL ON t TO b; END $$", &["a"]),
            ("DO $$ BEGIN SET ROLE NONE; EXECUTE format('GRANT ALL ON t TO %I', name); END $$", &[]),
            ("UPDATE users SET role = 'admin'", &[]),
            ("ALTER TABLE t RENAME a TO b", &[]),
            ("ALTER TABLE t RENAME COLUMN owner TO keeper", &[]),
            ("ALTER TABLE t ALTER role SET DEFAULT 'x'", &[]),
            ("INSERT INTO t VALUES ('GRANT ALL ON t TO a')", &[]),
        ];
        for (sql, expected) in cases {
            assert_eq!(needed(&mut Roles::default(), Postgres, sql), *expected, "{sql}");
        }
    }

    #[test]
    fn definers_and_grantees_are_needed_once() {
        let mut roles = Roles::default();
        let mut needed = |sql| needed(&mut roles, Mysql, sql);
        assert_eq!(needed("/*!50003 CREATE*/ /*!50017 DEFINER=`a``1`@`10.%`*/ /*!50003 TRIGGER t */"), ["a`1@10.%"]);
        assert_eq!(needed("CREATE USER IF NOT EXISTS 'b'@'%'"), [""; 0]);
        assert_eq!(needed("GRANT SELECT ON t TO b, 'c'@localhost, `a``1`@`10.%`"), ["c@localhost"]);
        assert_eq!(needed("CREATE DEFINER = CURRENT_USER SQL SECURITY DEFINER VIEW v AS SELECT 1"), [""; 0]);
        assert_eq!(needed("ALTER ALGORITHM = MERGE DEFINER = c@localhost VIEW v AS SELECT 1"), ["c@localhost"]);
        assert_eq!(needed("CREATE DEFINER = user@localhost VIEW v AS SELECT 1"), ["user@localhost"]);
    }

    #[test]
    fn an_account_that_a_statement_creates_is_not_needed() {
        let mut roles = Roles::default();
        let mut needed = |sql| needed(&mut roles, Mysql, sql);
        assert_eq!(needed("CREATE USER a IDENTIFIED BY 'x', b IDENTIFIED BY 'y'"), [""; 0]);
        assert_eq!(needed("CREATE OR REPLACE USER c"), [""; 0]);
        assert_eq!(needed("RENAME USER x TO d, y TO e"), [""; 0]);
        assert_eq!(needed("GRANT SELECT ON t TO a, b, c, d, e, f, g IDENTIFIED BY 'x'"), ["f@%"]);
        assert_eq!(needed("GRANT SELECT ON t TO h IDENTIFIED BY ''"), ["h@%"]);
    }
}
