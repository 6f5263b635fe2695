//! Small tools that know nothing of databases: text, durations, secrets, processes and private folders.

pub mod cleanup_process;
pub mod duration;
pub mod error;
pub mod private_folder;
pub mod row_count;
pub mod secret;
#[cfg(test)]
pub mod seeded;
pub mod signals;
pub mod temporary_folder;
pub mod text;
