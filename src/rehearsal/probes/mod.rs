//! The queries that stand for the application: their connections, the steady traffic, and the search for locked rows.

pub mod background_queries;
pub mod locked_row_search;
pub mod pool;
