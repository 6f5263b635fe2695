//! The tools' history tables. A write to one ends a migration, and names it.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use crate::engine::Engine;
use crate::migrations::is_history_table;
use crate::sql::tokens::{Token, unquote};
use crate::sql::{Cursor, Dialect, Operation, Statement};

pub const LONGEST_NAME: usize = 300;
pub const DJANGO: &str = "django_migrations";
pub const ALEMBIC: &str = "alembic_version";
const LIQUIBASE: &str = "DATABASECHANGELOG";
/// The history tables in which a migration's name is that of its file, with the extension.
pub const OF_FILE_NAMES: &[&str] = &["flyway_schema_history", "knex_migrations", "SequelizeMeta", "gorp_migrations"];

/// A table, and the columns whose values make a migration's name when they are joined with the separator.
const HISTORY_TABLES: &[(&str, &[&str], &str)] = &[
    (DJANGO, &["app", "name"], "."),
    (ALEMBIC, &["version_num"], ""),
    // Rails, Ecto, dbmate and golang-migrate.
    ("schema_migrations", &["version"], ""),
    // Laravel, then TypeORM.
    ("migrations", &["migration"], ""),
    ("migrations", &["name"], ""),
    ("doctrine_migration_versions", &["version"], ""),
    ("__EFMigrationsHistory", &["migrationid"], ""),
    // With EFCore.NamingConventions.
    ("__EFMigrationsHistory", &["migration_id"], ""),
    (LIQUIBASE, &["filename", "id", "author"], "::"),
    ("flyway_schema_history", &["script"], ""),
    ("knex_migrations", &["name"], ""),
    ("SequelizeMeta", &["name"], ""),
    // sqitch, sql-migrate, node-pg-migrate and Phinx.
    ("changes", &["change"], ""),
    ("gorp_migrations", &["id"], ""),
    ("pgmigrations", &["name"], ""),
    ("phinxlog", &["version"], ""),
    ("goose_db_version", &["version_id"], ""),
    ("_sqlx_migrations", &["version"], ""),
    ("__diesel_schema_migrations", &["version"], ""),
];

/// A migration that a tool has written to its history, or taken out of it.
#[derive(Debug, PartialEq, Eq)]
pub struct Recorded {
    pub name: String,
    /// The revision that Alembic has left, which is the one that a downgrade has undone.
    pub previous: Option<String>,
}

/// The history table that a statement is about, in the spelling of the list above. sqitch's is left out, since an
/// application may well have a table called `changes`.
pub fn table_of(statement: &Statement) -> Option<&'static str> {
    let name = statement.mentions.first().filter(|name| !name.eq_ignore_ascii_case("changes"))?;
    HISTORY_TABLES.iter().map(|(table, ..)| *table).find(|table| table.eq_ignore_ascii_case(name))
}

/// Whether it is a tool's own bookkeeping. sqitch keeps its history locked on one connection while another migrates.
pub fn is_bookkeeping(statement: &Statement) -> bool {
    let is_the_tools = |name: &String| {
        is_history_table(name) || (name == "changes" && matches!(statement.operation(), Operation::LockTables(_)))
    };
    table_of(statement).is_some() || statement.mentions.first().is_some_and(is_the_tools)
}

/// A quick test of a prepared statement. The parameters of all others are rows' values, and are never read.
pub fn may_record_a_migration(sql: &str) -> bool {
    let head = sql[..sql.floor_char_boundary(300)].to_ascii_lowercase();
    HISTORY_TABLES.iter().any(|(table, ..)| head.contains(&table.to_ascii_lowercase()))
}

