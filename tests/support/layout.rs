//! Writes migrations as each tool keeps them.

use super::Project;

pub const TOOLS: [&str; 9] =
    ["flyway", "golang-migrate", "goose", "dbmate", "sqlx", "diesel", "prisma", "drizzle", "drizzle-1"];

impl Project {
    /// Migration `n` is `scripts[n - 1]`, with a statement on each line. Each has a down part that must never run.
    pub fn laid_out_for(mut self, tool: &str, scripts: &[&str]) -> Self {
        let down = "DROP TABLE absent;\n";
        let mut journal = Vec::new();
        for (n, sql) in (1..).zip(scripts) {
            let (time, sql) = (format!("2026010100000{n}"), format!("{sql}\n"));
            let files = match tool {
                "flyway" => vec![(format!("V1_{n}__a_step.sql"), sql), (format!("U1_{n}__a_step.sql"), down.into())],
                "golang-migrate" | "sqlx" => {
                    vec![(format!("{n}_a_step.up.sql"), sql), (format!("{n}_a_step.down.sql"), down.into())]
                }
                "goose" => {
                    vec![(format!("0000{n}_a_step.sql"), format!("-- +goose Up\n{sql}\n-- +goose Down\n{down}"))]
                }
                "dbmate" => {
                    vec![(format!("{time}_a_step.sql"), format!("-- migrate:up\n{sql}\n-- migrate:down\n{down}"))]
                }
                "diesel" => vec![
                    (format!("2026-01-01-00000{n}_a_step/up.sql"), sql),
                    (format!("2026-01-01-00000{n}_a_step/down.sql"), down.into()),
                ],
                "prisma" => {
                    vec![(format!("{time}_a_step/migration.sql"), sql), ("migration_lock.toml".into(), String::new())]
                }
                "drizzle-1" => vec![
                    (format!("{time}_a_step/migration.sql"), sql),
                    (format!("{time}_a_step/snapshot.json"), "{}".into()),
                ],
                "drizzle" => {
                    let when = 1_767_225_600_000_u64 + n * 1000;
                    journal.push(serde_json::json!({ "tag": format!("000{n}_a_step"), "when": when }));
                    let journal = serde_json::json!({ "entries": journal }).to_string();
                    vec![
                        (format!("000{n}_a_step.sql"), sql.replace(";\n", ";--> statement-breakpoint\n")),
                        ("meta/_journal.json".into(), journal),
                    ]
                }
                "supabase" => vec![(format!("{time}_a_step.sql"), sql)],
                "atlas" => vec![(format!("{time}_a_step.sql"), sql), ("atlas.sum".into(), String::new())],
                "hasura" => vec![
                    (format!("176722560000{n}_a_step/up.sql"), sql),
                    (format!("176722560000{n}_a_step/down.sql"), down.into()),
                ],
                "sql-migrate" => {
                    vec![(format!("{n}-a-step.sql"), format!("-- +migrate Up\n{sql}\n-- +migrate Down\n{down}"))]
                }
                "tern" => {
                    vec![(format!("00{n}_a_step.sql"), format!("{sql}---- create above / drop below ----\n{down}"))]
                }
                "node-pg-migrate" => vec![(
                    format!("176722560000{n}_a-step.sql"),
                    format!("-- Up Migration\n{sql}\n-- Down Migration\n{down}"),
                )],
                "refinery" => vec![(format!("V{n}__a_step.sql"), sql)],
                _ => panic!("unknown tool {tool}"),
            };
            for (name, content) in files {
                self = self.migration(&name, content);
            }
        }
        self
    }
}
