//! The table's own triggers, which go with the old table at the swap. The shadow has a stand-in for each, which does
//! nothing until a view says so. The `RENAME TABLE` of the swap changes that view too, so each write fires either a
//! trigger or its stand-in. Afterwards the triggers take their stand-ins' places under a brief lock.

use super::DIALECT;
use super::catalog::{Table, Trigger};
use super::procedure::{called, with_timeouts};
use crate::fix::rewrite::{Part, Settings, Step, derived_name, indented, terminated};
use crate::sql::Words;
use crate::sql::mysql::{literal, quote};

fn stand_in_name(trigger: &Trigger) -> String {
    derived_name(&trigger.name, "_gate_stand_in")
}

fn stand_in(table: &Table, trigger: &Trigger) -> String {
    format!("{}{}", table.prefix, quote(&stand_in_name(trigger)))
}

/// The view that the stand-ins read, the one that takes its name at the swap, and its own name from then on.
fn views(table: &Table) -> [String; 3] {
    ["is_live", "is_live_next", "is_live_past"].map(|job| table.helper(job))
}

fn drop_views(table: &Table) -> String {
    format!("DROP VIEW IF EXISTS {}", views(table).join(", "))
}

pub fn check(table: &Table) -> Result<(), String> {
    match table.triggers.iter().find(|it| it.definer.is_some() && Words::in_text(&it.body).have("current_user")) {
        Some(trigger) => Err(format!("a stand-in for the trigger {} would have another CURRENT_USER", trigger.name)),
        None => Ok(()),
    }
}

pub fn notes(table: &Table) -> Vec<String> {
    let note = |Trigger { name, definer, .. }: &Trigger| match definer {
        Some(definer) => format!("{name} is created again as {definer}, which takes the right to set a definer"),
        None => format!("{name} is created again, with the deploy's account as its definer"),
    };
    table.triggers.iter().map(note).collect()
}

/// A second copy would take the stand-ins away from the live table.
pub fn stop_if_swapped(table: &Table) -> Vec<Part> {
    if table.triggers.is_empty() {
        return Vec::new();
    }
    let body = format!(
        "    IF EXISTS (SELECT 1 FROM information_schema.views WHERE table_schema = {} AND table_name = {}) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'The swap is done already; go on with the step after it';
    END IF;",
        table.schema_sql(),
        literal(&table.helper_name("is_live_past"))
    );
    called("", &table.helper("guard"), &body)
}

/// A trigger keeps the settings that it is created with. The file is UTF-8, whatever the trigger's client sent.
fn settings_of(trigger: &Trigger, sql: &str) -> Part {
    let mut set = format!("SET SESSION sql_mode = {}", literal(&trigger.sql_mode));
    if sql.is_ascii() || trigger.character_set.starts_with("utf8") {
        set += &format!(",\n    character_set_client = {}", literal(&trigger.character_set));
    }
    Part::new("", set + &format!(", collation_connection = {}", literal(&trigger.collation)))
}

fn keeping_the_character_set(words: &str, parts: Vec<Part>) -> Vec<Part> {
    let save = "SET @gate_client = @@character_set_client, @gate_collation = @@collation_connection";
    let restore = "SET SESSION character_set_client = @gate_client, collation_connection = @gate_collation";
    [vec![Part::new(words, save)], parts, vec![Part::new("", restore)]].concat()
}

pub fn add_stand_ins(table: &Table) -> Vec<Part> {
    if table.triggers.is_empty() {
        return Vec::new();
    }
    let [live, next, _] = views(table);
    let mut parts = vec![
        Part::new("", drop_views(table)),
        Part::new("", format!("CREATE VIEW {live} AS SELECT FALSE AS is_live")),
        Part::new("", format!("CREATE VIEW {next} AS SELECT TRUE AS is_live")),
    ];
    for trigger in &table.triggers {
        let sql = format!(
            "CREATE TRIGGER {} {} ON {} FOR EACH ROW
BEGIN
    IF (SELECT is_live FROM {live}) THEN
        {}
    END IF;
END",
            stand_in(table, trigger),
            trigger.event,
            table.helper("shadow"),
            indented(DIALECT, &terminated(DIALECT, &trigger.body, ";"), 8)
        );
        parts.extend([settings_of(trigger, &sql), Part::new("", sql)]);
    }
    let words = "The shadow gets a stand-in for each of the table's triggers. They do nothing until the swap, which \
                 renames the two views too.";
    keeping_the_character_set(words, parts)
}

/// Further pairs for the `RENAME TABLE` of the swap.
pub fn switch_on(table: &Table) -> String {
    let [live, next, past] = views(table);
    if table.triggers.is_empty() { String::new() } else { format!(",\n    {live} TO {past}, {next} TO {live}") }
}

/// The triggers of one event change under one lock, which keeps their order. No procedure may hold `LOCK TABLES`, so
/// it has one attempt; if that fails, the stand-ins go on working.
pub fn replace_stand_ins(settings: Settings, table: &Table) -> Option<Step> {
    let mut parts = Vec::new();
    for triggers in table.triggers.chunk_by(|a, b| a.event == b.event) {
        let words = format!("No write comes between a stand-in and its trigger {}.", triggers[0].event);
        parts.push(Part::new(&words, format!("LOCK TABLES {} WRITE", table.sql())));
        for trigger in triggers {
            let name = format!("{}{}", table.prefix, quote(&trigger.name));
            let definer = trigger.definer.as_ref().map(|definer| format!("DEFINER = {definer} ")).unwrap_or_default();
            let Trigger { event, body, .. } = trigger;
            let sql = format!("CREATE {definer}TRIGGER {name} {event} ON {} FOR EACH ROW\n{body}", table.sql());
            parts.push(Part::new("", format!("DROP TRIGGER IF EXISTS {name}")));
            parts.extend([settings_of(trigger, &sql), Part::new("", sql)]);
            parts.push(Part::new("", format!("DROP TRIGGER IF EXISTS {}", stand_in(table, trigger))));
        }
        parts.push(Part::new("", "UNLOCK TABLES"));
    }
    if parts.is_empty() {
        return None;
    }
    let words =
        "The table's triggers take the places of their stand-ins. If this is interrupted, run it again at once.";
    let mut parts = keeping_the_character_set(words, parts);
    parts.push(Part::new("", drop_views(table)));
    Some(with_timeouts(settings, parts))
}
