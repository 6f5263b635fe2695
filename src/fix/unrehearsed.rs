//! The script that `run` prints for a statement that blocks: the draft of its rewrite, with no proof. So it is only for
//! rewrites that leave the rows alone. It is made after the verdict, and sends nothing to a server.

use std::time::Duration;

use super::draft::Item;
use super::operations::{is_definition, is_set};
use super::request::Request;
use super::rewrite::{Piece, comment};
use super::settings::Settings;
use super::suspects::{Charge, Suspects};
use super::tools::is_sent_whole;
use super::transactions::transactions;
use super::{layout, mysql, postgres, sequence};
use crate::engine::Schema;
use crate::gate::Gate;
use crate::migrations::Plan;
use crate::model::{Family, FindingId, Location, Report, Server};
use crate::sql::Statement;
use crate::sql::operation::{Operation, Scope};
use crate::verdict::advice::fix_can_write;

const WITH_A_SCRIPT: &[FindingId] = &[FindingId::BlockedOverBudget, FindingId::TableRewrite, FindingId::LongLock];
const LONGEST_STATEMENT: usize = 4000;

/// What a run was about.
pub struct PendingRelease<'a> {
    pub plan: &'a Plan,
    /// As it was before the migrations.
    pub schema: &'a Schema,
    pub server: Server,
    pub budget: Duration,
    pub long_transaction: Option<Duration>,
}

/// Changes nothing but `fix_sql`.
pub fn add_scripts(report: &mut Report, gate: &Gate, plan: &Plan, schema: &Schema, server: Server) {
    let (budget, long_transaction) = (gate.rules(plan).least_budget(), gate.long_transaction);
    let (release, suspects) =
        (PendingRelease { plan, schema, server, budget, long_transaction }, Suspects::in_report(report));
    let script = |blamed: &Location| {
        let file = plan.migrations.iter().position(|it| it.path.display().to_string() == blamed.path)?;
        let migration = &plan.migrations[file];
        let last = migration.statements.last().filter(|it| (it.line, it.indent + 1) == (blamed.line, blamed.column))?;
        release.script(file, &suspects.charges(migration, last))
    };
    for finding in report.findings.iter_mut().filter(|finding| finding.is_any(WITH_A_SCRIPT)) {
        finding.fix_sql = finding.locations.first().and_then(script);
    }
}

/// An excerpt hides passwords and values, and a script would not.
fn may_be_shown(statement: &Statement) -> bool {
    let hides = ["'…'", Statement::REST_HIDDEN].iter().any(|mark| statement.excerpt.contains(mark));
    statement.sql.len() <= LONGEST_STATEMENT && !hides
}

impl PendingRelease<'_> {
    /// In place of a file that has one statement after its settings. Beside other statements, only a proof can tell that
    /// live traffic sees no state that the author kept hidden.
    pub fn script(&self, file: usize, charges: &[Charge]) -> Option<String> {
        let Self { plan, server, budget, long_transaction, .. } = *self;
        let migration = plan
            .migrations
            .get(file)
            .filter(|it| fix_can_write(plan.tool) && it.statements.iter().all(may_be_shown))?;
        let (statement, earlier) = migration.statements.split_last()?;
        let is_setting = |it: &Statement| matches!(it.operation(), Operation::Set(set) if set.scope != Scope::Local);
        if !earlier.iter().all(is_setting) || statement.operations().any(is_set) {
            return None;
        }
        let settings =
            Settings { server, budget, long_transaction, is_sent_whole: is_sent_whole(plan.tool), is_brief: true };
        let mut pieces = self.pieces(file, &Request::alone(settings, statement, charges));
        if pieces.is_none()
            && (charges.contains(&Charge::Slow) || !charges.contains(&Charge::Queued) || !can_be_retried(statement))
        {
            return None;
        }
        let mut notes = String::new();
        for rewrite in pieces.iter_mut().flatten().filter_map(Piece::rewrite_mut) {
            notes.extend(rewrite.notes.iter().map(|note| comment(&format!("Note: {note}."))));
            // The build's own comment says that.
            rewrite.abandon.retain(|_| rewrite.new_index.is_none());
        }
        let own = Item { comment: notes, charges: charges.to_vec(), pieces, ..Item::kept(statement) };
        let items = earlier.iter().map(Item::kept).chain([own]).collect();
        let steps = sequence::steps(settings, migration, &transactions(migration, server.flavour), items).ok()?;
        let mut parts = steps.iter().flat_map(|step| &step.parts);
        let is_changed = parts.any(|part| migration.statements.iter().all(|it| it.sql != part.sql));
        layout::as_one_file(plan.tool, settings.dialect(), migration, &steps).filter(|_| is_changed)
    }

    fn pieces(&self, file: usize, request: &Request) -> Option<Vec<Piece>> {
        let (earlier_files, [own, ..]) = self.plan.migrations.split_at_checked(file)? else { return None };
        let rewritten = match self.server.flavour.family() {
            Family::Postgres => {
                let earlier: Vec<_> = earlier_files.iter().flat_map(|it| &it.statements).collect();
                let facts = postgres::predict(request.statement, &earlier, &own.statements, self.schema)?;
                postgres::rewrite(request, &facts)
            }
            Family::Mysql => mysql::rewrite(request, &mysql::Facts::predict(request.statement)?),
        };
        rewritten.ok()?
    }
}

