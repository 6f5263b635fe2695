//! A new type for columns, a primary key's too: a shadow of each is kept in step by a trigger, filled in batches, given
//! the indexes, and swapped in with all that hung on the old column.

use super::batches::backfill;
use super::catalog::{Column, Constraint, ConstraintKind, Facts, Index, Table};
use super::constraint::{NotNullCheck, using_index, validation};
use super::index::{Build, definition_with};
use super::page_batches::MovedRows;
use super::retry::locking;
use super::{DIALECT, literal, quoted_block};
use crate::fix::rewrite::{Part, Rewrite, Step, derived_name, derived_sql};
use crate::fix::rewriter::Request;
use crate::support::text::listed;

#[derive(Clone, Copy)]
pub struct Retyped<'a> {
    /// As it is afterwards.
    pub column: &'a Column,
    pub using: Option<&'a str>,
}

impl Retyped<'_> {
    fn shadow(&self) -> String {
        derived_sql(DIALECT, &self.column.name, "shadow")
    }

    /// A second run of the author's expression, on values that it has converted already, would change them again.
    fn guard(&self, table: &Table) -> Option<String> {
        let bare = |column: &Column| column.type_sql.split(" COLLATE ").next().map(str::to_owned);
        let new =
            bare(self.column).filter(|new| table.column(&self.column.name).and_then(bare).as_ref() != Some(new))?;
        self.using?;
        Some(format!(
            "IF (SELECT format_type(atttypid, atttypmod) FROM pg_attribute
    WHERE attrelid = {}::regclass AND attname = {}) = {} THEN
    RAISE 'The swap is done already; go on with the steps after it';
END IF",
            literal(&table.sql),
            literal(&self.column.name),
            literal(&new)
        ))
    }

    fn not_null_check(&self, table: &Table) -> Option<NotNullCheck> {
        let was_required = table.column(&self.column.name).is_some_and(|old| old.is_required);
        let stem = derived_name(&self.column.name, "shadow");
        (was_required && self.column.is_required).then(|| NotNullCheck::new(table, &stem, &self.shadow()))
    }
}

/// A trigger before each insert and update, with its function.
pub struct SyncTrigger {
    pub create: Vec<String>,
    pub drop: [String; 2],
}

impl SyncTrigger {
    /// Triggers fire in the order of their names. One that copies a value must come after all that may change it.
    pub fn last(table: &Table, stem: &str, body: &str) -> Self {
        let is_last = |prefix: &&str| table.triggers.iter().all(|trigger| trigger.name.as_str() < *prefix);
        Self::new(table, ["zz", "zzzz", "~"].into_iter().find(is_last).unwrap_or("\u{10ffff}"), stem, body)
    }

    pub fn new(table: &Table, prefix: &str, stem: &str, body: &str) -> Self {
        let stem = format!("{prefix}_{}_{stem}", table.name);
        let (trigger, name) = (derived_sql(DIALECT, &stem, "sync"), &table.sql);
        let function = format!("{}{trigger}()", table.prefix);
        let code = format!("BEGIN\n{body}\n    RETURN NEW;\nEND");
        let has_long_string = DIALECT.tokens(&code).iter().any(|token| token.text.contains('\n'));
        let code = quoted_block(&code).replace('\n', if has_long_string { "\n" } else { "\n            " });
        // The author's expression may name what the application's search path does not find.
        let path = if body.contains("SELECT") { " SET search_path FROM CURRENT" } else { "" };
        Self {
            create: vec![
                format!("CREATE OR REPLACE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql{path} AS {code}"),
                format!("DROP TRIGGER IF EXISTS {trigger} ON {name}"),
                format!(
                    "CREATE TRIGGER {trigger} BEFORE INSERT OR UPDATE ON {name}
FOR EACH ROW EXECUTE FUNCTION {function}"
                ),
                // Also for the writes of logical replication.
                format!("ALTER TABLE {name} ENABLE ALWAYS TRIGGER {trigger}"),
            ],
            drop: [format!("DROP TRIGGER {trigger} ON {name}"), format!("DROP FUNCTION {function}")],
        }
    }
}

