//! A quick lock before slow code, an index and a dropped column are each blamed on their statement and their migration,
//! in every one of `RUNS` runs.

use serde_json::Value;

use crate::projects::{self, Migrator};
use crate::support::*;

/// A tool's words for each. The lock is quickly taken, and is held for a minute.
struct Migrations {
    harmless: &'static str,
    lock: &'static str,
    index: &'static str,
    /// What the index earns.
    index_warning: &'static str,
    drop: &'static str,
}

fn runs() -> std::ops::Range<usize> {
    0..std::env::var("RUNS").map_or(10, |runs| runs.parse().expect("RUNS is no number"))
}

/// The first place that a finding shows, whose statement must have these words.
#[track_caller]
fn blamed<'a>(run: &'a Run, id: &str, words: &str) -> &'a Value {
    let location = &run.finding(id)["locations"][0];
    let sql = location["sql"].as_str().unwrap_or_default().to_lowercase();
    assert!(sql.contains(words), "{id} is not blamed on `{words}`:\n{}", run.output);
    location
}

#[track_caller]
fn assert_blames(run: &Run, id: &str, words: &str, (name, path): &(String, String)) {
    let location = blamed(run, id, words);
    assert_eq!([&location["migration"], &location["path"]], [name.as_str(), path.as_str()], "{}", run.output);
}

fn check(lay_out: impl Fn(&[&str]) -> Migrator, migrations: Migrations) {
    let Migrations { harmless, lock, index, index_warning, drop } = migrations;
    // Apart, since a table with a full-text index is rewritten by the drop too, and either wait may be the longer.
    let [locking, indexing, dropping] =
        [&[harmless, lock, drop][..], &[index, harmless], &[harmless, drop]].map(lay_out);
    for _ in runs() {
        let run = locking.run(&[]);
        run.exits(1).finds(&["blocked-over-budget"]);
        assert_blames(&run, "blocked-over-budget", "locked", &locking.migrations[1]);
        assert_eq!(run.block("items", "read")["migration"], locking.migrations[1].0);
        let last = run.report["migrations"][0]["steps"].as_array().unwrap().last().unwrap();
        assert_eq!([&last["name"], &last["status"]], [locking.migrations[1].0.as_str(), "killed"]);

        assert_blames(indexing.run(&[]).exits(0), index_warning, "by_note", &indexing.migrations[0]);
        assert_blames(dropping.run(&[]).exits(1).finds(&["breaking"]), "breaking", "drop ", &dropping.migrations[1]);
    }
}

#[test]
fn django() {
    let migrations = Migrations {
        harmless: "operations = [CreateModel('Tag', [('id', IntegerField(primary_key=True))])]",
        lock: "operations = [AddField('item', 'locked', TextField(null=True)), RunPython(lambda *_: time.sleep(60))]",
        index: "operations = [AddIndex('item', Index(fields=['note'], name='by_note'))]",
        index_warning: "long-lock",
        drop: "operations = [RemoveField('item', 'size')]",
    };
    check(projects::django, migrations);
}

#[test]
fn alembic() {
    let migrations = Migrations {
        harmless: "op.create_table('tags', sa.Column('id', sa.Integer, primary_key=True))",
        lock: "op.add_column('items', sa.Column('locked', sa.Text))\ntime.sleep(60)",
        index: "op.create_index('by_note', 'items', ['note'])",
        index_warning: "long-lock",
        drop: "op.drop_column('items', 'size')",
    };
    check(projects::alembic, migrations);
}

#[test]
fn rails() {
    let migrations = Migrations {
        harmless: "create_table :tags",
        lock: "add_column :items, :locked, :text\nsleep 60",
        index: "add_index :items, :note, name: 'by_note'",
        index_warning: "long-lock",
        drop: "remove_column :items, :size",
    };
    check(projects::rails, migrations);
}

const LARAVEL: Migrations = Migrations {
    harmless: "Schema::create('tags', fn ($table) => $table->id());",
    lock: "Schema::table('items', fn ($table) => $table->text('locked')->nullable());\nsleep(60);",
    index: "Schema::table('items', fn ($table) => $table->index('note', 'by_note'));",
    index_warning: "long-lock",
    drop: "Schema::table('items', fn ($table) => $table->dropColumn('size'));",
};

#[test]
fn laravel_on_postgres() {
    check(|bodies| projects::laravel(POSTGRES, bodies), LARAVEL);
}

/// There a new column is committed at once, and only a full-text index stops writes.
#[test]
fn laravel_on_mariadb() {
    let migrations = Migrations {
        lock: "DB::unprepared('LOCK TABLES items AS locked WRITE');\nsleep(60);",
        index: "Schema::table('items', fn ($table) => $table->fullText('note', 'by_note'));",
        index_warning: "table-rewrite",
        ..LARAVEL
    };
    check(|bodies| projects::laravel(MARIADB, bodies), migrations);
}

const SQL: Migrations = Migrations {
    harmless: "CREATE TABLE tags (id int PRIMARY KEY);",
    lock: "ALTER TABLE items ADD locked text;\nSELECT pg_sleep(60);",
    index: "CREATE INDEX by_note ON items (note);",
    index_warning: "long-lock",
    drop: "ALTER TABLE items DROP size;",
};

#[test]
fn sqitch() {
    check(projects::sqitch, Migrations { lock: "ALTER TABLE items ADD locked text;\n\\! sleep 60", ..SQL });
}

#[test]
fn sql_migrate() {
    check(projects::sql_migrate, SQL);
}

/// It changes a copy, so an index stops nobody, and a column is gone only when the copy is swapped in.
#[test]
fn pt_online_schema_change() {
    let lock = "$database->do('LOCK TABLES items WRITE'); sleep 60";
    let [locking, indexing, dropping] =
        [("ADD a int", lock), ("ADD INDEX by_note (note)", ""), ("DROP COLUMN size", "")]
            .map(|(alter, before_swap)| projects::online_schema_change(alter, before_swap));
    for _ in runs() {
        blamed(locking.run(&[]).exits(1).finds(&["blocked-over-budget"]), "blocked-over-budget", "lock tables items");
        indexing.run(&[]).exits(0).finds(&[]);
        blamed(dropping.run(&[]).exits(1).finds(&["breaking"]), "breaking", "rename table");
    }
}
