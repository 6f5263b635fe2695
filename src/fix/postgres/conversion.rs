//! What a new type does to a column's values: whether each fits, and whether two may become one.

use super::quoting::DIALECT;
use crate::engine::Column;
use crate::fix::rewrite::derived_sql;

#[derive(Clone, Copy)]
pub struct Conversion<'a> {
    pub old: &'a Column,
    pub new: &'a Column,
    pub using: Option<&'a str>,
}

impl Conversion<'_> {
    pub fn shadow(&self) -> String {
        derived_sql(DIALECT, &self.new.name, "shadow")
    }

    /// Of a row of the table.
    pub fn value(&self) -> &str {
        self.using.unwrap_or(&self.old.details.sql)
    }

    /// The condition that a row's shadow is not what the original would store. Not every type has an `=`.
    pub fn differs(&self) -> String {
        let value = self.using.map_or(self.old.details.sql.clone(), |using| format!("({using})"));
        format!("{}::text IS DISTINCT FROM {value}::{}::text", self.shadow(), self.new.type_name)
    }

    /// It has no `USING`, or one that only casts the column to the new type.
    pub fn is_a_cast(&self) -> bool {
        let Some(using) = self.using else { return true };
        let Some((column, target)) = using.split_once("::") else { return false };
        let column = if column.starts_with('"') { column.trim().to_owned() } else { column.trim().to_lowercase() };
        let spelled: String = target.to_lowercase().split_whitespace().collect();
        let spelled = match spelled.replace("decimal", "numeric").as_str() {
            "int" | "int4" => "integer".to_owned(),
            "int8" => "bigint".to_owned(),
            "timestamptz" => "timestampwithtimezone".to_owned(),
            other => other.to_owned(),
        };
        (column == self.old.details.sql || column == DIALECT.name(&self.old.name))
            && spelled == self.new.type_name.replace(' ', "")
    }

    /// Every old value has a new one, and no two have the same.
    pub fn is_lossless(&self) -> bool {
        self.is_a_cast() && widens(&self.old.type_name, &self.new.type_name)
    }

    /// No session's time zone, date style or search path changes the result.
    pub fn is_the_same_in_any_session(&self) -> bool {
        self.is_lossless() && digits(&self.old.type_name).is_some()
    }

    /// A unique index on the shadow refuses only what one on the old column does. Two spellings of one UUID are taken
    /// not to occur.
    pub fn keeps_values_apart(&self) -> bool {
        self.is_lossless() || (self.is_a_cast() && self.new.type_name == "uuid")
    }

    pub fn stays_required(&self) -> bool {
        self.old.details.is_required && self.new.details.is_required
    }
}

fn widens(old: &str, new: &str) -> bool {
    if let Some((old_digits, new_digits)) = digits(old).zip(digits(new)) {
        // An integer type does not take every number with as many digits as its largest.
        let takes_any = new.starts_with("numeric") || !old.starts_with("numeric");
        return takes_any && old_digits.0 <= new_digits.0 && old_digits.1 <= new_digits.1;
    }
    let is_time = |name: &str| name.starts_with("timestamp ");
    let is_zoned = |name: &str| name.replace("without time zone", "with time zone") == new;
    old == new
        || (new == "text" && (digits(old).is_some() || old == "uuid" || old.starts_with("character varying")))
        || (new == "double precision" && ["smallint", "integer", "real"].contains(&old))
        || (old == "date" && new.starts_with("timestamp"))
        || (old.starts_with("timestamp") && (is_zoned(old) || (is_time(new) && new.ends_with("with time zone"))))
}

/// Before the point and after it, for an exact number.
fn digits(name: &str) -> Option<(i32, i32)> {
    match name {
        "smallint" => Some((5, 0)),
        "integer" => Some((10, 0)),
        "bigint" => Some((19, 0)),
        "numeric" => Some((i32::MAX, i32::MAX)),
        _ => {
            let (precision, scale) = name.strip_prefix("numeric(")?.strip_suffix(')')?.split_once(',')?;
            let (precision, scale): (i32, i32) = (precision.parse().ok()?, scale.parse().ok()?);
            Some((precision - scale, scale))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::widens;

    #[test]
    fn only_a_type_that_holds_every_value_is_wider() {
        for (old, new, expected) in [
            ("integer", "bigint", true),
            ("bigint", "integer", false),
            ("integer", "numeric(12,2)", true),
            ("integer", "numeric(11,2)", false),
            ("numeric(10,0)", "integer", false),
            ("numeric(10,2)", "numeric(12,4)", true),
            ("numeric(10,2)", "numeric(12,1)", false),
            ("numeric", "numeric(30,10)", false),
            ("bigint", "double precision", false),
            ("date", "timestamp with time zone", true),
            ("timestamp(3) without time zone", "timestamp(3) with time zone", true),
            ("timestamp without time zone", "timestamp(3) with time zone", false),
            ("text", "jsonb", false),
            ("text", "character varying(20)", false),
            ("integer[]", "bigint[]", false),
        ] {
            assert_eq!(widens(old, new), expected, "{old} to {new}");
        }
    }
}
