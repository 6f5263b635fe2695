//! A change that the server would make under a lock, made on a shadow table instead: triggers keep it in step, batches
//! fill it, and one `RENAME TABLE` swaps it in. No statement has `IGNORE` or `REPLACE`, so a row that the change would
//! refuse stops the migration, as it would stop the original.
//!
//! The stages are `prepared`, `batches`, `batched`, `swapping` and `swapped`. Each procedure reads the stage,
//! and trusts nothing that came before it in the file.

use super::batches::{Access, Batches};
use super::change::Change;
use super::conversion::Conversion;
use super::facts::Facts;
use super::procedure::{Procedure, block, noted, stop, stop_if, when, wrapped};
use super::script::{STAGE, Script};
use super::shadow_foreign_keys as foreign_keys;
use super::shadow_new_keys as new_keys;
use super::shadow_rows::{EVENTS, Rows};
use super::shadow_triggers::OwnTriggers;
use crate::engine::Column;
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Rewrite, Step, parts};
use crate::sql::mysql::literal;
use crate::sql::operation::Alteration;

const TRIGGERS: &str = "From here on every write reaches both tables. One that does not fit the shadow succeeds, and \
                        stops the swap. A row that is not copied yet is inserted first, so that no gap is locked.";

struct Shadow<'a> {
    script: &'a Script<'a>,
    change: &'a Change,
    rows: Rows<'a>,
    batches: Batches<'a>,
    own_triggers: OwnTriggers<'a>,
}

pub fn rewrite(request: &Request, facts: &Facts, change: &Change) -> Result<Rewrite, String> {
    let (mut script, Facts { before: table, after, .. }) = (Script::new(request, facts)?, facts);
    check(request, facts)?;
    // An id of 0 is copied as it is, and no value is cut to fit.
    script.session.set("sql_mode", "CONCAT_WS(',', NULLIF(@@sql_mode, ''), 'NO_AUTO_VALUE_ON_ZERO,STRICT_ALL_TABLES')");
    script.session.set("foreign_key_checks", "1");
    script.session.set("unique_checks", "1");
    if !script.is_mariadb() {
        script.session.set("information_schema_stats_expiry", "0");
    }
    let converted = |old| Some(Conversion { old, new: after.column(&old.name)? });
    let columns: Vec<_> = table.columns.iter().filter_map(converted).filter(|it| !it.new.is_generated).collect();
    if columns.iter().any(|it| it.depends_on_the_time_zone()) {
        script.session.keep("time_zone");
    }
    let (script, key) = (&script, table.key_shared_with(after)?);
    let shadow = Shadow {
        script,
        change,
        rows: Rows { script, key: key.columns.iter().copied().filter_map(converted).collect(), columns },
        batches: Batches { script, key, size: request.batch_size() },
        own_triggers: OwnTriggers::of(script)?,
    };
    let (prepare, procedures) = shadow.steps()?;
    let mut notes = vec![format!("the shadow of {} needs as much disk as the table", table.name.table)];
    notes.extend(foreign_keys::note(script).into_iter().chain(new_keys::notes(script)));
    notes.extend(script.is_mariadb().then(|| {
        "until the swap, MariaDB may fail a write under LOCK TABLES with error 1442, as with any such triggers".into()
    }));
    notes.extend(shadow.own_triggers.notes());
    Ok(Rewrite {
        summary: format!("changes a shadow of {}, fills it in batches, and swaps it in", table.name.table),
        prepare,
        moves_rows_of: Some(table.name.clone()),
        moves_keys_of: table.children.iter().map(|(child, _)| child.clone()).collect(),
        notes,
        abandon: [shadow.abandon(), script.abandoned(&procedures)].concat(),
        ..Rewrite::default()
    })
}

/// Values are copied from a column to the one of the same name.
fn check(request: &Request, facts: &Facts) -> Result<(), String> {
    for change in request.statement.operation().table_changes() {
        match change {
            Alteration::RedefineColumn { column, definition } if !column.is(&definition.name.name) => {
                return Err("it renames a column too; do that in a statement of its own".into());
            }
            Alteration::DropColumn { column, .. } if facts.after.column(&column.name).is_some() => {
                return Err(format!("it drops {} and adds it again; do that in a statement of its own", column.name));
            }
            _ => {}
        }
    }
    let lacks_a_value = |it: &&Column| {
        it.details.is_required && facts.after.default_of(it).is_none() && !it.is_counter() && !it.is_generated
    };
    // An ENUM takes its first member.
    let added = facts.after.columns.iter().filter(|it| facts.before.column(&it.name).is_none());
    if let Some(Column { name, .. }) = added.filter(lacks_a_value).find(|it| it.details.type_id != "enum") {
        return Err(format!("a copied row would have no value for the new NOT NULL column {name}; give it a DEFAULT"));
    } else if facts.before.details.is_versioned {
        return Err(format!("{} is system-versioned, and a copy would have none of its history", facts.before.name));
    }
    foreign_keys::check(facts)
}

