//! Which keys the application may change. Batches walk a key in order, so a row whose key changes meanwhile is met
//! twice, or never.

/// A column that only identifies its row, and so is taken to stay as it is: one that the server fills from a counter or
/// with a UUID, or one that is named `id`. Any other key is natural.
pub fn is_surrogate(name: &str, is_filled_by_the_server: bool) -> bool {
    is_filled_by_the_server || name.eq_ignore_ascii_case("id")
}

/// Why a statement that is not idempotent gets no batches over this key.
pub fn why_not_over_a_natural_key(table: &str, key: &str) -> String {
    format!(
        "it is not idempotent, and the application may change the natural key of {table} ({key}) while the batches \
         run, so a row could be changed twice or never; fill a new column from the old one instead"
    )
}
