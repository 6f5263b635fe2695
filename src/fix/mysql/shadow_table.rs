//! A change that the server would make under a lock, made on a shadow table instead: triggers keep it in step, batches
//! fill it, and one `RENAME TABLE` swaps it in. No statement has `IGNORE` or `REPLACE`, so a row that the change would
//! refuse stops the migration, as it would stop the original.

use super::batches::Batches;
use super::catalog::{Column, Facts, Table};
use super::online::Change;
use super::procedure::{attempts, called, create_triggers, created, with_timeouts};
use super::{shadow_foreign_keys as foreign_keys, shadow_triggers as own_triggers};
use crate::fix::rewrite::{Part, Rewrite, Settings, Step};
use crate::fix::rewriter::Request;
use crate::model::Flavour;
use crate::sql::mysql::{literal, quote};
use crate::support::text::listed;

struct Shadow<'a> {
    settings: Settings,
    facts: &'a Facts,
    name: String,
    key: Vec<&'a Column>,
    /// Those whose values are copied.
    columns: Vec<&'a Column>,
}

pub fn rewrite(request: &Request, facts: &Facts, change: &Change) -> Result<Rewrite, String> {
    let (settings, Facts { before: table, after, .. }) = (request.settings, facts);
    check(request, facts)?;
    let is_copied = |old: &&Column| after.column(&old.name).is_some_and(|new| !new.is_generated);
    let columns = table.columns.iter().filter(is_copied).collect();
    let shadow = Shadow { settings, facts, name: table.helper("shadow"), key: table.key_shared_with(after)?, columns };
    let (name, retired, tidy) = (&shadow.name, table.helper("retired"), table.helper("tidy"));

    let mut body = vec![attempts(settings, &[format!("DROP TABLE IF EXISTS {retired}")], 4)];
    body.extend(foreign_keys::restore(settings, table));
    let mut parts = Vec::from(created("Clears up after the swap, or after an interruption.", &tidy, &body.join("\n")));
    parts.push(Part::new("After an interruption, the copy starts again from nothing.", format!("CALL {tidy}()")));
    parts.extend(own_triggers::stop_if_swapped(table));
    let drop = |event| Part::new("", format!("DROP TRIGGER IF EXISTS {}", table.helper(event)));
    parts.extend(["insert", "update", "delete"].map(drop));
    parts.push(Part::new("", format!("DROP TABLE IF EXISTS {name}")));
    parts.push(Part::new("The change is made to an empty copy.", format!("CREATE TABLE {name} LIKE {}", table.sql())));
    parts.extend(foreign_keys::add_to_shadow(table));
    parts.push(Part::new("", format!("ALTER TABLE {name} {}", change.actions)));
    parts.extend(own_triggers::add_stand_ins(table));
    parts.push(Part::new(
        "An id of 0 is copied as it is.",
        "SET SESSION sql_mode = CONCAT_WS(',', NULLIF(@gate_mode, ''), 'NO_AUTO_VALUE_ON_ZERO')",
    ));
    let words =
        "From here on every write reaches both tables. In this order, no write finds a trigger missing that it needs.";
    parts.extend(create_triggers(settings, words, &table.helper("triggers"), shadow.triggers()));
    let (size, body) = shadow.copy();
    parts.extend(called(&format!("Copies the rows, and commits after each {size}."), &table.helper("copy"), &body));
    let words = "One statement swaps the two, once they have as many rows and the same next id. \
                 The triggers go with the old table.";
    parts.extend(called(words, &table.helper("swap"), &shadow.swap(&retired, &tidy)));
    parts.push(Part::new("", format!("DROP PROCEDURE {tidy}")));

    let mut notes = vec![format!("the shadow of {} needs as much disk as the table", table.name.table)];
    notes.extend(own_triggers::notes(table));
    let copy = Step { is_repeatable: false, ..with_timeouts(settings, parts) };
    Ok(Rewrite {
        summary: format!("changes a shadow of {}, fills it in batches, and swaps it in", table.name.table),
        prepare: [copy].into_iter().chain(own_triggers::replace_stand_ins(settings, table)).collect(),
        moves_rows_of: Some(table.name.clone()),
        moves_keys_of: table.children.iter().map(|child| child.name.clone()).collect(),
        notes,
        ..Rewrite::default()
    })
}

fn check(request: &Request, facts: &Facts) -> Result<(), String> {
    let Facts { before: table, after, .. } = facts;
    let loses_a_column = table.columns.iter().any(|column| after.column(&column.name).is_none());
    if !table.is_innodb || !after.is_innodb {
        return Err(format!("{} is not InnoDB, so a write and its copy could not commit together", table.name.table));
    } else if loses_a_column && request.statement.has(&["change"]) {
        return Err("it renames a column too; do that in a statement of its own".into());
    }
    foreign_keys::check(facts)?;
    own_triggers::check(table)
}

