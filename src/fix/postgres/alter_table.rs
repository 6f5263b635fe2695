//! Takes an `ALTER TABLE` apart into its changes, in the order in which the server makes them: what is dropped, new
//! types, new columns and quick changes, `NOT NULL`, constraints.

use super::constraint::refuse_deferrable;
use super::conversion::Conversion;
use super::facts::Facts;
use super::table::OnTable;
use super::{column_type, constraint, new_column};
use crate::engine::{Column, Constraint, ConstraintKind};
use crate::fix::operations::{dropped_column, drops_an_object, is_drop, is_rename};
use crate::fix::request::Request;
use crate::fix::rewrite::{Piece, Rewritten};
use crate::fix::suspects::Charge;
use crate::sql::operation::{
    self, Alter, Alteration, Clause, ColumnChange, ColumnDefinition, ColumnOption, Name, Operation,
};

#[derive(Default)]
struct Changes<'a> {
    drops: Vec<&'a Clause<Alteration>>,
    retyped: Vec<(Conversion<'a>, &'a str)>,
    others: Vec<Piece>,
    /// The author's own words for each new check, since the catalog's do not always read back the same.
    checks: Vec<&'a operation::Constraint>,
}

impl Changes<'_> {
    fn drops_constraint(&self, name: &str) -> bool {
        self.drops.iter().any(|it| matches!(&it.kind, Alteration::DropConstraint { name: own, .. } if own.name == name))
    }
}

fn is_left_alone(change: &Alteration) -> bool {
    use Alteration::{AddConstraint, AttachPartition, DetachPartition, ValidateConstraint};
    is_rename(change)
        || matches!(change, ValidateConstraint(_) | AttachPartition(_) | DetachPartition { .. })
        || matches!(change, AddConstraint(constraint) if constraint.using_index.is_some())
}

fn may_scan(change: &Alteration) -> bool {
    match change {
        Alteration::AddConstraint(_) => true,
        Alteration::AlterColumn { change, .. } => {
            matches!(change, ColumnChange::SetType { .. } | ColumnChange::SetNotNull)
        }
        // A new column's own `REFERENCES` is checked only if the column has a default.
        Alteration::AddColumn { column, .. } => (column.constraints()).any(|it| {
            !matches!(it.kind, operation::ConstraintKind::ForeignKey { .. }) || column.default_value().is_some()
        }),
        _ => false,
    }
}