impl Shadow<'_> {
    /// Also gives all their procedures.
    fn steps(&self) -> Result<(Vec<Step>, Vec<Procedure>), String> {
        let (script, pause) = (self.script, Some(self.batches.pause()));
        let shared =
            || Ok::<_, String>([script.guard_procedure()?, script.unchanged_procedure(), script.retry_procedure()]);
        let (start, mut procedures) = (self.start(), vec![self.copy(), self.swap(), self.tidy()]);
        let mut starting = vec![Part::new("The work.", start.call())];
        if !script.is_mariadb() {
            let triggers = parts(TRIGGERS, self.rows.triggers());
            starting.extend(script.outside_a_procedure([self.own_triggers.stand_in_parts(), triggers].concat()));
        }
        let mut rest = vec![
            Part::new("", procedures[0].call()),
            Part::new("", format!("ANALYZE TABLE {}", script.helper("shadow"))),
            Part::new("", procedures[1].call()),
        ];
        rest.extend(self.own_triggers.replacing_parts(procedures[2].call()));
        procedures.extend(self.own_triggers.procedure());
        procedures.extend(shared()?);
        if !self.own_triggers.are_created_outside() {
            procedures.insert(0, start);
            let step = script.step(pause, &procedures, [starting, rest].concat());
            return Ok((vec![script.finished(step)], procedures));
        }
        // After the swap the stand-ins cannot be created again, so the long work is a step that has none of that.
        let mut first: Vec<_> = [start].into_iter().chain(shared()?).collect();
        let steps = vec![
            script.paused(script.step(None, &first, starting)),
            script.finished(script.step(pause, &procedures, rest)),
        ];
        procedures.splice(..0, first.drain(..1));
        Ok((steps, procedures))
    }

    fn views(&self) -> Vec<&'static str> {
        self.rows.depend_on_the_time_zone().then_some("zone").into_iter().chain(self.own_triggers.views()).collect()
    }

    fn drop_views(&self) -> Option<String> {
        let views = wrapped(self.views().into_iter().map(|job| self.script.helper(job)), ", ");
        (!views.is_empty()).then(|| format!("DROP VIEW IF EXISTS {views}"))
    }

    fn drop_triggers(&self) -> [String; 3] {
        EVENTS.map(|event| format!("DROP TRIGGER IF EXISTS {}", self.script.helper(event)))
    }

    /// The triggers do nothing without the shadow. After the swap its stand-ins need the views, so that must fail.
    fn abandon(&self) -> Vec<String> {
        let if_exists = if self.script.table.triggers.is_empty() { "IF EXISTS " } else { "" };
        let mut statements = vec![format!("DROP TABLE {if_exists}{}", self.script.helper("shadow"))];
        statements.extend(self.drop_triggers());
        statements.push(format!("DROP TABLE IF EXISTS {}", self.script.helper("rejected")));
        statements.extend(self.drop_views());
        statements
    }

    fn start(&self) -> Procedure {
        let (script, table) = (self.script, self.script.table);
        let [shadow, rejected, progress] = ["shadow", "rejected", "progress"].map(|job| script.helper(job));
        let mut rights = vec!["CREATE", "DROP", "ALTER", "SELECT", "INSERT", "UPDATE", "DELETE", "TRIGGER"];
        rights.extend((!self.views().is_empty()).then_some("CREATE VIEW"));
        rights.extend(self.own_triggers.are_created_outside().then_some("LOCK TABLES"));
        let (columns, values): (Vec<_>, Vec<_>) = self.own_triggers.noted_definers().into_iter().unzip();
        let more: Vec<_> = columns.iter().map(|column| format!("{column} TEXT CHARACTER SET utf8mb4")).collect();
        let more: Vec<_> = ["definition DECIMAL(20)"].into_iter().chain(more.iter().map(String::as_str)).collect();
        let mut prepare = vec![
            script.guard(),
            script.check_unchanged(&table.name.table),
            script.check_binlog_format(),
            script.check_rights(&rights, self.own_triggers.sets_a_definer()),
        ];
        prepare.extend(self.own_triggers.check_definers());
        prepare.extend([
            self.batches.create_progress(&more),
            format!("DROP TABLE IF EXISTS {shadow}, {rejected}"),
            format!("CREATE TABLE {rejected} (id BIGINT AUTO_INCREMENT PRIMARY KEY, row_key BLOB) ENGINE = InnoDB"),
            format!("CREATE TABLE {shadow} LIKE {}", table.sql()),
        ]);
        prepare.extend(foreign_keys::add_to_shadow(script));
        prepare.push(noted("The change.", format!("ALTER TABLE {shadow} {}", self.change.actions)));
        prepare.extend(new_keys::put_aside(script));
        if self.rows.depend_on_the_time_zone() {
            let view = literal(&format!("CREATE OR REPLACE VIEW {} AS SELECT ", script.helper("zone")));
            let create = script.retried_text(&format!("CONCAT({view},\n    QUOTE(@@time_zone), ' AS time_zone')"));
            prepare.push(noted("Values are converted in this time zone, whichever session writes them.", create));
        }
        prepare.extend(self.own_triggers.prepare());
        prepare.push(format!(
            "INSERT INTO {progress} ({})\nVALUES ({})",
            wrapped(["id, stage, definition".to_owned()].into_iter().chain(columns), ", "),
            wrapped(["1, 'prepared', @gate_definition".to_owned()].into_iter().chain(values), ", ")
        ));
        prepare.extend(self.own_triggers.alter_directly(self.change));
        let names = [vec!["shadow", "rejected", "retired"], self.views()].concat();
        let mut body =
            vec![STAGE.to_owned(), script.read_stage_or_check_names(&names), when("_stage IS NULL", &prepare)];
        if script.is_mariadb() {
            let triggers = parts(TRIGGERS, self.rows.triggers()).into_iter();
            let triggers: Vec<_> = triggers.map(|it| it.comment + &script.retried(&it.sql)).collect();
            body.push(when("COALESCE(_stage, 'prepared') = 'prepared'", &triggers));
        } else if self.own_triggers.are_created_outside() {
            let message = "The swap is done already; go on with the step after this one";
            body.push(stop_if(&format!("NOT {}", script.has_any(&["shadow"])), message));
        } else {
            // The triggers' names must be free of the old table, since they are created again.
            body.push(format!("CALL {}()", script.routine("tidy")));
        }
        body.extend(["COMMIT".to_owned(), "SET @gate_is_started = TRUE".to_owned()]);
        script.procedure("start", "Makes the change to an empty copy of the table, the shadow.", body)
    }

    fn checks(&self) -> [String; 3] {
        let (script, table) = (self.script, self.script.table);
        let triggers = script.check_triggers(EVENTS.len() + table.triggers.len());
        [script.guard(), script.check_unchanged(&table.name.table), triggers]
    }

    fn copy(&self) -> Procedure {
        let script = self.script;
        let [shadow, rejected] = ["shadow", "rejected"].map(|job| script.helper(job));
        let again = [
            script.set_stage("prepared"),
            script.retried(&format!("TRUNCATE TABLE {shadow}")),
            script.retried(&format!("TRUNCATE TABLE {rejected}")),
            script.read_stage(),
        ];
        let mut copy = Vec::from(self.checks());
        copy.extend(self.rows.depend_on_the_time_zone().then(|| format!("SET time_zone = {}", self.rows.time_zone())));
        copy.extend([
            format!("SELECT COUNT(*) INTO _rejected FROM {rejected}"),
            noted("After a write that did not fit the shadow, the copy starts again.", when("_rejected > 0", &again)),
            self.batches.run(Access::Read, vec![self.rows.copy(&self.batches)]),
        ]);
        let body = vec![
            STAGE.to_owned(),
            "DECLARE _rejected BIGINT".to_owned(),
            format!("CALL {}()", script.routine("tidy")),
            script.read_stage(),
            when("_stage IN ('prepared', 'batches', 'batched')", &copy),
        ];
        let words = format!("Copies the rows, and commits after each {}.", self.batches.size);
        script.procedure("copy", &words, body)
    }

    fn swap(&self) -> Procedure {
        let (script, table) = (self.script, self.script.table);
        let [shadow, rejected, retired] = ["shadow", "rejected", "retired"].map(|job| script.helper(job));
        let (tidy, lock) = (format!("CALL {}()", script.routine("tidy")), script.lock_name("swap"));
        let failed = ["ROLLBACK".to_owned(), tidy.clone(), format!("DO RELEASE_LOCK({lock})"), "RESIGNAL".to_owned()];
        let mut swap = vec![format!("DECLARE EXIT HANDLER FOR SQLEXCEPTION {}", block(&failed))];
        swap.extend(new_keys::add(script));
        swap.extend(self.rows.compare(new_keys::check_rows(script)));
        swap.extend(self.checks());
        swap.extend([
            noted(
                "From here on a write that does not fit fails, as it will after the swap.",
                format!("DO GET_LOCK({lock}, 0)"),
            ),
            format!("SELECT COUNT(*) INTO _count FROM {rejected} LOCK IN SHARE MODE"),
            stop_if("_count > _rejected", "A row was written that does not fit the change; a new run copies again"),
            script.set_stage("swapping"),
            "COMMIT".to_owned(),
        ]);
        swap.extend(foreign_keys::point_at_shadow(script));
        if script.facts.after.columns.iter().any(|column| column.is_counter()) {
            swap.extend([
                format!(
                    "SELECT COALESCE(MAX(auto_increment), 1) INTO _next FROM information_schema.tables
WHERE table_schema = {} AND table_name IN ({}, {})",
                    table.schema_sql(),
                    literal(&table.name.table),
                    literal(&script.helper_name("shadow"))
                ),
                script.retried_text(&format!(
                    "CONCAT({}, _next)",
                    literal(&format!("ALTER TABLE {shadow} AUTO_INCREMENT = "))
                )),
            ]);
        }
        let (name, switch) = (table.sql(), self.own_triggers.switch_on());
        swap.extend([
            script.retried(&format!("RENAME TABLE {name} TO {retired},\n{shadow} TO {name}{switch}")),
            format!("DO RELEASE_LOCK({lock})"),
        ]);
        let body = vec![
            STAGE.to_owned(),
            "DECLARE _rows, _copied, _same, _rejected, _count, _next DECIMAL(20)".to_owned(),
            script.read_stage(),
            stop_if("COALESCE(_stage, 'prepared') IN ('prepared', 'batches')", "The copy is not complete"),
            when("_stage = 'batched'", &[block(&swap)]),
            tidy,
        ];
        script.procedure("swap", "One statement swaps the two, once they are seen to hold the same values.", body)
    }

    /// The old table is dropped only if no other deploy has altered it while the swap waited for its lock.
    fn tidy(&self) -> Procedure {
        let script = self.script;
        let [shadow, rejected, retired, progress] =
            ["shadow", "rejected", "retired", "progress"].map(|job| script.helper(job));
        let has_retired = script.has_any(&["retired"]);
        let is_swapped = format!("_stage = 'swapping'\nAND {has_retired}\nAND NOT {}", script.has_any(&["shadow"]));
        let kept =
            format!("The table was altered just before the swap, so the old one is kept as *_retired_{}", script.tag);
        let drop_retired = block(&[
            format!("DECLARE EXIT HANDLER FOR SQLSTATE '45000' {}", stop(&kept)),
            script.check_unchanged(&script.helper_name("retired")),
            script.retried(&format!("DROP TABLE {retired}")),
        ]);
        // MySQL creates them again when the file runs again.
        let mut clear = Vec::from_iter(self.drop_triggers().into_iter().filter(|_| !script.is_mariadb()));
        clear.push(script.retried(&format!("DROP TABLE IF EXISTS {shadow}, {rejected}")));
        let done = self.drop_views().map(|sql| script.retried(&sql)).into_iter();
        clear.extend(self.own_triggers.replaced_before(done.chain(["SET @gate_is_done = TRUE".to_owned()]).collect()));
        let mut body = vec![
            STAGE.to_owned(),
            stop_if(&format!("IS_USED_LOCK({}) <> CONNECTION_ID()", script.lock_name("run")), "Another run is at work"),
            format!("SELECT MAX(stage), MAX(definition) INTO _stage, @gate_definition FROM {progress}"),
            when(&is_swapped, &[script.set_stage("swapped"), "COMMIT".to_owned(), "SET _stage = 'swapped'".to_owned()]),
            when(&format!("_stage = 'swapped' AND {has_retired}"), &[drop_retired]),
        ];
        body.extend(foreign_keys::restore(script).map(|restore| when("_stage IN ('swapping', 'swapped')", &[restore])));
        body.extend(new_keys::take_back(script));
        body.extend([
            when("_stage = 'swapping'", &[script.set_stage("batched")]),
            when("_stage = 'swapped'", &clear),
            "COMMIT".to_owned(),
        ]);
        script.procedure("tidy", "Clears up after the swap, or takes back what an interrupted swap has begun.", body)
    }
}