pub fn recorded_migration(dialect: Dialect, statement: &Statement, parameters: &[Option<String>]) -> Option<Recorded> {
    let target = statement.mentions.first()?;
    let mut kinds = HISTORY_TABLES.iter().filter(|(table, ..)| table.eq_ignore_ascii_case(target)).peekable();
    let table = kinds.peek()?.0;
    let is_alembic = table == ALEMBIC;
    let tokens = dialect.tokens(&statement.sql);
    let value_at = |at: usize| value(&tokens, at, parameters);
    let compared = || {
        let equals = (1..tokens.len()).filter(|at| tokens[*at].is("="));
        equals.filter_map(|at| Some((tokens[at - 1].name()?.to_lowercase(), value_at(at + 1)?)))
    };
    let values: HashMap<_, _> = match statement.operation() {
        Operation::Insert(insert) => {
            let given = insert.columns.iter().zip(Cursor::new(&statement.sql, &tokens).first_row());
            given.filter_map(|(column, at)| Some((column.name.to_lowercase(), value_at(at)?))).collect()
        }
        // Alembic keeps only the newest revision, and deletes one where two branches merge.
        Operation::Update(_) if is_alembic => compared().take(1).collect(),
        // Liquibase runs a `runOnChange` or `runAlways` change set again. Its other updates are of checksums and tags.
        Operation::Update(_) if table == LIQUIBASE && compared().any(|(column, _)| column == "exectype") => {
            compared().collect()
        }
        Operation::Delete(_) if !is_alembic => compared().collect(),
        _ => return None,
    };
    // golang-migrate marks a version as dirty before it runs, and Flyway on MySQL records one that has failed.
    let is_true = |column: &str| values.get(column).map(|value| ["true", "t", "1"].contains(&&*value.to_lowercase()));
    let is_sqitchs = !target.eq_ignore_ascii_case("changes") || values.contains_key("change_id");
    // Flyway also notes a baseline, the schemas that it has created, and a repair.
    let is_a_marker = values.get("type").is_some_and(|kind| ["BASELINE", "SCHEMA", "DELETE"].contains(&kind.as_str()));
    if is_true("dirty") == Some(true) || is_true("success") == Some(false) || !is_sqitchs || is_a_marker {
        return None;
    }
    let name = kinds.find_map(|(_, columns, separator)| joined(&values, columns, separator))?;
    Some(Recorded { name, previous: compared().nth(1).map(|(_, value)| value).filter(|_| is_alembic) })
}

fn joined(values: &HashMap<String, String>, columns: &[&str], separator: &str) -> Option<String> {
    let parts: Option<Vec<_>> = columns.iter().map(|column| values.get(*column).map(String::as_str)).collect();
    parts.map(|parts| parts.join(separator)).filter(|name| !name.is_empty() && name.len() <= LONGEST_NAME)
}

/// The literal or the parameter that stands at `at`.
fn value(tokens: &[Token], at: usize, parameters: &[Option<String>]) -> Option<String> {
    // Ecto casts its parameters.
    let at = if tokens.get(at)?.is("cast") { at + 2 } else { at };
    let token = tokens.get(at)?;
    let number = match token.text.strip_prefix('$').and_then(|number| number.parse::<usize>().ok()) {
        Some(number) => number.checked_sub(1),
        None => token.is("?").then(|| tokens[..at].iter().filter(|token| token.is("?")).count()),
    };
    match (number, token.text.find('\'')) {
        (Some(number), _) => parameters.get(number)?.clone(),
        (None, Some(quote)) if token.is_literal() => Some(unquote(&token.text[quote..]).replace("\\\\", "\\")),
        _ => (token.is_literal() || token.is_any(&["true", "false"])).then(|| token.text.to_owned()),
    }
}

