//! How rows reach the shadow, by triggers and by batches, and how the two tables are compared.

use super::batches::Batches;
use super::conversion::Conversion;
use super::procedure::{LOCK_ERRORS, block, hanging, nested, noted, stop, when, wrapped};
use super::script::Script;
use super::shadow_new_keys;
use super::table::event_of;
use crate::sql::mysql::quote;

pub const EVENTS: [&str; 3] = ["delete", "update", "insert"];

/// The errors that the application would have had without the shadow too: a lock wait that timed out, a deadlock, and
/// a child that holds on to the row, once its key points at the shadow.
const PASSED_ON: &str = "DECLARE EXIT HANDLER FOR 1205, 1213, 1451 RESIGNAL";
/// Without the shadow, a trigger does nothing.
const NO_SHADOW: &str = "DECLARE EXIT HANDLER FOR 1146 BEGIN END";

pub struct Rows<'a> {
    pub script: &'a Script<'a>,
    pub key: Vec<Conversion<'a>>,
    /// Those whose values are copied.
    pub columns: Vec<Conversion<'a>>,
}

impl Rows<'_> {
    pub fn depend_on_the_time_zone(&self) -> bool {
        self.columns.iter().any(|it| it.depends_on_the_time_zone())
    }

    /// That of the session which made the shadow.
    pub fn time_zone(&self) -> String {
        format!("(SELECT time_zone FROM {})", self.script.helper("zone"))
    }

    /// `row` is an alias, or a trigger's `OLD` or `NEW`.
    fn value(&self, row: &str, column: Conversion) -> String {
        let value = format!("{row}.{}", column.old.details.sql);
        if matches!(row, "OLD" | "NEW") { column.in_time_zone(&value, &self.time_zone()) } else { value }
    }

    /// After an update that changes nothing, MariaDB's `NEW` has the time of day in an `ON UPDATE` column, though the
    /// row keeps its own.
    fn updated_value(&self, column: Conversion) -> String {
        if !(column.old.is_set_on_update && self.script.is_mariadb()) {
            return self.value("NEW", column);
        }
        let row = wrapped(self.key.iter().map(|it| format!("own.{0} = NEW.{0}", it.old.details.sql)), " AND ");
        let stored =
            format!("(SELECT own.{} FROM {} AS own WHERE {row})", column.old.details.sql, self.script.table.sql());
        column.in_time_zone(&stored, &self.time_zone())
    }

    fn values(&self, row: &str) -> String {
        wrapped(self.columns.iter().map(|it| self.value(row, *it)), ", ")
    }

    fn insert_into(&self) -> String {
        format!(
            "INTO {} ({})",
            self.script.helper("shadow"),
            wrapped(self.columns.iter().map(|it| &it.old.details.sql), ", ")
        )
    }

    fn same_row(&self, shadow: &str, row: &str) -> String {
        wrapped(
            self.key.iter().map(|it| format!("{shadow}{} = {}", it.old.details.sql, it.cast(&self.value(row, *it)))),
            " AND ",
        )
    }

    /// MariaDB's prefix for a statement with these settings. Under snapshot isolation, a row that a batch has copied
    /// since the application's transaction began would count as changed by another.
    fn with_settings(&self, mut settings: Vec<&str>, is_in_a_trigger: bool) -> String {
        let is_isolated = is_in_a_trigger && self.script.facts.has_snapshot_isolation;
        settings.extend(is_isolated.then_some("innodb_snapshot_isolation = OFF"));
        match self.script.is_mariadb() && !settings.is_empty() {
            true => format!("SET STATEMENT {} FOR\n", settings.join(", ")),
            false => String::new(),
        }
    }

    /// The start of an `INSERT` of a row that the table has. To check its foreign keys would lock its parents, which
    /// the application does not expect. Each server undoes the setting by itself, also after an error.
    fn unchecked_insert(&self, mut settings: Vec<&str>, is_in_a_trigger: bool) -> String {
        // A new cascade deletes a row from the shadow alone, and a trigger must not put that back.
        let must_check = is_in_a_trigger && shadow_new_keys::all(self.script.facts).any(|key| key.cascades());
        let has_parents = !self.script.table.foreign_keys.is_empty() && !must_check;
        settings.extend(has_parents.then_some("foreign_key_checks = 0"));
        let hint =
            if has_parents && !self.script.is_mariadb() { "/*+ SET_VAR(foreign_key_checks = OFF) */ " } else { "" };
        format!("{}INSERT {hint}{}", self.with_settings(settings, is_in_a_trigger), self.insert_into())
    }

    /// A write that does not fit the shadow succeeds, and is noted. The note comes before the look at the swap's lock,
    /// and the swap takes its lock before it reads the notes, so one of the two sees the other. A value that is only
    /// rounded calls the handler too, and has a row count.
    fn rejection_handler(&self, row: &str) -> String {
        let key = wrapped(self.key.iter().map(|it| format!("CAST({row}.{} AS BINARY)", it.old.details.sql)), ", ");
        let note = [
            format!("INSERT INTO {} (row_key) VALUES (CONCAT_WS(' ', {key}))", self.script.helper("rejected")),
            format!("IF IS_USED_LOCK({}) THEN RESIGNAL; END IF", self.script.lock_name("swap")),
        ];
        let handler = when("ROW_COUNT() < 0", &note);
        format!("DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, 1265\n    {}", hanging(&handler))
    }

    /// To look for a row that is not copied yet would lock a gap of the shadow, and transactions that then insert
    /// would deadlock. So the row is inserted first, unless it is there. A new key is no delete and insert, which would
    /// take the children of the shadow's row with it.
    pub fn triggers(&self) -> Vec<String> {
        let (script, shadow) = (self.script, self.script.helper("shadow"));
        let (prefix, old_row) = (self.with_settings(Vec::new(), true), self.same_row("", "OLD"));
        let is_key = |column: &Conversion| self.key.iter().any(|it| it.old.name == column.old.name);
        let under_old_key =
            self.columns.iter().map(|it| if is_key(it) { self.value("OLD", *it) } else { self.updated_value(*it) });
        let assignments = self.columns.iter().map(|it| format!("{} = {}", it.old.details.sql, self.updated_value(*it)));
        let put_there = self.unchecked_insert(Vec::new(), true);
        let unless_there = |values: String| {
            block(&[
                "DECLARE CONTINUE HANDLER FOR 1062 BEGIN END".to_owned(),
                format!("{put_there}\nVALUES ({values})"),
            ])
        };
        let delete = vec![unless_there(self.values("OLD")), format!("{prefix}DELETE FROM {shadow} WHERE {old_row}")];
        let update = vec![
            unless_there(wrapped(under_old_key, ", ")),
            format!("{prefix}UPDATE {shadow} SET {}\nWHERE {old_row}", wrapped(assignments, ", ")),
        ];
        let insert = vec![format!("{prefix}INSERT {}\nVALUES ({})", self.insert_into(), self.values("NEW"))];
        let create = |(event, body): (&str, Vec<String>)| {
            let (name, when) = (script.helper(event), format!("AFTER {}", event.to_uppercase()));
            // The table's own trigger may insert a child, whose parent must be in the shadow by then.
            let first = script.table.triggers.iter().find(|own| event_of(own) == when);
            let order = first.map(|own| format!(" PRECEDES {}", quote(&own.name))).unwrap_or_default();
            let handler = self.rejection_handler(if event == "delete" { "OLD" } else { "NEW" });
            let (table, body) =
                (script.table.sql(), [vec![PASSED_ON.into(), NO_SHADOW.into(), handler], body].concat());
            format!("CREATE TRIGGER IF NOT EXISTS {name} {when} ON {table} FOR EACH ROW{order}\n{}", block(&body))
        };
        EVENTS.into_iter().zip([delete, update, insert]).map(create).collect()
    }

    /// A batch, whose rows are locked. On MariaDB an `INSERT ... SELECT` holds the AUTO-INC lock, and each of the
    /// application's statements that meets that lock takes it too, for as long as it runs.
    pub fn copy(&self, batches: &Batches) -> String {
        let (script, shadow) = (self.script, self.script.helper("shadow"));
        let missing = format!(
            "SELECT {}
FROM {} AS source {}
LEFT JOIN {shadow} AS copied ON {}
WHERE {} AND copied.{} IS NULL",
            self.values("source"),
            script.table.sql(),
            batches.index_hint(),
            self.same_row("copied.", "source"),
            batches.range("source."),
            self.key.first().map_or("", |it| &it.old.details.sql)
        );
        let insert = self.unchecked_insert(vec!["innodb_lock_wait_timeout = 0"], false);
        if !script.is_mariadb() || !script.facts.after.columns.iter().any(|column| column.is_counter()) {
            return format!("{insert}\n{missing}");
        }
        // ROW_COUNT() makes a MIXED binary log take the row. As a statement it would have only six digits of a FLOAT.
        let value = |column: &Conversion| match self.key.first() {
            Some(key) if key.old.name == column.old.name => {
                format!("IF(ROW_COUNT() IS NULL, NULL, {})", self.value("_row", *column))
            }
            _ => self.value("_row", *column),
        };
        // A handler that leaves a FOR loop does not close its cursor, and the server crashes when the loop is entered
        // again. So the loop ends by itself, and the error is raised after it.
        let insert = block(&[
            format!("DECLARE EXIT HANDLER FOR {LOCK_ERRORS}, 1020 SET _is_locked = TRUE"),
            format!("{insert}\nVALUES ({})", wrapped(self.columns.iter().map(value), ", ")),
        ]);
        let each_row = nested(&[when("NOT _is_locked", &[insert])]);
        let statements = [
            "DECLARE _is_locked BOOLEAN DEFAULT FALSE".to_owned(),
            format!("FOR _row IN (\n    {}\n) DO\n{each_row}END FOR", hanging(&missing)),
            "IF _is_locked THEN SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1205, MESSAGE_TEXT = 'The shadow is locked'; END IF"
                .to_owned(),
        ];
        noted("Row by row, which takes no AUTO-INC lock.", block(&statements))
    }

    /// Both tables as of one instant, with no lock on a row. It needs `_rows`, `_same`, `_copied` and `_rejected`.
    /// `more` runs in the same snapshot.
    pub fn compare(&self, more: Vec<String>) -> Vec<String> {
        let (script, shadow, rejected) = (self.script, self.script.helper("shadow"), self.script.helper("rejected"));
        let is_same =
            |it: &Conversion| it.is_same(&format!("copied.{}", it.old.details.sql), &self.value("source", *it));
        let mut statements = vec![
            noted("Compares each value, in one snapshot and with no lock.", "COMMIT"),
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ".to_owned(),
            "START TRANSACTION WITH CONSISTENT SNAPSHOT".to_owned(),
            format!("SELECT COUNT(*) INTO _rows FROM {}", script.table.sql()),
            format!("SELECT COUNT(*) INTO _copied FROM {shadow}"),
            format!("SELECT COUNT(*) INTO _rejected FROM {rejected}"),
            format!(
                "SELECT COUNT(*) INTO _same FROM {} AS source\nSTRAIGHT_JOIN {shadow} AS copied ON {}\nWHERE {}",
                script.table.sql(),
                self.same_row("copied.", "source"),
                wrapped(self.columns.iter().map(is_same), " AND ")
            ),
        ];
        statements.extend(more);
        let differs = [
            format!("INSERT INTO {rejected} (row_key) VALUES (NULL)"),
            "COMMIT".to_owned(),
            stop(
                "The shadow differs from the table, as after a write that does not fit the change; a new run copies again",
            ),
        ];
        statements.extend(["COMMIT".to_owned(), when("_same <> _rows OR _copied <> _rows", &differs)]);
        statements
    }
}
