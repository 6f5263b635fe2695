//! Rows, values and objects that must not be lost.

mod assertions;
mod changes;
mod swaps;