pub fn rewrite(request: &Request, facts: &Facts, alter: &Alter) -> Rewritten {
    let (Facts { before, after, .. }, all) = (facts, || alter.actions.iter().map(|it| &it.kind));
    if let [Clause { kind: Alteration::ValidateConstraint(name), .. }] = &alter.actions[..]
        && request.earlier_operations().any(|it| matches!(it, Operation::AlterTable(_) | Operation::Alter(_)))
    {
        return Ok(Some(vec![constraint::after_a_commit(after, name).into()]));
    }
    let was_rewritten = after.was_rewritten_since(before);
    if all().any(is_left_alone) || !(all().any(may_scan) || was_rewritten || request.is(Charge::Slow)) {
        return Ok(None);
    }
    let kept = |action: &str, is_repeatable| Piece::Kept { sql: format!("{} {action}", alter.head), is_repeatable };
    let mut changes =
        Changes { drops: alter.actions.iter().filter(|it| is_drop(&it.kind)).collect(), ..Changes::default() };
    for Clause { kind, text } in alter.actions.iter().filter(|it| !is_drop(&it.kind)) {
        let column = |name: &Name| after.column(&name.name).ok_or("its column is not in the catalog");
        match kind {
            Alteration::AlterColumn { column: name, change: ColumnChange::SetType { using, .. } } => {
                let old = before.column(&name.name).ok_or("it changes the type of a column that it adds")?;
                let using = using.as_ref().map(|it| it.text.as_str());
                changes.retyped.push((Conversion { old, new: column(name)?, using }, text));
            }
            Alteration::AlterColumn { column: name, change: ColumnChange::SetNotNull } => {
                changes.others.extend(before.is_known_not_null(column(name)?).then(|| kept(text, true)));
            }
            Alteration::AddConstraint(new) => match new.kind {
                operation::ConstraintKind::Exclusion => {
                    return Err("no exclusion constraint can be built online".into());
                }
                _ if new.is_not_valid => changes.others.push(kept(text, false)),
                operation::ConstraintKind::NotNull => changes.others.push(kept(text, false)),
                operation::ConstraintKind::Check(_) => changes.checks.push(new),
                _ => {}
            },
            Alteration::AddColumn { column, if_not_exists } => {
                add_column(request, facts, &alter.head, column, *if_not_exists, &mut changes)?;
            }
            Alteration::SetTablespace | Alteration::SetLogged(_) => {
                return Err("it moves the whole table, which no SQL does online; pg_repack can".into());
            }
            _ => changes.others.push(kept(text, false)),
        }
    }

    let mut later = std::mem::take(&mut changes.others);
    let is_newly_required = |column: &&Column| {
        column.details.is_required && before.column(&column.name).is_some_and(|old| !old.details.is_required)
    };
    let required = after.columns.iter().filter(is_newly_required).filter(|it| !before.is_known_not_null(it));
    later.extend(required.map(|column| constraint::not_null(request.settings, after, column).into()));
    later.extend(new_constraints(request, facts, &changes)?);

    let has_a_rewrite = |pieces: &[Piece]| pieces.iter().any(|piece| piece.rewrite().is_some());
    let is_added_again = |change: &Alteration| match change {
        Alteration::DropConstraint { name, cascades: false } => is_back(facts, &changes, &name.name),
        _ => false,
    };
    let mut pieces: Vec<_> =
        changes.drops.iter().filter(|it| !is_added_again(&it.kind)).map(|it| kept(&it.text, false)).collect();
    let has_own_drops = !pieces.is_empty();
    // With no rewrite of the table, a new type may still rebuild an index or check a constraint.
    let needs_a_copy = was_rewritten || (request.is(Charge::Slow) && !has_a_rewrite(&later));
    if needs_a_copy && !changes.retyped.is_empty() {
        let retyped: Vec<_> = changes.retyped.iter().map(|(retyped, _)| *retyped).collect();
        pieces.push(column_type::rewrite(request, facts, &retyped, has_own_drops)?.into());
    } else {
        pieces.extend(changes.retyped.iter().map(|(_, action)| kept(action, false)));
    }
    pieces.extend(later);
    Ok(has_a_rewrite(&pieces).then_some(pieces))
}

/// Its constraints are left out here, and come from the catalog with all others.
fn add_column<'a>(
    request: &Request,
    facts: &Facts,
    head: &str,
    definition: &'a ColumnDefinition,
    if_not_exists: bool,
    changes: &mut Changes<'a>,
) -> Result<(), String> {
    let name = &definition.name.name;
    let column = facts.after.column(name).ok_or("its new column is not in the catalog")?;
    let is_dropped_first = changes.drops.iter().filter_map(|it| dropped_column(&it.kind)).any(|it| it.name == *name);
    if facts.before.column(name).is_some() && !is_dropped_first {
        return Ok(());
    }
    changes.checks.extend(definition.constraints().filter(|it| matches!(it.kind, operation::ConstraintKind::Check(_))));
    let is_filled = column.details.expression.is_some() || column.details.identity.is_some();
    // A rewrite for any cause stores every default in the rows, so only the default's own text tells a constant then.
    let calls_a_function = column.details.expression.as_deref().is_none_or(|default| default.contains('('));
    if facts.after.was_rewritten_since(&facts.before)
        && is_filled
        && !column.details.has_stored_default
        && calls_a_function
    {
        if if_not_exists {
            return Err("batches would fill a column that is there already; leave out IF NOT EXISTS".into());
        }
        changes.others.push(new_column::rewrite(request, facts, column)?.into());
        return Ok(());
    }
    let own = definition.options.iter().filter(|it| !matches!(it.kind, ColumnOption::Constraint(_)));
    let own: String = own.map(|option| format!(" {}", option.text)).collect();
    let required = if column.details.is_required && !definition.has(&ColumnOption::NotNull) { " NOT NULL" } else { "" };
    let sql =
        format!("{head} ADD COLUMN IF NOT EXISTS {} {}{own}{required}", definition.name.text, definition.type_text);
    changes.others.push(Piece::Kept { sql, is_repeatable: true });
    Ok(())
}

