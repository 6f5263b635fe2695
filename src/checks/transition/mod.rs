//! Finds what became of each table and column. A name that is still there counts first, since the application uses it.

#[cfg(test)]
pub mod fixture;

use crate::checks::requests::{Action, History, Request, Requests};
use crate::engine::{Column, Relation, RelationKind, Schema};
use crate::model::TableName;
use crate::sql::Dialect;

/// The schema on both sides of the migration, and what its SQL asks for.
#[derive(Clone, Copy)]
pub struct Transition<'a> {
    pub before: &'a Schema,
    pub after: &'a Schema,
    pub requests: &'a Requests,
    pub dialect: Dialect,
}

/// A table before the migration, and the one that has its place afterwards.
pub struct TablePair<'a> {
    pub before: &'a Relation,
    pub after: &'a Relation,
    /// It is another table under the old name.
    pub is_replaced: bool,
    /// The replaced table, where it still exists under another name.
    pub kept: Option<&'a Relation>,
    /// Without those that are gone.
    pub columns: Vec<ColumnPair<'a>>,
    /// What the SQL asks of either table.
    pub history: History<'a>,
}

pub struct ColumnPair<'a> {
    pub before: &'a Column,
    pub after: &'a Column,
    /// It is another column under the old name, in the same table.
    pub is_recreated: bool,
    /// Each name that either column has had, in lower case.
    pub names: Vec<String>,
}

impl<'a> Transition<'a> {
    /// Without the tables that are gone.
    pub fn pairs(self) -> Vec<TablePair<'a>> {
        let pairs = self.before.relations.values().filter(|it| has_local_rows(it)).filter_map(|it| self.pair(it));
        pairs.filter(|pair| has_local_rows(pair.after)).collect()
    }

    fn pair(self, before: &'a Relation) -> Option<TablePair<'a>> {
        let history = self.requests.history(&before.name);
        let (namesake, itself) = (self.after.relations.get(&before.name), self.follow(before, &history));
        let after = match (namesake, itself) {
            (Some(view), Some(renamed))
                if (view.is_table(), view.is_view()) != (before.is_table(), before.is_view())
                    && self.leads_to(view, renamed) =>
            {
                renamed
            }
            _ => namesake.or(itself)?,
        };
        let is_replaced = itself.is_none_or(|itself| itself.name != after.name);
        let columns = before.columns.iter().filter_map(|column| pair_column(column, before, after, &history));
        let columns = columns.map(|pair| ColumnPair { is_recreated: pair.is_recreated && !is_replaced, ..pair });
        let columns = columns.collect();
        Some(TablePair { before, after, is_replaced, kept: itself.filter(|_| is_replaced), columns, history })
    }

    /// A view under a table's old name may read a copy instead, and then its own rows are what must be compared.
    fn leads_to(self, view: &Relation, table: &Relation) -> bool {
        let (mut names, mut next) = (Vec::from_iter(&view.sources), 0);
        while let Some(name) = names.get(next).copied() {
            if *name == table.name {
                return true;
            }
            let inner = self.after.relations.get(name).into_iter().flat_map(|it| &it.sources);
            let unseen: Vec<_> = inner.filter(|inner| !names.contains(inner)).collect();
            names.extend(unseen);
            next += 1;
        }
        !view.is_view()
    }

    /// The same table, under whatever name it has now.
    fn follow(self, table: &Relation, history: &History) -> Option<&'a Relation> {
        let file = |table: &Relation| table.heaps.first().and_then(|heap| heap.file.clone());
        let identity = |table: &Relation| table.id.clone().or_else(|| file(table));
        let own = identity(table);
        let is_it = |other: &&Relation| own.is_some() && identity(other) == own;
        let namesake = self.after.relations.get(&table.name);
        let found = namesake.filter(is_it).or_else(|| self.after.relations.values().find(is_it));
        if found.is_some() || table.id.is_some() {
            return found;
        }
        // InnoDB's id changes with each rebuild, so the statements have to tell.
        let last = history.last_name.as_ref()?;
        let is_named = |other: &&Relation| last.matches(&other.name) && other.kind == table.kind;
        namesake.filter(is_named).or_else(|| self.after.relations.values().find(is_named))
    }

    /// The tables whose rows were in no table before.
    pub fn new_tables(self, pairs: &[TablePair]) -> Vec<&'a Relation> {
        let known = pairs.iter().flat_map(|pair| [Some(pair.after), pair.kept]).flatten();
        let known: std::collections::HashSet<&TableName> = known.map(|table| &table.name).collect();
        let old_heaps = || self.before.relations.values().flat_map(|table| &table.heaps);
        let was_partition = |table: &Relation| table.id.is_some() && old_heaps().any(|heap| heap.id == table.id);
        let tables = self.after.relations.values().filter(|table| table.is_table());
        tables.filter(|table| !known.contains(&table.name) && !was_partition(table)).collect()
    }
}

