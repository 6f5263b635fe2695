//! What the migrations' text says of where to look closely. Everything else gets a few queries only.

use crate::engine::{Column, DefaultKind, ForeignKey, Relation, RelationKind, Routine, Schema};
use crate::sql::{Statement, Words};

pub struct Focus {
    /// None where the text is not known.
    words: Option<Words>,
    /// The objects that it names, and the views and routines that use one of those, by their bare names.
    affected: Vec<String>,
    /// The words of each statement that may narrow what a column takes.
    narrowing: Vec<Words>,
    /// Those of the statements that change an enum or a domain, and so every column of it.
    types: Words,
    runs_code: bool,
}

impl Focus {
    pub fn on(statements: &[&Statement], schema: &Schema) -> Self {
        let each = statements.iter().filter(|it| it.effect.may_change_schema()).map(|it| Words::of([*it]));
        let narrows = |words: &Words| {
            let makes_a_rule = words.have_any(&["check", "trigger", "raise", "signal", "references", "domain"]);
            makes_a_rule || (words.have("alter") && words.have_any(&["type", "modify", "change", "set not null"]))
        };
        let changes_a_type =
            |it: &&Statement| it.keywords.starts_with("ALTER TYPE") || it.keywords.starts_with("ALTER DOMAIN");
        let words = Words::of(statements.iter().copied());
        Self {
            affected: affected(&words, schema),
            words: Some(words),
            narrowing: each.filter(narrows).collect(),
            types: Words::of(statements.iter().copied().filter(changes_a_type)),
            runs_code: statements.iter().any(|statement| statement.runs_code()),
        }
    }

    pub fn everywhere() -> Self {
        Self { words: None, affected: Vec::new(), narrowing: Vec::new(), types: Words::default(), runs_code: true }
    }

    pub fn is_everywhere(&self) -> bool {
        self.words.is_none()
    }

    /// Whether the text itself has the name.
    pub fn names(&self, name: &str) -> bool {
        self.words.as_ref().is_some_and(|words| words.have(name))
    }

    fn has_any(&self, names: &[&str]) -> bool {
        self.words.as_ref().is_none_or(|words| words.have_any(names))
    }

    /// By its own name, that of a trigger, a constraint or an index of its, a column's type, or what its code uses.
    pub fn is_on(&self, relation: &Relation) -> bool {
        let indexes = relation.full_text_indexes.iter().map(|index| &index.name);
        let parts = relation.trigger_names().chain(&relation.constraints).chain(indexes);
        let mut names = [&relation.name.table].into_iter().chain(parts.filter(|name| *name != "PRIMARY"));
        names.any(|name| self.has_any(&[name]))
            || relation.columns.iter().any(|column| self.changes_type_of(column))
            || uses_any(&relation.code, &self.affected)
            || uses_any(&relation.depends_on, &self.affected)
            || relation.foreign_keys.iter().any(|key| self.may_remove_default_parent(relation, key))
    }

    fn may_remove_default_parent(&self, child: &Relation, key: &ForeignKey) -> bool {
        let has_default = |name: &String| child.column(name).is_some_and(|column| column.fill == DefaultKind::Default);
        self.affected.contains(&key.parent.table) && key.columns.iter().any(has_default)
    }

    pub fn is_on_routine(&self, routine: &Routine) -> bool {
        self.words.is_none() || self.affected.contains(&routine.name.table)
    }

    /// Whether it may change who can use an object that it does not name.
    pub fn may_change_rights(&self) -> bool {
        self.runs_code || self.has_any(&["grant", "revoke", "owned", "role", "search_path", "drop user", "rename user"])
    }

    /// Whether it may move the counter of a table that it does not name.
    pub fn may_move_counters(&self) -> bool {
        self.runs_code || self.has_any(&["setval", "sequence"])
    }

    /// Whether it may change or take away rows, which a unique key may then be built on.
    pub fn may_change_rows(&self) -> bool {
        self.runs_code
            || self.has_any(&["delete", "update set", "truncate", "merge", "insert", "replace into", "ignore"])
    }

    fn changes_type_of(&self, column: &Column) -> bool {
        self.types.have(column.type_name.rsplit('.').next().unwrap_or_default())
    }

    pub fn narrows(&self, relation: &Relation, column: &Column) -> bool {
        let is_about_it = |words: &Words| words.have(&relation.name.table) || words.have("new");
        self.changes_type_of(column)
            || self.narrowing.iter().any(|words| words.have(&column.name) && is_about_it(words))
    }
}

pub fn uses_any(code: &str, names: &[String]) -> bool {
    !code.is_empty() && !names.is_empty() && {
        let words = Words::in_text(code);
        names.iter().any(|name| words.have(name))
    }
}

/// Adds the names of those `users` whose code uses one of `names`, directly or through each other.
pub fn add_users<'a>(names: &mut Vec<String>, users: impl Iterator<Item = (&'a String, &'a str)>) {
    let mut users: Vec<_> = users.map(|(name, code)| (name, Words::in_text(code))).collect();
    let mut next = 0;
    while let Some(used) = names.get(next).cloned() {
        names.extend(users.extract_if(.., |(_, words)| words.have(&used)).map(|(name, _)| name.clone()));
        next += 1;
    }
}

fn affected(words: &Words, schema: &Schema) -> Vec<String> {
    let names = schema.relations.keys().chain(schema.routines.iter().map(|it| &it.name)).map(|name| &name.table);
    let mut affected: Vec<_> = names.filter(|name| words.have(name)).cloned().collect();
    let views = schema.relations.values().filter(|it| it.kind == RelationKind::View);
    let routines = schema.routines.iter().filter_map(|it| Some((&it.name.table, it.code.as_deref()?)));
    add_users(&mut affected, views.map(|it| (&it.name.table, it.code.as_str())).chain(routines));
    affected
}