/// A constraint that is dropped for a new type and added again as it was, as Prisma does with a primary key. It stays,
/// and the shadow gets it.
fn is_back(Facts { before, after, .. }: &Facts, changes: &Changes, name: &str) -> bool {
    let [old, new] =
        [before, after].map(|table| table.constraints.iter().find(|it| it.name == name && it.table == table.sql()));
    old.zip(new).is_some_and(|(old, new)| {
        let is_retyped = changes.retyped.iter().any(|(it, _)| new.columns.contains(&it.new.name));
        is_retyped
            && after.was_rewritten_since(before)
            && old.definition == new.definition
            && new.kind != ConstraintKind::Check
    })
}

fn new_constraints(request: &Request, facts: &Facts, changes: &Changes) -> Result<Vec<Piece>, String> {
    let Facts { before, after, .. } = facts;
    // A new type makes the server add the column's constraints again.
    let is_new = |new: &&OnTable<Constraint>| {
        let is_same = !changes.drops_constraint(&new.name) || is_back(facts, changes, &new.name);
        let is_old = |old: &OnTable<Constraint>| old.id == new.id || (old.name == new.name && is_same);
        new.table == after.sql() && new.is_valid && !before.constraints.iter().any(is_old)
    };
    let (mut checks, mut pieces) = (changes.checks.iter(), Vec::new());
    let key = |new: &OnTable<Constraint>| {
        let index =
            after.indexes.iter().find(|it| it.details.id == new.index).ok_or("its index is not in the catalog")?;
        refuse_deferrable(new)?;
        let is_name_taken = changes.drops_constraint(&new.name) || request.has_freed(&new.name);
        Ok::<_, String>(constraint::key(request.settings, new, index, is_name_taken))
    };
    for new in after.constraints.iter().filter(is_new) {
        let rewrite = match new.kind {
            ConstraintKind::Check => {
                constraint::check(new, checks.next().ok_or("it adds a check that its text does not show")?)
            }
            ConstraintKind::ForeignKey if after.details.is_partitioned => {
                for table in after.leaf_partitions() {
                    let own = OnTable { table: table.to_owned(), ..new.clone() };
                    pieces.push(constraint::not_valid(&own, &new.definition).into());
                }
                constraint::on_partitioned(new)
            }
            ConstraintKind::ForeignKey => constraint::not_valid(new, &new.definition),
            ConstraintKind::PrimaryKey | ConstraintKind::Unique if after.details.is_partitioned => {
                if !changes.drops.is_empty() || request.earlier_operations().any(drops_an_object) {
                    return Err(
                        "a partitioned table's key cannot be replaced online; drop the old one afterwards".into()
                    );
                }
                let is_its_part = |it: &&OnTable<Constraint>| {
                    after.leaf_partitions().any(|own| own == it.table) && it.definition == new.definition
                };
                let is_made_now = |it: &&OnTable<Constraint>| before.constraints.iter().all(|old| old.id != it.id);
                for own in after.constraints.iter().filter(is_its_part).filter(is_made_now) {
                    pieces.push(key(own)?.into());
                }
                constraint::on_partitioned(new)
            }
            ConstraintKind::PrimaryKey | ConstraintKind::Unique => key(new)?,
            ConstraintKind::Exclusion | ConstraintKind::NotNull | ConstraintKind::Other => continue,
        };
        pieces.push(rewrite.into());
    }
    Ok(pieces)
}