/// The first gets the words.
pub fn parts(words: &str, statements: impl IntoIterator<Item = String>) -> Vec<Part> {
    statements.into_iter().enumerate().map(|(at, sql)| Part::new(if at == 0 { words } else { "" }, sql)).collect()
}

pub fn rewrite(request: &Request, facts: &Facts, retyped: &[Retyped]) -> Result<Rewrite, String> {
    let (settings, table) = (request.settings, &facts.before);
    let (name, names) = (&table.sql, listed(retyped.iter().map(|it| &it.column.sql)));
    let dependents = Dependents::of(facts, retyped)?;
    let shadows: Vec<_> = retyped.iter().map(Retyped::shadow).collect();
    let copy = |it: &Retyped| match it.using {
        Some(using) => {
            format!("    NEW.{} := (SELECT {using} FROM (SELECT NEW.*) AS {});", it.shadow(), table.bare_sql)
        }
        None => format!("    NEW.{} := NEW.{};", it.shadow(), it.column.sql),
    };
    let stem = retyped.iter().map(|it| it.column.name.as_str()).collect::<Vec<_>>().join("_");
    let trigger = SyncTrigger::last(table, &stem, &retyped.iter().map(copy).collect::<Vec<_>>().join("\n"));
    let checks: Vec<_> = retyped.iter().filter_map(|it| it.not_null_check(table)).collect();

    let add =
        |it: &Retyped| format!("ALTER TABLE {name} ADD COLUMN IF NOT EXISTS {} {}", it.shadow(), it.column.type_sql);
    let expand = retyped
        .iter()
        .filter_map(|it| it.guard(table))
        .chain(retyped.iter().map(add))
        .chain(trigger.create)
        .chain(checks.iter().map(|check| check.add.clone()));
    let words = format!("A shadow of {names} has the new type. From here on, a trigger copies every write to it.");
    let assignments =
        listed(retyped.iter().map(|it| format!("{} = {}", it.shadow(), it.using.unwrap_or(&it.column.sql))));
    let missing = shadows.iter().map(|shadow| format!("{shadow} IS NULL")).collect::<Vec<_>>().join(" AND ");
    let mut prepare = vec![
        locking(settings, name, parts(&words, expand)),
        backfill(settings, facts, &assignments, &missing, MovedRows::MeetATrigger)?,
    ];
    let renamed: Vec<_> = retyped.iter().zip(&shadows).map(|(it, shadow)| (&*it.column.name, &**shadow)).collect();
    let build = |index| Build::of(index, definition_with(index, &renamed)).under_another_name(index, "shadow");
    let (stored, partitioned): (Vec<&Index>, Vec<&Index>) = dependents.indexes.iter().partition(|it| it.has_storage);
    let builds: Vec<_> = stored.iter().map(|index| build(index)).collect();
    prepare.extend(builds.iter().flat_map(|build| build.steps(settings)));
    prepare.extend(checks.iter().map(|check| check.validate.clone()));
    prepare.push(Step::transaction(
        "The planner needs statistics from the first query on.",
        format!("ANALYZE {name} ({})", listed(&shadows)),
    ));

    let keys = if table.is_partitioned { &facts.after } else { table };
    let incoming = dependents.rules.iter().filter(|it| it.kind == ConstraintKind::ForeignKey);
    let mut swap = trigger.drop.to_vec();
    swap.extend(incoming.map(|key| format!("ALTER TABLE {} DROP CONSTRAINT {}", key.table, key.sql)));
    swap.extend(checks.into_iter().flat_map(|check| check.set_and_drop));
    swap.extend(retyped.iter().flat_map(|it| swap_column(facts, it)));
    for (index, build) in stored.iter().zip(&builds) {
        swap.extend(swap_index(keys, index, build));
    }
    // The deepest first, since each attaches those that its partitions have.
    swap.extend(partitioned.iter().rev().flat_map(|index| attach_indexes(keys, index)));
    swap.extend(dependents.rules.iter().flat_map(|rule| add_again(rule)));
    swap.extend(dependents.statistics.iter().map(|definition| (*definition).to_owned()));

    let mut notes =
        vec![format!("this moves {names} to the end of {name}, which matters to an INSERT that names no columns")];
    for sequence in
        retyped.iter().filter(|it| it.column.type_sql == "bigint").filter_map(|it| it.column.sequence.as_ref())
    {
        notes.extend((sequence.type_sql != "bigint").then(|| {
            let (sql, kind) = (&sequence.sql, &sequence.type_sql);
            format!(
                "as in the original, this leaves {sql} an {kind}; ALTER SEQUENCE {sql} AS bigint lets it go further"
            )
        }));
    }
    Ok(Rewrite {
        summary: format!("fills a shadow of {name} ({names}) in batches, and swaps it in"),
        prepare,
        swap: parts("The swap: it changes only the catalog, and commits as one.", swap),
        runs_once: retyped.iter().any(|it| it.using.is_some()),
        finish: dependents.rules.iter().filter(|it| it.is_valid).map(|it| validation(&it.table, &it.sql)).collect(),
        locks: Some(name.clone()),
        moves_rows_of: Some(table.table_name()),
        notes,
        ..Rewrite::default()
    })
}

