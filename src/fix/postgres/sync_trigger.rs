//! A column of our own beside the table's: the trigger that keeps it in step, and where there can be none.

use super::facts::Facts;
use super::guard::MARK;
use super::preconditions::lines;
use super::quoting::{DIALECT, literal, quoted_block};
use super::routines;
use super::table::Table;
use crate::engine::AttachmentKind;
use crate::fix::request::Request;
use crate::fix::rewrite::derived_sql;
use crate::sql::whole_rows::dependence;

/// A trigger runs in the application's session, which may have other settings and rights than the deploy's.
const CONVERSION_SETTINGS: &str = "
SECURITY DEFINER SET search_path FROM CURRENT
SET timezone FROM CURRENT SET datestyle FROM CURRENT SET intervalstyle FROM CURRENT
SET extra_float_digits FROM CURRENT SET bytea_output FROM CURRENT SET lc_monetary FROM CURRENT
SET lc_numeric FROM CURRENT SET lc_time FROM CURRENT SET default_text_search_config FROM CURRENT";

/// A trigger before each insert and update, with its function.
pub struct SyncTrigger {
    pub create: Vec<String>,
    /// As SQL, with its brackets.
    pub function: String,
}

pub struct Body<'a> {
    pub code: &'a str,
    pub pins_settings: bool,
}

impl SyncTrigger {
    /// Triggers fire in the order of their names. One that copies a value must come after all that may change it.
    pub fn last(table: &Table, stem: &str, tag: &str, body: Body) -> Self {
        let is_last = |prefix: &&str| table.triggers().iter().all(|trigger| trigger.name.as_str() < *prefix);
        Self::new(table, ["zz", "zzzz", "~"].into_iter().find(is_last).unwrap_or("\u{10ffff}"), stem, tag, body)
    }

    pub fn new(table: &Table, prefix: &str, stem: &str, tag: &str, body: Body) -> Self {
        let stem = format!("{prefix}_{}_{stem}", table.name.table);
        let (trigger, name) = (derived_sql(DIALECT, &stem, &format!("sync_{tag}")), table.sql());
        let function = format!("{}{trigger}()", table.details.prefix);
        let code = format!("BEGIN -- Made by {MARK} fix.\n{}\n    RETURN NEW;\nEND", body.code);
        let has_long_string = DIALECT.tokens(&code).iter().any(|token| token.text.contains('\n'));
        let code = quoted_block(&code).replace('\n', if has_long_string { "\n" } else { "\n        " });
        let settings = if body.pins_settings { CONVERSION_SETTINGS.replace('\n', "\n        ") } else { String::new() };
        let mut own = Self {
            create: vec![
                format!("CREATE OR REPLACE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql{settings} AS {code}"),
                format!("DROP TRIGGER IF EXISTS {trigger} ON {name}"),
                format!(
                    "CREATE TRIGGER {trigger} BEFORE INSERT OR UPDATE ON {name}
FOR EACH ROW EXECUTE FUNCTION {function}"
                ),
                // Also for the writes of logical replication.
                format!("ALTER TABLE {name} ENABLE ALWAYS TRIGGER {trigger}"),
            ],
            function,
        };
        // Nobody may lend the definer's rights to a temporary object, or to a trigger of their own.
        if body.pins_settings {
            let path = "PERFORM set_config('search_path', concat_ws(', ', nullif(current_setting('search_path'), ''), 'pg_temp'), true)";
            own.create.insert(0, path.into());
            own.create.push(format!("REVOKE ALL ON FUNCTION {} FROM PUBLIC", own.function));
        }
        own
    }

    /// The trigger goes with its function.
    pub fn drop(&self) -> String {
        format!("DROP FUNCTION IF EXISTS {} CASCADE", self.function)
    }

    /// The function tells that a column is ours. Without it, a column of that name is someone else's, and is an error.
    pub fn on_first_run(&self, statements: &[String]) -> String {
        let body = lines(statements);
        format!("IF to_regprocedure({}) IS NULL THEN\n{body}END IF", literal(&self.function))
    }

    /// The condition that it has been dropped, or turned off at some time, on the table or on a partition.
    pub fn is_off(&self) -> String {
        format!(
            "(SELECT bool_and(tgenabled = 'A') FROM pg_trigger
    WHERE tgfoid = to_regprocedure({})) IS NOT TRUE",
            literal(&self.function)
        )
    }
}

/// Why the table cannot have a further column for a time.
pub fn refuse_a_further_column(request: &Request, facts: &Facts) -> Result<(), String> {
    let table = &facts.before;
    let attachments = table.tree().flat_map(|it| &it.attachments);
    if let Some(publication) = attachments.filter(|it| it.kind == AttachmentKind::Publication).map(|it| &it.name).min()
    {
        return Err(format!(
            "the publication {publication} would carry a shadow column of {}, and subscribers that lack it would stop",
            table.sql()
        ));
    }
    let in_routine = routines::using(table).into_iter().find_map(|(function, code, kind)| {
        Some(format!("the function {function} {}", dependence(DIALECT, code, &table.name.table, kind)?))
    });
    match in_routine.or_else(|| request.positional_query(&table.name.table)) {
        Some(user) => Err(format!(
            "a shadow column changes the number and the order of the columns of {}, and {user}; name the columns \
             there first",
            table.sql()
        )),
        None => Ok(()),
    }
}
