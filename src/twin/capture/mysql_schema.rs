//! The schema of MySQL or MariaDB for a twin, from `SHOW CREATE`, less all that may hold a value or lead to another
//! server. Secondary indexes and foreign keys are taken out of the tables, to be built after the rows.

use std::collections::HashSet;

use anyhow::{Context, Result};

use super::Sections;
use super::secrets::without_secrets;
use crate::engine::{Client, Relation, RelationKind, Schema, TextRows};
use crate::model::{Events, Flavour};
use crate::snapshot::twin::Section;
use crate::sql::mysql::{literal, quote, show_create, tokens};

/// Writes this database, and those that its definitions name. Gives them all.
pub async fn write(
    session: &mut dyn Client,
    schema: &Schema,
    database: &str,
    out: &mut Sections,
    events: &Events,
) -> Result<Vec<String>> {
    let all = r"SELECT schema_name FROM information_schema.schemata
                WHERE schema_name NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema') ORDER BY 1";
    let all = session.text_rows::<1>(all).await?.concat();
    let mut writer = Writer { session, schema, out, objects: HashSet::new(), views: Vec::new(), triggers: Vec::new() };
    let (mut databases, mut done) = (vec![database.to_owned()], 0);
    while let Some(name) = databases.get(done).cloned() {
        writer.database(&name).await.with_context(|| format!("cannot read the schema of {name}"))?;
        let texts = writer.out.0.values().map(|script| &script.text);
        let texts: Vec<_> = texts.chain(writer.views.iter().map(|(_, sql)| sql)).chain(&writer.triggers).collect();
        let is_named = |other: &&String| {
            let spellings = [format!("{}.", quote(other)), format!(" {other}.")];
            !databases.contains(other) && texts.iter().any(|text| spellings.iter().any(|it| text.contains(it)))
        };
        let named: Vec<_> = all.iter().filter(is_named).cloned().collect();
        databases.extend(named);
        done += 1;
    }
    writer.views_and_triggers();
    if let Err(error) = writer.accounts().await {
        events.note(format!("the twin has no accounts or grants, since they cannot be read: {error:#}"));
    }
    writer.session.run(&format!("USE {}", quote(database))).await??;
    Ok(databases)
}

struct Writer<'a> {
    session: &'a mut dyn Client,
    schema: &'a Schema,
    out: &'a mut Sections,
    /// Each as a grant names it, in lower case.
    objects: HashSet<String>,
    /// Each with its `CREATE VIEW`.
    views: Vec<(&'a Relation, String)>,
    triggers: Vec<String>,
}

