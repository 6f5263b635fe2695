//! The table's own triggers, which go with the old table at the swap. The shadow has a stand-in for each, which does
//! nothing until a view says so. The `RENAME TABLE` of the swap changes that view too, so each write fires either a
//! trigger or its stand-in. Afterwards each trigger is created again just behind its stand-in, which is then dropped.
//!
//! A stand-in does nothing once its trigger is there. On MariaDB a procedure creates the triggers. MySQL takes
//! `CREATE TRIGGER` in no procedure, and a transaction may see an older catalog, so there it happens under a lock.

use std::slice::from_ref;

use super::change::Change;
use super::procedure::{DIALECT, Procedure, attempts, block, noted, stop_if, when};
use super::script::Script;
use super::table::event_of;
use crate::engine::Attachment;
use crate::fix::rewrite::{Part, derived_name, derived_sql};
use crate::model::LARGE_TABLE;
use crate::sql::Identifiers;
use crate::sql::mysql::{literal, quote};

/// The view that the stand-ins read, the one that takes its name at the swap, and its own name from then on.
const VIEWS: [&str; 3] = ["live", "live_next", "live_past"];

const STAND_INS: &str = "A stand-in for each of the table's triggers, which does nothing until the swap.";

/// As SQL. None where it is the clone's own account, which it also gets from a snapshot that names no definer.
fn definer(trigger: &Attachment) -> Option<String> {
    let definer = trigger.details.definer.as_ref()?;
    Some(match definer.rsplit_once('@') {
        Some((user, host)) if !host.is_empty() => format!("{}@{}", quote(user), quote(host)),
        _ => quote(definer.trim_end_matches('@')),
    })
}

pub struct OwnTriggers<'a> {
    script: &'a Script<'a>,
    all: &'a [Attachment],
}

impl<'a> OwnTriggers<'a> {
    pub fn of(script: &'a Script<'a>) -> Result<Self, String> {
        let all = &script.table.triggers;
        let asks_who_runs_it = |it: &&Attachment| Identifiers::in_code(DIALECT, &it.code).contains("current_user");
        match all.iter().filter(|it| it.details.definer.is_some()).find(asks_who_runs_it) {
            Some(it) => Err(format!("a stand-in for the trigger {} would have another CURRENT_USER", it.name)),
            None => Ok(Self { script, all }),
        }
    }

    pub fn are_created_outside(&self) -> bool {
        !self.all.is_empty() && !self.script.is_mariadb()
    }

