//! Names as users write them in a gate file.

use std::fmt;

/// Names tables, columns, keys or routines: with or without the schema, in any case, with `*` for any text. A table's
/// name also stands for all that is in the table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(pub String);

fn plain(name: &str) -> String {
    name.replace(['"', '`', ' '], "").to_lowercase()
}

impl Pattern {
    /// `object` begins with its schema, where it has one.
    pub fn matches(&self, object: &str) -> bool {
        let (pattern, object) = (plain(&self.0), plain(object));
        let fits = |name: &str| fits(&pattern, name);
        let fits_a_holder = |name: &str| name.match_indices(['.', '(']).any(|(at, _)| fits(&name[..at]));
        let within_schema = object.split_once('.').map(|(_, rest)| rest);
        // One word alone never names a schema, which may be called like a table.
        fits(&object)
            || (pattern.contains('.') && fits_a_holder(&object))
            || within_schema.is_some_and(|name| fits(name) || fits_a_holder(name))
    }
}

pub fn any_matches(patterns: &[Pattern], object: &str) -> bool {
    patterns.iter().any(|pattern| pattern.matches(object))
}

/// A table's own name goes before a pattern, and then the strictest counts.
pub fn own_budget<T: Copy + Ord>(budgets: &[(Pattern, T)], table: &impl fmt::Display) -> Option<T> {
    let own = budgets.iter().filter(|(pattern, _)| pattern.matches(&table.to_string()));
    own.map(|(pattern, budget)| (pattern.0.contains('*'), *budget)).min().map(|(_, budget)| budget)
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(head).and_then(|name| name.strip_suffix(tail));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |inner, piece| Some(inner.split_once(piece)?.1))).is_some()
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_names_an_object_or_what_holds_it() {
        let matches = |pattern: &str, object| Pattern(pattern.into()).matches(object);
        for pattern in [
            "customers.password",
            "Public.\"Customers\".password",
            "customers",
            "public.customers",
            "public.*",
            "cust*s.pass*",
        ] {
            assert!(matches(pattern, "public.customers.password"), "{pattern}");
        }
        for pattern in
            ["public", "password", "customer", "customers.pass", "other.customers", "customers.password.x", "c*x*s"]
        {
            assert!(!matches(pattern, "public.customers.password"), "{pattern}");
        }
        assert!(
            matches("pay", "public.pay(integer, text)") && matches("pay(integer,text)", "public.pay(integer, text)")
        );
        assert!(
            !matches("pay(integer)", "public.pay(integer, text)") && !matches("customers.password", "public.customers")
        );
    }
}