impl Writer<'_> {
    /// The columns of `SHOW CREATE`.
    async fn show<const N: usize>(&mut self, kind: &str, name: &str) -> Result<[String; N]> {
        let shown = self.session.text_row(&format!("SHOW CREATE {kind} {}", quote(name))).await;
        shown.with_context(|| format!("cannot read {name}"))
    }

    async fn database(&mut self, database: &str) -> Result<()> {
        let (dialect, own, enter) = (self.session.dialect(), literal(database), format!("USE {}", quote(database)));
        self.session.run(&enter).await??;
        let collation =
            format!("SELECT default_collation_name FROM information_schema.schemata WHERE schema_name = {own}");
        let [collation] = self.session.text_row(&collation).await?;
        self.out.add(Section::Database, &format!("CREATE DATABASE {} COLLATE {collation}", quote(database)));
        self.out.add(Section::Schema, &enter);
        self.out.add(Section::AfterRows, &enter);

        let mut relations: Vec<_> = self.schema.relations.values().filter(|it| it.name.schema == database).collect();
        relations.sort_by_key(|it| it.kind != RelationKind::Sequence);
        for relation in relations {
            let (name, qualified) = (&relation.name.table, &relation.details.sql);
            self.objects.insert(qualified.to_lowercase());
            if relation.kind == RelationKind::View {
                let [_, sql] = self.show("VIEW", name).await?;
                self.views.push((relation, without_secrets(dialect, &sql)));
            } else if relation.kind == RelationKind::Sequence {
                let [_, sql] = self.show("SEQUENCE", name).await?;
                self.out.add(Section::Schema, &without_start(&without_secrets(dialect, &sql)));
            } else {
                let (table, later) = split_table(&without_secrets(dialect, &relation.details.definition));
                self.out.add(Section::Schema, &table);
                for additions in later {
                    self.out.add(Section::Indexes, &format!("ALTER TABLE {qualified}\n  {}", additions.join(",\n  ")));
                }
            }
        }

        let code = format!(
            r"SELECT routine_type, routine_name, 0 FROM information_schema.routines WHERE routine_schema = {own}
              UNION ALL SELECT 'EVENT', event_name, 0 FROM information_schema.events WHERE event_schema = {own}
              UNION ALL SELECT 'TRIGGER', trigger_name, action_order FROM information_schema.triggers
              WHERE trigger_schema = {own} ORDER BY 1, 3, 2"
        );
        for [kind, name] in self.session.text_rows(&code).await? {
            let [_, mode, shown @ ..] = self.show::<6>(&kind, &name).await?;
            // An event's time zone comes before its definition.
            let at = usize::from(kind == "EVENT");
            let (sql, collation) = (&shown[at], &shown[at + 2]);
            anyhow::ensure!(!sql.is_empty(), "this user may not read the definition of {name}");
            let delimiter = (2..).map(|count| ";".repeat(count)).find(|it| !sql.contains(it)).unwrap_or_default();
            let script = format!(
                "SET sql_mode = {};\nSET collation_connection = {collation};\n\
                 DELIMITER {delimiter}\n{}\n{delimiter}\nDELIMITER ;\n",
                literal(&mode),
                without_secrets(dialect, sql)
            );
            self.objects.insert(format!("{}.{}", quote(database), quote(&name)).to_lowercase());
            match kind.as_str() {
                "TRIGGER" => self.triggers.push(format!("{enter};\n{script}")),
                _ => self.out.add_line(Section::AfterRows, &script),
            }
        }
        Ok(())
    }

    /// A view can only be created after the views and the functions that it reads.
    fn views_and_triggers(&mut self) {
        self.out.add(Section::AfterRows, "SET NAMES utf8mb4");
        self.out.add(Section::AfterRows, "SET sql_mode = ''");
        while !self.views.is_empty() {
            let waits = |view: &Relation| {
                self.views.iter().any(|(it, _)| it.name != view.name && view.sources.contains(&it.name))
            };
            let ready = self.views.iter().position(|(view, _)| !waits(view));
            let (view, sql) = self.views.remove(ready.unwrap_or(0));
            self.out.add(Section::AfterRows, &format!("USE {};\n{sql}", quote(&view.name.schema)));
        }
        self.triggers.iter().for_each(|script| self.out.add_line(Section::AfterRows, script));
    }

    /// The server's own accounts, and the gate's, exist in every clone.
    async fn accounts(&mut self) -> Result<()> {
        let is_mariadb = self.session.dialect().0 == Flavour::Mariadb;
        let sql = r"
            SELECT user, host FROM mysql.user
            WHERE user NOT IN ('', 'PUBLIC') AND user NOT LIKE 'migration\_gate%' AND user NOT LIKE 'mysql.%'
              AND NOT (user IN ('root', 'mysql', 'mariadb.sys') AND host IN ('localhost', '127.0.0.1', '::1', @@hostname))
            ORDER BY 1, 2";
        let mut grants = Vec::new();
        for [user, host] in self.session.text_rows(sql).await? {
            // MariaDB's roles have no host.
            let is_role = is_mariadb && host.is_empty();
            let account = if is_role { quote(&user) } else { format!("{}@{}", quote(&user), quote(&host)) };
            let create = if is_role {
                format!("ROLE IF NOT EXISTS {account}")
            } else {
                format!("USER IF NOT EXISTS {account} ACCOUNT LOCK")
            };
            self.out.add(Section::Roles, &format!("CREATE {create}"));
            let shown = self.session.text_rows::<1>(&format!("SHOW GRANTS FOR {account}")).await?.concat();
            // MySQL spells ALL out, in privileges that another version does not know.
            if shown.iter().any(|grant| grant.contains(" SHUTDOWN,") && grant.contains(" CREATE TABLESPACE")) {
                grants.push(format!("GRANT ALL ON *.* TO {account}"));
            } else {
                grants.extend(shown.iter().filter_map(|grant| clean_grant(grant, &self.objects)));
            }
        }
        self.out.add(Section::AfterRows, "SET sql_mode = ''");
        grants.iter().for_each(|grant| self.out.add(Section::AfterRows, grant));
        Ok(())
    }
}

/// Without the password that MariaDB prints in it. A grant outlives its table, but cannot be made without it.
fn clean_grant(grant: &str, objects: &HashSet<String>) -> Option<String> {
    let tokens = tokens(grant);
    let is_gone = tokens.windows(4).any(|four| {
        let name = || format!("{}.{}", four[0].text, four[2].text).to_lowercase();
        four[1].is(".") && !four[2].is("*") && four[3].is_any(&["to", "from"]) && !objects.contains(&name())
    });
    if is_gone || tokens.starts_with(&["grant", "proxy"]) {
        return None;
    }
    let Some(login) = tokens.iter().find(|token| token.is_any(&["identified", "require"])) else {
        return Some(grant.into());
    };
    let option = if tokens.contains(&["with", "grant", "option"]) { " WITH GRANT OPTION" } else { "" };
    Some(format!("{}{option}", grant[..login.span_in(grant).start].trim_end()))
}

/// A sequence that replaced a counter often starts at what was then the greatest key.
fn without_start(sql: &str) -> String {
    match tokens(sql).windows(4).find(|four| four[0].is("start") && four[3].is("minvalue")) {
        Some(four) => format!("{}{}", &sql[..four[0].span_in(sql).start], &sql[four[3].span_in(sql).start..]),
        None => sql.into(),
    }
}