    pub fn views(&self) -> Vec<&'static str> {
        if self.all.is_empty() { Vec::new() } else { VIEWS.into() }
    }

    pub fn notes(&self) -> Vec<String> {
        let note = |trigger @ Attachment { name, .. }: &Attachment| match definer(trigger) {
            _ if self.script.is_mariadb() => format!("{name} is created again with the definer that it has"),
            Some(definer) => format!("{name} is created again as {definer}, which takes the right to set a definer"),
            None => format!("{name} is created again, with the deploy's account as its definer"),
        };
        self.all.iter().map(note).collect()
    }

    fn stand_in_name(&self, trigger: &Attachment) -> String {
        derived_name(&trigger.name, &format!("_gate_{}", self.script.tag))
    }

    fn stand_in(&self, trigger: &Attachment) -> String {
        derived_sql(DIALECT, &trigger.name, &format!("_gate_{}", self.script.tag))
    }

    /// How many of the table's triggers meet the condition.
    fn count(&self, condition: &str) -> String {
        self.script
            .triggers_where(&format!("event_object_table = {} AND {condition}", literal(&self.script.table.name.table)))
    }

    fn is_there(&self, name: &str) -> String {
        format!("{} > 0", self.count(&format!("trigger_name = {}", literal(name))))
    }

    /// It is 2 while both are on the table.
    fn count_with_stand_in(&self, trigger: &Attachment) -> String {
        self.count(&format!("trigger_name IN ({}, {})", literal(&trigger.name), literal(&self.stand_in_name(trigger))))
    }

    /// A condition.
    pub fn sets_a_definer(&self) -> Option<String> {
        let may = self.all.iter().any(|it| it.details.definer.is_some() || self.script.is_mariadb());
        may.then(|| format!("{} > 0", self.count("definer <> CAST(CURRENT_USER() AS BINARY)")))
    }

    /// Columns of the progress table, with their values: each trigger's definer as SQL. A role has no host.
    pub fn noted_definers(&self) -> Vec<(String, String)> {
        let definer = |(at, trigger): (usize, &Attachment)| {
            let value = format!(
                "(SELECT CONCAT(QUOTE(REGEXP_REPLACE(definer, '@[^@]*$', '')),
    IF(definer LIKE '%@_%', CONCAT('@', QUOTE(SUBSTRING_INDEX(definer, '@', -1))), ''))
    FROM information_schema.triggers WHERE trigger_schema = {} AND trigger_name = {})",
                self.script.table.schema_sql(),
                literal(&trigger.name)
            );
            (format!("definer_{}", at + 1), value)
        };
        self.all.iter().enumerate().filter(|_| self.script.is_mariadb()).map(definer).collect()
    }

    /// On MySQL the file names each definer, and that account may not be on this server.
    fn has_another_definer(&self) -> Option<String> {
        let differs = |trigger: &Attachment| {
            let account = trigger.details.definer.as_ref()?;
            Some(format!("trigger_name = {} AND definer <> {}", literal(&trigger.name), literal(account)))
        };
        let cases: Vec<_> = self.all.iter().filter(|_| self.are_created_outside()).filter_map(differs).collect();
        (!cases.is_empty()).then(|| format!("{} > 0", self.count(&format!("({})", cases.join("\nOR ")))))
    }

    pub fn check_definers(&self) -> Option<String> {
        let table = self.script.table.sql();
        let is_large =
            format!("(SELECT COUNT(*) FROM (SELECT 1 FROM {table} LIMIT {LARGE_TABLE}) AS some_rows) = {LARGE_TABLE}");
        let message =
            "A trigger has another definer than the file would give it; run migration-gate fix on this database";
        self.has_another_definer().map(|condition| when(&condition, &[stop_if(&is_large, message)]))
    }

    /// For what `check_definers` lets through, such as a developer's database.
    pub fn alter_directly(&self, change: &Change) -> Option<String> {
        let alter = self.script.retried(&format!("ALTER TABLE {} {}", self.script.table.sql(), change.actions));
        let words = "A small table whose triggers have other definers is changed in place, which keeps those.";
        self.has_another_definer()
            .map(|condition| noted(words, when(&condition, &[alter, self.script.set_stage("swapped")])))
    }

    fn create_stand_in(&self, trigger: &Attachment) -> String {
        let script = self.script;
        let body = when(&format!("{} < 2", self.count_with_stand_in(trigger)), from_ref(&trigger.code));
        format!(
            "CREATE TRIGGER IF NOT EXISTS {}{} {} ON {} FOR EACH ROW\n{}",
            script.table.prefix,
            self.stand_in(trigger),
            event_of(trigger),
            script.helper("shadow"),
            block(&[when(&format!("(SELECT is_live FROM {})", script.helper("live")), &[body])])
        )
    }

    /// From `TRIGGER` on. MariaDB would keep an `IF NOT EXISTS` in the trigger's text.
    fn definition(&self, trigger: &Attachment) -> String {
        let (table, event, body) = (self.script.table, event_of(trigger), &trigger.code);
        let unless = if self.script.is_mariadb() { "" } else { "IF NOT EXISTS " };
        let name = format!("{unless}{}{}", table.prefix, quote(&trigger.name));
        format!("TRIGGER {name} {event} ON {} FOR EACH ROW FOLLOWS {}\n{body}", table.sql(), self.stand_in(trigger))
    }

    /// On MariaDB. `statement` is an expression.
    fn call_create(&self, trigger: &Attachment, statement: &str) -> String {
        let [mode, client, collation] =
            [&trigger.details.sql_mode, &trigger.details.character_set, &trigger.details.collation]
                .map(|it| literal(it));
        format!("CALL {}({mode},\n    {client}, {collation}, {statement})", self.script.routine("trigger"))
    }

    /// For the procedure that makes the shadow.
    pub fn prepare(&self) -> Vec<String> {
        let view =
            |job, value| format!("CREATE OR REPLACE VIEW {} AS SELECT {value} AS is_live", self.script.helper(job));
        let mut statements = Vec::new();
        if !self.all.is_empty() {
            statements.extend([noted(STAND_INS, view(VIEWS[0], "FALSE")), view(VIEWS[1], "TRUE")]);
        }
        let create = |trigger| self.call_create(trigger, &literal(&self.create_stand_in(trigger)));
        statements.extend(self.all.iter().filter(|_| self.script.is_mariadb()).map(create));
        statements
    }

    /// On MySQL. A trigger keeps the settings that it is created with. The file is UTF-8, whatever its client sent.
    fn with_their_settings(&self, words: &str, create: impl Fn(&Attachment) -> String) -> Vec<Part> {
        if !self.are_created_outside() {
            return Vec::new();
        }
        let save = "SET @gate_mode = @@sql_mode, @gate_client = @@character_set_client,
    @gate_collation = @@collation_connection";
        let restore = "SET SESSION sql_mode = @gate_mode, character_set_client = @gate_client,
    collation_connection = @gate_collation";
        let mut parts = vec![Part::new(words, save)];
        for trigger in self.all {
            let sql = create(trigger);
            let is_kept = sql.is_ascii() || trigger.details.character_set.starts_with("utf8");
            let client = if is_kept { literal(&trigger.details.character_set) } else { "@gate_client".into() };
            let set = format!(
                "SET SESSION sql_mode = {},\n    character_set_client = {client}, collation_connection = {}",
                literal(&trigger.details.sql_mode),
                literal(&trigger.details.collation)
            );
            parts.extend([Part::new("", set), Part::new("", sql)]);
        }
        parts.push(Part::new("", restore));
        parts
    }

    pub fn stand_in_parts(&self) -> Vec<Part> {
        self.with_their_settings(STAND_INS, |trigger| self.create_stand_in(trigger))
    }

    /// Further pairs for the `RENAME TABLE` of the swap.
    pub fn switch_on(&self) -> String {
        let [live, next, past] = VIEWS.map(|job| self.script.helper(job));
        if self.all.is_empty() { String::new() } else { format!(",\n{live} TO {past},\n{next} TO {live}") }
    }

    fn drop_stand_in(&self, trigger: &Attachment) -> String {
        format!("DROP TRIGGER IF EXISTS {}{}", self.script.table.prefix, self.stand_in(trigger))
    }

    pub fn procedure(&self) -> Option<Procedure> {
        let script = self.script;
        if self.are_created_outside() {
            let drop = |it| when(&format!("{} = 2", self.count_with_stand_in(it)), &[self.drop_stand_in(it)]);
            let words = "Drops each stand-in whose trigger is on the table beside it.";
            return Some(script.procedure("trigger", words, self.all.iter().map(drop).collect()));
        }
        let mut body = attempts(script.settings, &["EXECUTE IMMEDIATE _statement".to_owned()]);
        body.insert(
            1,
            "SET sql_mode = _mode, character_set_client = _client, collation_connection = _collation".into(),
        );
        let parameters = "_mode TEXT, _client TEXT, _collation TEXT,\n    _statement MEDIUMTEXT CHARACTER SET utf8mb4";
        let words = "Creates a trigger, which keeps the settings that it is created with.";
        (!self.all.is_empty()).then(|| Procedure { parameters, ..script.procedure("trigger", words, body) })
    }

    /// On MySQL, after the swap. No procedure may hold `LOCK TABLES`, so it has one attempt; if that fails, the
    /// stand-ins go on working. Before the swap all this does nothing.
    pub fn replacing_parts(&self, call_tidy: String) -> Vec<Part> {
        let create = |trigger: &Attachment| {
            let definer = definer(trigger).map(|definer| format!("DEFINER = {definer} ")).unwrap_or_default();
            format!("CREATE {definer}{}", self.definition(trigger))
        };
        let mut parts = self.with_their_settings("", create);
        if !parts.is_empty() {
            let words = "The table's triggers take the places of their stand-ins, with no write in between.";
            parts.insert(0, Part::new(words, format!("LOCK TABLES {} WRITE", self.script.table.sql())));
            let rest = [format!("CALL {}()", self.script.routine("trigger")), "UNLOCK TABLES".to_owned(), call_tidy];
            parts.extend(rest.map(|sql| Part::new("", sql)));
        }
        parts
    }

    /// For the procedure that clears up after the swap: `last` runs once no stand-in is left.
    pub fn replaced_before(&self, last: Vec<String>) -> Vec<String> {
        let script = self.script;
        if self.are_created_outside() {
            return vec![when(&format!("{} = 0", self.count(&script.is_ours())), &last)];
        }
        let replace = |(at, trigger): (usize, &Attachment)| {
            let definer = format!("(SELECT definer_{} FROM {})", at + 1, script.helper("progress"));
            let create = format!(
                "CONCAT('CREATE DEFINER = ', @gate_definer,\n    {})",
                literal(&format!(" {}", self.definition(trigger)))
            );
            let create = [format!("SET @gate_definer = {definer}"), self.call_create(trigger, &create)];
            [
                when(&format!("NOT {}", self.is_there(&trigger.name)), &create),
                script.retried(&self.drop_stand_in(trigger)),
            ]
        };
        self.all.iter().enumerate().flat_map(replace).chain(last).collect()
    }
}