/// What goes when the old columns are dropped, as it was defined before: the server too adds it again from that text.
struct Dependents<'a> {
    indexes: Vec<&'a Index>,
    /// Checks, and foreign keys in both directions.
    rules: Vec<&'a Constraint>,
    statistics: Vec<&'a str>,
}

impl<'a> Dependents<'a> {
    fn of(Facts { before, after, .. }: &'a Facts, retyped: &[Retyped]) -> Result<Self, String> {
        let uses = |columns: &[String]| retyped.iter().any(|it| columns.contains(&it.column.name));
        let stays =
            |old: &&Constraint| after.constraints.iter().any(|it| (&it.table, &it.name) == (&old.table, &old.name));
        let constraints = before.constraints.iter().filter(|it| uses(&it.columns)).filter(stays);
        let is_foreign_key = |it: &&Constraint| it.kind == ConstraintKind::ForeignKey;
        if before.has_relatives && !before.is_partitioned {
            return Err(format!(
                "{} has children or a parent by inheritance, which would each need a shadow",
                before.sql
            ));
        } else if let Some(key) = constraints.clone().find(is_foreign_key).filter(|_| before.is_partitioned) {
            return Err(format!("the foreign key {} of a partitioned table cannot be added again NOT VALID", key.sql));
        } else if let Some(exclusion) = constraints.clone().find(|it| it.kind == ConstraintKind::Exclusion) {
            return Err(format!("the exclusion constraint {} cannot be built online", exclusion.sql));
        } else if let Some(generated) = retyped.iter().find(|it| it.column.is_generated) {
            return Err(format!("{} is a generated column, which no shadow can become", generated.column.sql));
        }
        let stays = |old: &&Index| after.indexes.iter().any(|it| it.name == old.name);
        let mut indexes: Vec<_> = before.indexes.iter().filter(|it| uses(&it.columns)).filter(stays).collect();
        if before.is_partitioned {
            // The server names the partitions' indexes anew.
            indexes = after.indexes.iter().filter(|it| uses(&it.columns)).collect();
        }
        Ok(Self {
            indexes,
            rules: constraints
                .filter(|it| matches!(it.kind, ConstraintKind::Check | ConstraintKind::ForeignKey))
                .collect(),
            statistics: before.statistics.iter().filter(|it| uses(&it.columns)).map(|it| &*it.definition).collect(),
        })
    }
}