/// Not a sequence or a foreign table.
fn has_local_rows(relation: &Relation) -> bool {
    relation.is_table() || relation.is_view() || relation.kind == RelationKind::MaterializedView
}

fn pair_column<'a>(column: &'a Column, old: &Relation, new: &'a Relation, history: &History) -> Option<ColumnPair<'a>> {
    let (names, last_name) = history.column_names(&column.name);
    let named = |name: &str| new.position(name).map(|at| &new.columns[at]);
    let itself = match &column.id {
        Some(_) if old.id == new.id => new.columns.iter().find(|other| other.id == column.id),
        _ => last_name.and_then(|name| named(&name)),
    };
    let after = match (named(&column.name), itself) {
        // Two columns have exchanged their names.
        (Some(_), Some(itself)) if old.position(&itself.name).is_some() => itself,
        (namesake, itself) => namesake.or(itself)?,
    };
    let is_recreated = itself.is_none_or(|itself| itself.name != after.name);
    Some(ColumnPair { before: column, after, is_recreated, names })
}

impl<'a> TablePair<'a> {
    pub fn column(&self, old_name: &str) -> Option<&ColumnPair<'a>> {
        let column = &self.before.columns[self.before.position(old_name)?];
        self.columns.iter().find(|pair| pair.before.name == column.name)
    }

    /// The names that these columns have now, unless one is gone.
    pub fn new_names(&self, old_names: &[String]) -> Option<Vec<String>> {
        old_names.iter().map(|name| Some(self.column(name)?.after.name.clone())).collect()
    }

    /// Another table has taken its place, which is not its own new parent.
    pub fn is_swapped(&self) -> bool {
        let is_partition = self.before.id.is_some() && self.after.heaps.iter().any(|heap| heap.id == self.before.id);
        self.is_replaced && !is_partition
    }

    /// The statement that put the other table in its place.
    pub fn swap(&self) -> Option<&'a Request> {
        self.history.last(|action| matches!(action, Action::Rename(_) | Action::Drop | Action::Create))
    }

    /// The last statement that copied rows into the new table.
    pub fn copy(&self) -> Option<&'a Request> {
        self.history.last(|action| matches!(action, Action::Copy(_)))
    }

    /// The last statement that dropped, added or defined the column anew, or else the swap.
    pub fn redefinition(&self, column: &ColumnPair) -> Option<&'a Request> {
        let own = self.history.last(|action| match action {
            Action::DropColumn(name) => column.is_recreated && column.is_named(name),
            Action::Redefine { column: name, .. } => !column.is_recreated && column.is_named(name),
            Action::ConvertCharset => !column.is_recreated && column.before.collation != column.after.collation,
            _ => false,
        });
        let renamed = || self.history.last(|it| matches!(it, Action::RenameColumn(name, _) if column.is_named(name)));
        own.or_else(renamed).or_else(|| self.swap().filter(|_| self.is_replaced))
    }
}

impl ColumnPair<'_> {
    pub fn is_named(&self, name: &str) -> bool {
        self.names.iter().any(|own| own == name)
    }

    /// Its type is the same, or the same with more digits or characters, so no value can have been cut or rounded.
    pub fn has_room_for_every_value(&self) -> bool {
        let parts = |type_name: &str| -> Option<(String, u32, u32)> {
            let (base, rest) = type_name.split_once('(')?;
            let (sizes, suffix) = rest.split_once(')')?;
            let (length, scale) = sizes.split_once(',').unwrap_or((sizes, "0"));
            let (length, scale) = (length.trim().parse::<u32>().ok()?, scale.trim().parse().ok()?);
            Some((format!("{base}{suffix}"), length.checked_sub(scale)?, scale))
        };
        let is_wider = parts(&self.before.type_name)
            .zip(parts(&self.after.type_name))
            .is_some_and(|(old, new)| old.0 == new.0 && old.1 <= new.1 && old.2 <= new.2);
        self.has_same_type() || (is_wider && self.before.collation == self.after.collation)
    }

    pub fn has_same_type(&self) -> bool {
        self.before.type_name == self.after.type_name && self.before.collation == self.after.collation
    }
}