/// MySQL takes no trigger or routine in the procedure that makes the attempts.
fn can_be_retried(statement: &Statement) -> bool {
    match (statement.operation(), statement.dialect.family()) {
        (Operation::Truncate { .. } | Operation::RenameTables(_), _) => true,
        (Operation::Create(_), Family::Mysql) => false,
        (other, Family::Mysql) => is_definition(other) && other.table().is_some(),
        (other, Family::Postgres) => {
            (is_definition(other) || matches!(other, Operation::Maintain(_))) && !other.is_concurrent()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{Column, Index, Relation, RelationKind};
    use crate::migrations::{Migration, Tool, Wrapping};
    use crate::model::{Flavour, TableName};
    use crate::sql::{Reader, split};

    /// For the last of the files, on `t (id, a, b)`, the partitioned `parted`, and `partial`, whose key has a `WHERE`.
    fn script(flavour: Flavour, tool: Tool, charge: Charge, files: &[&str]) -> Option<String> {
        let name = |table: &str| TableName { schema: "public".into(), table: table.into() };
        let table = |own: &str| Relation {
            columns: ["id", "a", "b"]
                .map(|it| Column { name: it.into(), is_nullable: it != "id", ..Column::default() })
                .into(),
            indexes: vec![Index {
                name: format!("{own}_id"),
                is_unique: true,
                predicate: (own == "partial").then(|| "a".into()),
                ..Index::default()
            }],
            constraints: vec![format!("{own}_b_check")],
            partitions: Vec::from_iter((own == "parted").then(|| name("part"))),
            is_on_search_path: true,
            ..Relation::new(name(own), RelationKind::Table)
        };
        let schema = &Schema {
            relations: ["t", "parted", "partial"].map(|it| (name(it), table(it))).into(),
            ..Schema::default()
        };
        let migration = |sql: &&str| Migration {
            path: "absent/V1__a.sql".into(),
            statements: split(flavour, sql, Reader::Client).unwrap(),
            wrapping: Wrapping::Transaction,
            ..Migration::default()
        };
        let plan = &Plan { tool, migrations: files.iter().map(migration).collect(), ..Plan::default() };
        let (server, budget) = (Server { flavour, version: None }, Duration::from_secs(1));
        PendingRelease { plan, schema, server, budget, long_transaction: None }.script(files.len() - 1, &[charge])
    }

    fn slow(sql: &str) -> Option<String> {
        script(Flavour::Postgres, Tool::Plain, Charge::Slow, &[sql])
    }

    #[test]
    fn an_index_is_one_statement_under_a_comment() {
        assert_eq!(
            slow("CREATE INDEX by_a ON t USING gin (a) -- why").unwrap(),
            "-- migration-gate: no-transaction
-- Builds the index while reads and writes go on. If this is interrupted, run DROP INDEX
-- CONCURRENTLY by_a and migrate again.
CREATE INDEX CONCURRENTLY by_a ON t USING gin (a);\n"
        );
    }

    #[test]
    fn each_kind_has_its_statements_in_order() {
        for (sql, expected) in [
            (
                "CREATE UNIQUE INDEX ON public.t (lower(a))",
                &["CREATE UNIQUE INDEX CONCURRENTLY ON public.t (lower(a));"][..],
            ),
            ("REINDEX INDEX t_id", &["upserts", "REINDEX INDEX CONCURRENTLY t_id;"]),
            ("REFRESH MATERIALIZED VIEW t", &["VIEW CONCURRENTLY t;"]),
            ("ALTER TABLE t ADD CHECK (a > 0)", &["WHERE NOT (a > 0)", "NOT VALID", "VALIDATE CONSTRAINT t_a_check;"]),
            ("ALTER TABLE t ADD CHECK (a > b)", &["VALIDATE CONSTRAINT t_check;"]),
            (
                "ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES u",
                &["REFERENCES u NOT VALID", "VALIDATE CONSTRAINT t_a_fkey;"],
            ),
            (
                "ALTER TABLE t ALTER a SET NOT NULL",
                &["(a IS NOT NULL) NOT VALID", "VALIDATE", "ALTER COLUMN a SET NOT NULL"],
            ),
            (
                "ALTER TABLE t ADD UNIQUE (a,b)",
                &["CONCURRENTLY t_a_b_key ON t (a, b);", "UNIQUE USING INDEX t_a_b_key;"],
            ),
            (
                "ALTER TABLE t ADD PRIMARY KEY (id, a)",
                &["(a IS NOT NULL)", "CONCURRENTLY t_pkey", "KEY USING INDEX t_pkey;"],
            ),
            (
                "SET lock_timeout = '1s'; CREATE INDEX ON t (a)",
                &["lock_timeout = '1s'", "lock_timeout = 0", "CONCURRENTLY ON t", "lock_timeout = '1s'"],
            ),
        ] {
            let script = slow(sql).unwrap_or_else(|| panic!("{sql}"));
            let rest = expected.iter().try_fold(script.as_str(), |rest, words| Some(rest.split_once(words)?.1));
            assert!(rest.is_some(), "{script}");
        }
    }

    #[test]
    fn there_is_none_where_only_a_server_could_tell_that_it_does_the_same() {
        for sql in [
            "UPDATE t SET a = 1",
            "ALTER TABLE t ALTER a TYPE bigint",
            "ALTER TABLE t ADD c float DEFAULT random()",
            "ALTER TABLE t ADD CHECK (a > 0), DROP b",
            "ALTER TABLE t ADD CHECK (b > 0)",
            "ALTER TABLE t ADD CHECK (a <> 'password=x')",
            "ALTER TABLE t ADD UNIQUE (a) INCLUDE (b)",
            "ALTER TABLE t ADD UNIQUE NULLS NOT DISTINCT (a)",
            "ALTER TABLE t ADD UNIQUE (a) DEFERRABLE",
            "CREATE INDEX ON parted (a)",
            "CREATE INDEX ON absent (a)",
            "REFRESH MATERIALIZED VIEW partial",
            "TRUNCATE parted; CREATE INDEX ON t (a)",
            "DO $$ BEGIN CREATE INDEX ON t (a); END $$",
        ] {
            assert_eq!(slow(sql), None, "{sql}");
        }
        let check = "ALTER TABLE t ADD CHECK (a > 0)";
        assert_eq!(script(Flavour::Postgres, Tool::Plain, Charge::Slow, &[check, check]), None);
        assert_eq!(script(Flavour::Postgres, Tool::Sqlx, Charge::Slow, &[check]), None);
        assert_eq!(script(Flavour::Postgres, Tool::Atlas, Charge::Slow, &["CREATE INDEX ON t (a)"]), None);
    }

    #[test]
    fn a_queue_gets_attempts_and_a_needless_copy_no_lock() {
        for (flavour, charge, sql, expected) in [
            (Flavour::Postgres, Charge::Queued, "ALTER TABLE t ADD c int", Some("FOR _attempt")),
            (Flavour::Postgres, Charge::Queued, "UPDATE t SET a = 1", None),
            (Flavour::Postgres, Charge::Queued, "VACUUM FULL t", None),
            (Flavour::Mysql, Charge::Queued, "ALTER TABLE t ADD c int", Some("attempts: LOOP")),
            (Flavour::Mysql, Charge::Queued, "CREATE TRIGGER a BEFORE INSERT ON t FOR EACH ROW SET NEW.a = 1", None),
            (Flavour::Mysql, Charge::Slow, "CREATE INDEX i ON t (a) LOCK=SHARED", Some("ADD INDEX i (a), LOCK=NONE")),
            (Flavour::Mysql, Charge::Slow, "ALTER TABLE t MODIFY a BIGINT, ALGORITHM=COPY", None),
        ] {
            let script = script(flavour, Tool::Plain, charge, &[sql]);
            assert_eq!(
                script.as_ref().map(|it| expected.is_some_and(|words| it.contains(words))),
                expected.map(|_| true),
                "{sql}"
            );
        }
    }

    #[test]
    fn each_tool_is_told_to_open_no_transaction() {
        for (tool, head) in [
            (Tool::Sqlx, "-- no-transaction\n"),
            (Tool::SqlMigrate, "-- +migrate Up notransaction\n"),
            (Tool::Flyway, "-- Put `executeInTransaction=false` in V1__a.sql.conf beside this file.\n"),
            (Tool::Diesel, "-- Put `run_in_transaction = false` in metadata.toml beside this file.\n"),
        ] {
            let script = script(Flavour::Postgres, tool, Charge::Slow, &["CREATE INDEX ON t (a)"]).unwrap();
            assert!(script.starts_with(head), "{script}");
        }
    }
}
