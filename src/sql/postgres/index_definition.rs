//! The text that `pg_get_indexdef` gives.

/// The definition from its `USING` on, if it has one, with other names for some columns.
pub fn definition_with(create_index: &str, renamed: &[(&str, &str)]) -> String {
    let tokens = super::tokens(create_index);
    let tokens = &tokens[tokens.iter().position(|it| it.is("using")).unwrap_or(0)..];
    let mut definition = String::new();
    for (at, token) in tokens.iter().enumerate() {
        let is_no_column = at < 2
            || tokens[at - 1].is_any(&[":", ".", "collate"])
            || tokens.get(at + 1).is_some_and(|next| next.is_any(&["(", "."]) && !next.follows_space);
        let new = renamed.iter().find(|(old, _)| !is_no_column && token.name() == Some(old));
        definition += if token.follows_space && at > 0 { " " } else { "" };
        definition += new.map_or(token.text, |(_, new)| new);
    }
    definition
}