impl Shadow<'_> {
    fn table(&self) -> &Table {
        &self.facts.before
    }

    fn list(&self, prefix: &str) -> String {
        listed(self.columns.iter().map(|column| format!("{prefix}{}", column.sql)))
    }

    /// The shadow's row for a row of the table. Under a new collation, only a converted value can use the index.
    fn same_row(&self, shadow: &str, source: &str) -> String {
        let equation = |old: &&Column| match self.facts.after.column(&old.name) {
            Some(Column { character_set, collation, .. }) if *collation != old.collation && !collation.is_empty() => {
                format!("{shadow}{0} = CONVERT({source}{0} USING {character_set}) COLLATE {collation}", old.sql)
            }
            _ => format!("{shadow}{0} = {source}{0}", old.sql),
        };
        self.key.iter().map(equation).collect::<Vec<_>>().join(" AND ")
    }

    /// An update of a row that is not copied yet changes nothing, unless it moves the row to where the batches have
    /// been. A new key is no delete and insert, which would take the children of the shadow's row with it.
    fn triggers(&self) -> Vec<String> {
        let (shadow, table) = (&self.name, self.table());
        let delete = format!("    DELETE FROM {shadow} WHERE {}", self.same_row("", "OLD."));
        let insert = format!("INSERT INTO {shadow} ({})\n    VALUES ({})", self.list(""), self.list("NEW."));
        let keeps_its_key: Vec<_> = self.key.iter().map(|it| format!("NEW.{0} = OLD.{0}", it.sql)).collect();
        let update = format!(
            "BEGIN
    UPDATE {shadow} SET {}
    WHERE {};
    IF ROW_COUNT() = 0 AND NOT ({}) THEN
        {};
    END IF;
END",
            listed(self.columns.iter().map(|it| format!("{0} = NEW.{0}", it.sql))),
            self.same_row("", "OLD."),
            keeps_its_key.join(" AND "),
            insert.replace("\n    VALUES", "\n        VALUES")
        );
        let create = |(event, body): (&str, String)| {
            let (name, when) = (table.helper(event), format!("AFTER {}", event.to_uppercase()));
            // The table's own trigger may insert a child, whose parent must be in the shadow by then.
            let first = table.triggers.iter().find(|own| own.event == when);
            let order = first.map(|own| format!(" PRECEDES {}", quote(&own.name))).unwrap_or_default();
            format!("CREATE TRIGGER {name} {when} ON {} FOR EACH ROW{order}\n{body}", table.sql())
        };
        [("delete", delete), ("update", update), ("insert", format!("    {insert}"))].map(create).into()
    }

    /// A batch first locks all its rows, or gives up at once, so that it never waits while it holds some of them.
    fn copy(&self) -> (u64, String) {
        let (settings, table, shadow) = (self.settings, self.table(), &self.name);
        let size = settings.batch_size(self.facts.work_on_all_rows());
        let batches = Batches { settings, table, key: self.key.clone(), size };
        // MariaDB takes no NOWAIT in a procedure.
        let (setting, lock) = match settings.server.flavour {
            Flavour::Mariadb => ("SET STATEMENT innodb_lock_wait_timeout = 0 FOR\n", "LOCK IN SHARE MODE"),
            _ if settings.server.version.is_some_and(|version| version.major < 8) => ("", "LOCK IN SHARE MODE"),
            _ => ("", "FOR SHARE NOWAIT"),
        };
        let (source, range) = (table.sql(), batches.range("source."));
        let statements = vec![
            format!("{setting}SELECT COUNT(*) INTO _locked FROM {source} AS source\nWHERE {range} {lock}"),
            format!(
                "INSERT INTO {shadow} ({})
SELECT {} FROM {source} AS source
LEFT JOIN {shadow} AS copied ON {}
WHERE {range} AND copied.{} IS NULL
LOCK IN SHARE MODE",
                self.list(""),
                self.list("source."),
                self.same_row("copied.", "source."),
                self.key.first().map_or("", |column| &column.sql)
            ),
        ];
        (size, batches.body(statements, None))
    }

    fn swap(&self, retired: &str, tidy: &str) -> String {
        let (settings, table, shadow) = (self.settings, self.table(), &self.name);
        let name = table.sql();
        let mut body = vec![format!(
            "    DECLARE _rows, _copied, _next DECIMAL(20);
    SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;
    START TRANSACTION WITH CONSISTENT SNAPSHOT;
    SELECT COUNT(*) INTO _rows FROM {name};
    SELECT COUNT(*) INTO _copied FROM {shadow};
    COMMIT;
    IF _rows <> _copied THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'The shadow has other rows than the table, so it is not swapped in';
    END IF;"
        )];
        body.extend(foreign_keys::point_at_shadow(settings, table));
        let mut swap = Vec::new();
        if self.facts.after.columns.iter().any(|column| column.is_counter) {
            let is_cached =
                settings.server.flavour == Flavour::Mysql && settings.server.version.is_none_or(|it| it.major >= 8);
            body.extend(is_cached.then(|| "    SET SESSION information_schema_stats_expiry = 0;".to_owned()));
            let (schema, names) = (table.schema_sql(), [table.name.table.clone(), table.helper_name("shadow")]);
            let set_counter = literal(&format!("ALTER TABLE {shadow} AUTO_INCREMENT = "));
            swap.extend([
                format!(
                    "SELECT MAX(auto_increment) INTO _next FROM information_schema.tables
WHERE table_schema = {schema} AND table_name IN ({})",
                    listed(names.map(|name| literal(&name)))
                ),
                format!("SET @gate_counter = CONCAT({set_counter}, COALESCE(_next, 1))"),
                "PREPARE gate_counter FROM @gate_counter".to_owned(),
                "EXECUTE gate_counter".to_owned(),
            ]);
        }
        let switch = own_triggers::switch_on(table);
        swap.push(format!("RENAME TABLE {name} TO {retired}, {shadow} TO {name}{switch}"));
        body.extend([attempts(settings, &swap, 4), format!("    CALL {tidy}();")]);
        body.join("\n")
    }
}