fn swap_column(facts: &Facts, retyped: &Retyped) -> Vec<String> {
    let (table, column, shadow) = (&facts.before.sql, retyped.column, retyped.shadow());
    let (name, mut swap) = (&column.sql, Vec::new());
    match (&column.sequence, &column.identity) {
        // An identity's sequence cannot move to another column, so a new one takes its name and goes on from it.
        (Some(sequence), Some(when)) => {
            let (sql, options, retired) =
                (&sequence.sql, &sequence.options, derived_sql(DIALECT, &sequence.name, "retired"));
            swap.push(format!("ALTER SEQUENCE {sql} RENAME TO {retired}"));
            swap.push(format!(
                "ALTER TABLE {table} ALTER COLUMN {shadow} ADD GENERATED {when} AS IDENTITY
    (SEQUENCE NAME {sql} {options})"
            ));
            swap.push(format!(
                "PERFORM setval({}, last_value, is_called) FROM {}{retired}",
                literal(sql),
                facts.before.prefix
            ));
            swap.extend(sequence.grants.iter().map(|grant| grant.on(None, &format!("SEQUENCE {sql}"))));
        }
        (Some(sequence), None) => swap.push(format!("ALTER SEQUENCE {} OWNED BY {table}.{shadow}", sequence.sql)),
        (None, _) => {}
    }
    swap.push(format!("ALTER TABLE {table} DROP COLUMN {name}"));
    swap.push(format!("ALTER TABLE {table} RENAME COLUMN {shadow} TO {name}"));
    let alter = format!("ALTER TABLE {table} ALTER COLUMN {name}");
    swap.extend(column.default.iter().map(|default| format!("{alter} SET DEFAULT {default}")));
    swap.extend(column.statistics.iter().map(|target| format!("{alter} SET STATISTICS {target}")));
    swap.extend(column.options.iter().map(|options| format!("{alter} SET ({options})")));
    swap.extend(column.comment.iter().map(|text| format!("COMMENT ON COLUMN {table}.{name} IS {}", literal(text))));
    swap.extend(column.grants.iter().map(|grant| grant.on(Some(name), table)));
    let is_its_not_null = |it: &&Constraint| it.kind == ConstraintKind::NotNull && it.columns == [column.name.clone()];
    if let Some(constraint) = facts.before.constraints.iter().find(is_its_not_null).filter(|_| column.is_required) {
        swap.push(format!(
            "EXECUTE (SELECT format('ALTER TABLE %s RENAME CONSTRAINT %I TO %I', attrelid::regclass, conname, {})
    FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND ARRAY[attnum] = conkey
    WHERE conrelid = {}::regclass AND contype = 'n' AND attname = {})",
            literal(&constraint.name),
            literal(table),
            literal(&column.name)
        ));
    }
    swap
}

fn swap_index(table: &Table, index: &Index, build: &Build) -> Vec<String> {
    let (name, bare) = (&index.table, &index.bare_sql);
    let mut swap = match table.constraint_of(index) {
        Some(constraint) => {
            [using_index(constraint, &build.name.0)].into_iter().chain(comment_on(constraint)).collect()
        }
        None => vec![format!("ALTER INDEX {} RENAME TO {bare}", build.name.1)],
    };
    swap.extend(index.comment.iter().map(|text| format!("COMMENT ON INDEX {} IS {}", index.sql, literal(text))));
    swap.extend(index.is_clustered.then(|| format!("ALTER TABLE {name} CLUSTER ON {bare}")));
    swap.extend(index.is_replica_identity.then(|| format!("ALTER TABLE {name} REPLICA IDENTITY USING INDEX {bare}")));
    swap
}

/// The index of a partitioned table, whose partitions have theirs, so that nothing is built.
fn attach_indexes(table: &Table, index: &Index) -> Vec<String> {
    let mut swap = match table.constraint_of(index) {
        Some(key) => {
            let add = format!("ALTER TABLE {} ADD CONSTRAINT {} {}", key.table, key.sql, key.definition);
            [add].into_iter().chain(comment_on(key)).collect()
        }
        None => {
            let (unique, definition) = (if index.is_unique { "UNIQUE " } else { "" }, definition_with(index, &[]));
            vec![format!("CREATE {unique}INDEX {} ON {} {definition}", index.bare_sql, index.table)]
        }
    };
    swap.extend(index.comment.iter().map(|text| format!("COMMENT ON INDEX {} IS {}", index.sql, literal(text))));
    swap
}

fn add_again(rule: &Constraint) -> impl Iterator<Item = String> {
    let unchecked = if rule.is_valid { " NOT VALID" } else { "" };
    let add = format!("ALTER TABLE {} ADD CONSTRAINT {}\n    {}{unchecked}", rule.table, rule.sql, rule.definition);
    [add].into_iter().chain(comment_on(rule))
}

fn comment_on(Constraint { sql, table, comment, .. }: &Constraint) -> Option<String> {
    comment.as_ref().map(|text| format!("COMMENT ON CONSTRAINT {sql} ON {table} IS {}", literal(text)))
}