/// What the history tables said before the command ran.
#[derive(Default)]
pub struct AppliedMigrations(HashMap<&'static str, HashSet<String>>);

impl AppliedMigrations {
    /// Only names come of this, so a table that cannot be read is taken to be empty.
    pub async fn read(engine: &dyn Engine) -> Result<Self> {
        let kinds = || HISTORY_TABLES.iter().filter(|(table, ..)| *table != "changes");
        let spellings: Vec<_> = kinds().flat_map(|(table, ..)| [(*table).to_owned(), table.to_lowercase()]).collect();
        let (mut reader, mut applied) = (engine.history_reader().await?, Self::default());
        for (found, columns) in reader.find(&spellings.iter().map(String::as_str).collect::<Vec<_>>()).await? {
            let has = |wanted: &&str| columns.iter().any(|column| column.eq_ignore_ascii_case(wanted));
            let kind = kinds().find(|kind| kind.0.eq_ignore_ascii_case(&found.table) && kind.1.iter().all(has));
            let Some((table, columns, separator)) = kind else { continue };
            for record in reader.records(&found).await.unwrap_or_default() {
                let values = record.into_iter().map(|(column, value)| (column.to_lowercase(), value)).collect();
                applied.0.entry(table).or_default().extend(joined(&values, columns, separator));
            }
        }
        reader.close().await;
        Ok(applied)
    }

    pub fn in_table(&self, table: &str) -> impl Iterator<Item = &String> {
        self.0.get(table).into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour::{self, Mysql, Postgres};
    use crate::rehearsal::command::sent_statements;

    fn name(flavour: Flavour, sql: &str, parameters: &[&str]) -> Option<String> {
        let parameters: Vec<_> = parameters.iter().map(|value| Some((*value).to_owned())).collect();
        recorded_migration(Dialect(flavour), &sent_statements(flavour, sql)[0], &parameters).map(|it| it.name)
    }

    /// The tests run none of these tools but Laravel, so each statement is as the tool's source builds it.
    #[test]
    fn each_tools_write_names_its_migration() {
        let flyway = r#"INSERT INTO "public"."flyway_schema_history" ("installed_rank", "version", "description",
            "type", "script", "checksum", "installed_by", "execution_time", "success")
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)"#;
        let flyways = |kind, success| ["2", "2", "a", kind, "V2__a.sql", "77", "app", "5", success];
        let liquibase = "INSERT INTO public.databasechangelog (ID, AUTHOR, FILENAME, DATEEXECUTED, ORDEREXECUTED,
            MD5SUM, DESCRIPTION, COMMENTS, EXECTYPE, CONTEXTS, LABELS, LIQUIBASE, DEPLOYMENT_ID)
            VALUES ('7', 'a', 'f', NOW(), 3, '9:x', 'sql', '', 'EXECUTED', NULL, NULL, '4.29.2', '1')";
        let liquibase_again = "UPDATE shop.DATABASECHANGELOG SET COMMENTS = '', CONTEXTS = NULL, DATEEXECUTED = NOW(),
            EXECTYPE = 'RERAN', MD5SUM = '9:x', ORDEREXECUTED = 4 WHERE ID = '7' AND AUTHOR = 'a' AND FILENAME = 'f'";
        let doctrine = "INSERT INTO doctrine_migration_versions (version, executed_at, execution_time) VALUES";
        let ef_core = |columns| format!("INSERT INTO \"__EFMigrationsHistory\" ({columns})\nVALUES ('1_A', '8.0');\n");
        let knex = r#"insert into "knex_migrations" ("batch", "migration_time", "name") values ($1, $2, $3)"#;
        let ecto_down = "DELETE s0.* FROM `schema_migrations` AS s0 WHERE (s0.`version` = CAST(? AS signed))";
        for (flavour, sql, parameters, expected) in [
            (Mysql, "insert into `migrations` (`migration`, `batch`) values (?, ?)", &["a", "2"][..], "a"),
            (Postgres, r#"INSERT INTO "migrations"("timestamp", "name") VALUES ($1, $2)"#, &["1", "A1"], "A1"),
            (Mysql, "DELETE FROM `shop`.`migrations` WHERE `timestamp` = 1 AND `name` = 'A1'", &[], "A1"),
            (Postgres, &format!("{doctrine} ($1, $2, $3)"), &["A\\V1", "2024-01-01", "5"], "A\\V1"),
            (Mysql, &format!(r"{doctrine} ('A\\V1', '2024-01-01', 5)"), &[], "A\\V1"),
            (Postgres, &ef_core(r#""MigrationId", "ProductVersion""#), &[], "1_A"),
            (Postgres, &ef_core("migration_id, product_version"), &[], "1_A"),
            (Postgres, liquibase, &[], "f::7::a"),
            (Mysql, liquibase_again, &[], "f::7::a"),
            (Postgres, flyway, &flyways("SQL", "TRUE"), "V2__a.sql"),
            (Postgres, knex, &["1", "2024-01-01", "a.js"], "a.js"),
            (Postgres, r#"INSERT INTO "SequelizeMeta" ("name") VALUES ($1) RETURNING "name";"#, &["a.js"], "a.js"),
            (Postgres, r#"INSERT INTO "schema_migrations" ("version","inserted_at") VALUES ($1,$2)"#, &["7"], "7"),
            (Mysql, ecto_down, &["7"], "7"),
            (Postgres, "DELETE FROM django_migrations WHERE (t.app = 'shop' AND t.name = '0002')", &[], "shop.0002"),
        ] {
            assert_eq!(name(flavour, sql, parameters).as_deref(), Some(expected), "{sql}");
        }
        for parameters in [flyways("SQL", "FALSE"), flyways("SCHEMA", "TRUE"), flyways("BASELINE", "TRUE")] {
            assert_eq!(name(Postgres, flyway, &parameters), None, "{parameters:?}");
        }
        for sql in [
            "INSERT INTO schema_migrations (version, dirty) VALUES (7, true)",
            "INSERT INTO changes (change) VALUES ('a row of the application')",
            "UPDATE databasechangelog SET md5sum = 'x' WHERE id = '7' AND author = 'a' AND filename = 'f'",
            "INSERT INTO migrations",
        ] {
            assert_eq!(name(Postgres, sql, &[]), None, "{sql}");
        }
    }
}
