//! A database without its values: `capture` measures a clone for a twin file, and `fill` has a server generate the rows
//! that such a file describes. The file itself is read and written in `snapshot::twin`.

pub mod capture;
pub mod expression;
pub mod fill;
mod session;
pub mod table;
mod value_type;
