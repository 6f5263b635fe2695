//! The down migrations of a fix that takes several. The author's stays with the first step, and undoes all of them.

use crate::fix::rewrite::comment;

pub struct Downs<'a> {
    /// The name of the first step.
    pub first: &'a str,
    pub count: usize,
    /// After only some of the steps, the author's down would convert rows back that were never converted. So the last
    /// step's down leaves an empty table, without which the others fail.
    pub needs_all_steps: bool,
}

impl Downs<'_> {
    fn marker(&self) -> String {
        format!("all_steps_were_applied_{:08x}", crc32fast::hash(self.first.as_bytes()))
    }

    /// For any step but the first, counted from 0.
    pub fn of_step(&self, at: usize) -> String {
        let (first, count, marker) = (self.first, self.count, self.marker());
        let words = format!("The down migration of {first} undoes all {count} steps; roll them back together.");
        match self.needs_all_steps {
            false => comment(&words) + "SELECT 1;\n",
            true if at + 1 == count => {
                format!("{}CREATE TABLE IF NOT EXISTS {marker} (id int PRIMARY KEY);\n", comment(&words))
            }
            true => format!("{}SELECT id FROM {marker};\n", comment(&format!("{words} {ONLY_ALL}"))),
        }
    }

    /// A first line that speaks to the tool stays first.
    pub fn of_first_step(&self, authors: &str) -> String {
        if !self.needs_all_steps || self.count == 1 {
            return authors.to_owned();
        }
        let line_end = if authors.contains("\r\n") { "\r\n" } else { "\n" };
        let guard = format!("{}DROP TABLE {};\n", comment(ONLY_ALL), self.marker()).replace('\n', line_end);
        let (mark, text) = authors.split_at(if authors.starts_with('\u{feff}') { '\u{feff}'.len_utf8() } else { 0 });
        let (head, rest) = text.split_at(text.find('\n').filter(|_| text.starts_with("--")).map_or(0, |end| end + 1));
        format!("{mark}{head}{guard}{rest}")
    }
}

const ONLY_ALL: &str = "This fails unless every step was applied. Finish a fix that has stopped half way, or abandon it as its \
                        comment says.";