/// The table, and the `ADD` clauses of each statement that completes it. The server writes one definition on a line.
fn split_table(sql: &str) -> (String, Vec<Vec<String>>) {
    let all: Vec<_> = show_create::lines(sql).collect();
    let end = all.iter().position(|line| line.starts_with(')')).unwrap_or(all.len());
    let ([head, body @ ..], options @ [tail, ..]) = all.split_at(end) else { return (sql.into(), Vec::new()) };
    let lines: Vec<_> = body.iter().map(|line| line.trim().trim_end_matches(',')).collect();
    let is_counter = |line: &&&str| line.starts_with('`') && tokens(line).contains(&["auto_increment"]);
    let counter =
        lines.iter().find(is_counter).and_then(|line| tokens(line).first().map(|name| format!("({}", name.text)));
    let has_primary_key = lines.iter().any(|line| line.starts_with("PRIMARY KEY"));
    // Others may not add an index in place, or hold no rows of their own.
    let is_innodb = tail.starts_with(") ENGINE=InnoDB") && !tail.contains("SYSTEM VERSIONING");
    let (mut stays, mut indexes, mut alone, mut foreign_keys) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for line in lines {
        let addition = format!("ADD {line}");
        match line.split(' ').next().unwrap_or_default() {
            "CONSTRAINT" if tokens(line).get(2).is_some_and(|token| token.is("foreign")) => foreign_keys.push(addition),
            // AUTO_INCREMENT needs its index, and without a primary key InnoDB keeps the rows in a unique one.
            _ if !is_innodb || counter.as_ref().is_some_and(|start| line.contains(start)) => stays.push(line),
            "UNIQUE" if !has_primary_key => stays.push(line),
            "UNIQUE" | "KEY" => indexes.push(addition),
            "FULLTEXT" | "SPATIAL" => alone.push(vec![addition]),
            _ => stays.push(line),
        }
    }
    let later = [indexes].into_iter().chain(alone).chain(foreign_keys.into_iter().map(|key| vec![key]));
    let options: Vec<_> = options.iter().copied().map(clean_options).collect();
    (format!("{head}\n  {}\n{}", stays.join(",\n  "), options.join("\n")), later.filter(|it| !it.is_empty()).collect())
}

/// Drops the counter, which is the greatest key plus one, and every option that may lead to a file or a server. MariaDB
/// shows those of an engine that it lacks in a comment, and Spider reads its own from the table's.
fn clean_options(line: &str) -> String {
    let mut line = line.to_owned();
    while let Some((start, end)) = line.find("/* `").zip(line.rfind("*/")).filter(|(start, end)| start < end) {
        line.replace_range(start..end + 2, "");
    }
    let (tokens, mut clean) = (tokens(&line), line.clone());
    for at in (0..tokens.len().saturating_sub(2)).rev().filter(|at| tokens[at + 1].is("=")) {
        let (name, value) = (tokens[at].name().unwrap_or_default().to_lowercase(), tokens[at + 2].text);
        let is_dropped = match name.as_str() {
            "auto_increment" => true,
            "comment" => ["wrapper ", "srv ", "host ", "password "].iter().any(|it| value.contains(&format!("{it}\""))),
            "compression" | "page_compressed" | "page_compression_level" => false,
            _ => value.starts_with('\''),
        };
        if is_dropped {
            let first = if name == "directory" { at.saturating_sub(1) } else { at };
            let start = line[..tokens[first].span_in(&line).start].trim_end().len();
            clean.replace_range(start..tokens[at + 2].span_in(&line).end, "");
        }
    }
    clean
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_loses_its_counter_its_connection_and_its_secondary_indexes() {
        let (table, later) = split_table(
            "CREATE TABLE `t` (\n  `id` int AUTO_INCREMENT,\n  `a` int,\n  PRIMARY KEY (`a`),\n  KEY `i` (`id`),\n  \
             KEY `k` (`a`,`id`)\n) ENGINE=InnoDB AUTO_INCREMENT=4711 COMMENT='x' CONNECTION='mysql://db/t' \
             DATA DIRECTORY='/d' /* `OPTION_LIST`='host=db' */",
        );
        let expected = "CREATE TABLE `t` (\n  `id` int AUTO_INCREMENT,\n  `a` int,\n  PRIMARY KEY (`a`),\n  \
            KEY `i` (`id`)\n) ENGINE=InnoDB COMMENT='x' ";
        assert_eq!((table.as_str(), later.concat()), (expected, vec!["ADD KEY `k` (`a`,`id`)".to_owned()]));
    }

    #[test]
    fn a_grant_loses_its_password() {
        let clean = |grant| clean_grant(grant, &HashSet::from(["`d`.`t`".to_owned()]));
        let grant = "GRANT USAGE ON *.* TO `a`@`%` IDENTIFIED BY PASSWORD '*1A' WITH GRANT OPTION";
        assert_eq!(clean(grant).unwrap(), "GRANT USAGE ON *.* TO `a`@`%` WITH GRANT OPTION");
        assert!(clean("GRANT SELECT ON `d`.`t` TO `a`").is_some() && clean("GRANT SELECT ON `d`.`u` TO `a`").is_none());
    }
}
