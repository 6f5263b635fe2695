//! A column's value on its way from the table to the shadow.

use crate::engine::Column;

const INTEGERS: &[&str] = &["tinyint", "smallint", "mediumint", "int", "bigint"];

#[derive(Clone, Copy)]
pub struct Conversion<'a> {
    pub old: &'a Column,
    pub new: &'a Column,
}

fn kind(column: &Column) -> &str {
    &column.details.type_id
}

/// The length or precision, with its brackets.
fn size(column: &Column) -> &str {
    let rest = column.type_name.get(kind(column).len()..).unwrap_or_default();
    rest.split_inclusive(')').next().filter(|size| size.starts_with('(')).unwrap_or_default()
}

/// Whether `own`, which names the column, has the value that an expression would give it.
pub fn holds(column: &Column, own: &str, expression: &str) -> String {
    Conversion { old: &Column { collation: column.collation.clone(), ..Column::default() }, new: column }
        .is_same(own, expression)
}

impl Conversion<'_> {
    pub fn depends_on_the_time_zone(self) -> bool {
        (kind(self.old) == "timestamp") != (kind(self.new) == "timestamp")
    }

    /// What a trigger writes. It runs in the application's session, whose time zone it must not change, since an error
    /// would leave that changed. `CONVERT_TZ` makes NULL of a zero date.
    pub fn in_time_zone(self, value: &str, zone: &str) -> String {
        match kind(self.old) {
            _ if !self.depends_on_the_time_zone() => value.to_owned(),
            "timestamp" => format!("COALESCE(CONVERT_TZ({value}, @@time_zone, {zone}), {value})"),
            _ => format!("COALESCE(CONVERT_TZ({value}, {zone}, @@time_zone), {value})"),
        }
    }

    /// The old value as the new column holds it, and as its index can look it up.
    pub fn cast(self, value: &str) -> String {
        let Self { old, new } = self;
        let (size, is_integer) = (size(new), INTEGERS.contains(&kind(new)));
        if old.details.type_sql == new.details.type_sql || (new.collation.is_some() && old.collation == new.collation) {
            return value.to_owned();
        } else if let Some(collation) = &new.collation {
            return format!("CONVERT({value} USING {}) COLLATE {collation}", new.details.character_set);
        }
        match kind(new) {
            _ if is_integer && INTEGERS.contains(&kind(old)) => value.to_owned(),
            _ if is_integer && matches!(kind(old), "float" | "double") => format!("ROUND({value})"),
            _ if is_integer => format!("CAST({value} AS DECIMAL(30))"),
            "decimal" | "binary" | "date" | "time" | "datetime" | "json" => {
                format!("CAST({value} AS {}{size})", kind(new).to_uppercase())
            }
            "timestamp" => format!("CAST({value} AS DATETIME{size})"),
            "float" if size.is_empty() => format!("CAST({value} AS FLOAT)"),
            kind if kind.ends_with("blob") || kind == "varbinary" => format!("CAST({value} AS BINARY)"),
            _ => value.to_owned(),
        }
    }

    /// Whether the copy holds the source's value. Under a collation, different texts may be equal.
    pub fn is_same(self, copy: &str, source: &str) -> String {
        let Self { old, new } = self;
        let bytes = |text: &str| format!("CAST(CONVERT({text} USING utf8mb4) AS BINARY)");
        let is_changed = old.details.type_sql != new.details.type_sql;
        match kind(new) {
            "timestamp" if !is_changed => format!("UNIX_TIMESTAMP({copy}) <=> UNIX_TIMESTAMP({source})"),
            "enum" | "set" if is_changed && old.collation.is_none() => format!("{copy} + 0 <=> {source}"),
            "enum" | "set" if is_changed => format!("{copy} <=> {}", self.cast(source)),
            _ if new.collation.is_none() => format!("{copy} <=> {}", self.cast(source)),
            _ if !is_changed => format!("CAST({copy} AS BINARY) <=> CAST({source} AS BINARY)"),
            kind => {
                let source = if old.collation.is_some() { source.to_owned() } else { self.cast(source) };
                let source = if kind == "char" { format!("RTRIM({source})") } else { source };
                format!("{} <=> {}", bytes(copy), bytes(&source))
            }
        }
    }
}