#[cfg(test)]
mod tests {
    use crate::checks::transition::fixture::*;

    /// Each pair as `old>new`, with the columns that are not simply the same; `!` marks another object in its place.
    fn pairs(change: &Change) -> String {
        let (pairs, mark) = (change.transition().pairs(), |is_another| if is_another { "!" } else { "" });
        let shown = pairs.iter().map(|pair| {
            let columns = pair.columns.iter().filter(|it| it.is_recreated || it.before.name != it.after.name);
            let columns = columns.map(|it| format!(" {}>{}{}", it.before.name, it.after.name, mark(it.is_recreated)));
            let kept = pair.kept.map(|kept| format!(" kept as {}", kept.name.table)).unwrap_or_default();
            let (old, new) = (&pair.before.name.table, &pair.after.name.table);
            format!("{old}>{new}{}{kept}{}", mark(pair.is_replaced), String::from_iter(columns))
        });
        let new = change.transition().new_tables(&pairs).into_iter().map(|it| format!("new {}", it.name.table));
        listed(shown.chain(new))
    }

    #[test]
    fn a_table_or_a_column_is_followed_through_renames_and_swaps() {
        let aside = "ALTER TABLE t RENAME TO old; CREATE VIEW t AS SELECT 1";
        let exchange = "ALTER TABLE t RENAME COLUMN a TO c; ALTER TABLE t RENAME COLUMN b TO a; \
            ALTER TABLE t RENAME COLUMN c TO b";
        let cases = [
            ("ALTER TABLE t ADD c int; CREATE TABLE u (a int)", "t#1: a, b, c; u#2: a", "t>t; new u"),
            ("DROP TABLE t", "", ""),
            ("ALTER TABLE t RENAME TO u", "u#1: a, b", "t>u"),
            ("DROP TABLE t; CREATE TABLE t (a int, b int)", "t#2: a, b", "t>t!"),
            ("ALTER TABLE t RENAME TO old; ALTER TABLE u RENAME TO t", "old#1: a, b; t#2: a, b", "t>t! kept as old"),
            (aside, "old#1: a, b; t#2: a, b, view old", "t>old"),
            (aside, "old#1: a, b; t#2: a, b, view copy; copy#3: a, b", "t>t! kept as old; new copy"),
            ("ALTER TABLE t RENAME COLUMN b TO c", "t#1: a, c", "t>t b>c"),
            ("ALTER TABLE t DROP b, ADD b int", "t#1: a, b#3", "t>t b>b!"),
            ("ALTER TABLE t DROP b, ADD c int", "t#1: a, c#3", "t>t"),
            (exchange, "t#1: b, a", "t>t a>b b>a"),
        ];
        for flavour in BOTH {
            agree(
                &cases.map(|(sql, after, expected)| {
                    (sql, pairs(&Change::new(flavour, "t#1: a, b", sql, after)), expected)
                }),
            );
        }
    }

    #[test]
    fn only_more_digits_or_characters_are_room_for_every_value() {
        let has_room = |from: &str, to: &str| {
            let [before, after] = [from, to].map(|it| super::Column { type_name: it.into(), ..Default::default() });
            super::ColumnPair { before: &before, after: &after, is_recreated: false, names: Vec::new() }
                .has_room_for_every_value()
        };
        assert!(has_room("numeric(10,2)", "numeric(14,4)") && has_room("varchar(5)", "varchar(9)"));
        assert!(!has_room("numeric(10,2)", "numeric(14,1)") && !has_room("numeric(10,2)", "numeric(10,4)"));
        assert!(!has_room("decimal(5,2)", "decimal(9,2) unsigned") && !has_room("numeric", "numeric(20,9)"));
    }

    #[test]
    fn a_table_that_innodb_rebuilt_is_still_the_same() {
        let rebuilt = |sql, after| pairs(&Change::new(Mysql, "t#1: a", sql, after));
        assert_eq!(rebuilt("ALTER TABLE t FORCE", "t#2: a"), "t>t");
        assert_eq!(rebuilt("ALTER TABLE t CHANGE a b bigint, RENAME u", "u#2: b"), "t>u a>b");
    }
}
