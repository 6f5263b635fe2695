//! Each piece of advice in a framework's words is given where it should be, and works when it is applied.

use crate::projects::{Migrator, alembic, django, rails};

/// What a harmful migration is meant to do.
struct Change {
    /// The finding that it earns.
    finding: &'static str,
    /// A query that is true once it is done.
    is_done: &'static str,
}

const INDEX: Change =
    Change { finding: "long-lock", is_done: "SELECT indisvalid FROM pg_index WHERE indexrelid = 'by_note'::regclass" };
const CONSTRAINT: Change =
    Change { finding: "long-lock", is_done: "SELECT convalidated FROM pg_constraint WHERE conname = 'rule'" };
const NOT_NULL: Change = Change {
    finding: "long-lock",
    is_done: "SELECT attnotnull FROM pg_attribute WHERE attrelid = 'items'::regclass AND attname = 'size'",
};
const KEPT_LOCK: Change = Change { finding: "blocked-over-budget", is_done: "SELECT count(added) = 0 FROM items" };
const BACKFILL: Change = Change { finding: "blocked-over-budget", is_done: "SELECT bool_and(size = 0) FROM items" };
const REQUIRED_COLUMN: Change = Change { finding: "breaking", is_done: "SELECT bool_and(added = 0) FROM items" };
/// The first release of a removal, and a rename, leave the column as it is.
const COLUMN_GONE: Change = Change { finding: "breaking", is_done: "SELECT count(note) = 12000 FROM items" };

/// The advice on `harmful` has these words, and `advised` follows it.
#[track_caller]
fn check(lay_out: fn(&[&str]) -> Migrator, change: Change, harmful: &str, words: &str, advised: &[&str]) {
    let run = lay_out(&[harmful]).run(&[]);
    assert!(run.finding(change.finding)["fix"].to_string().contains(words), "{}", run.output);
    let (run, clone) = lay_out(advised).keep();
    run.exits(0).never_says("long-lock");
    assert_eq!(clone.query(change.is_done), "t");
}

mod of_django {
    use super::*;

    const POSITIVE: &str = "('item', CheckConstraint(condition=Q(size__gt=0), name='rule'))";
    const VALIDATE: &str = "operations = [ValidateConstraint('item', 'rule')]";

    #[test]
    fn constraints() {
        let unique = "AddConstraint('item', UniqueConstraint(fields=['id', 'note'], name='rule'))";
        let advised = format!(
            "atomic = False\noperations = [SeparateDatabaseAndState(state_operations=[{unique}], database_operations=[
                RunSQL('CREATE UNIQUE INDEX CONCURRENTLY rule ON items (id, note)'),
                RunSQL('ALTER TABLE items ADD CONSTRAINT rule UNIQUE USING INDEX rule')])]"
        );
        check(django, CONSTRAINT, &format!("operations = [{unique}]"), "UNIQUE USING INDEX", &[&advised]);

        let key = "AlterField('item', 'owner', ForeignKey('shop.Owner', DO_NOTHING, null=True, db_index=False))";
        let add = format!(
            "operations = [SeparateDatabaseAndState(state_operations=[{key}], database_operations=[
                RunSQL('ALTER TABLE items ADD CONSTRAINT rule FOREIGN KEY (owner_id) REFERENCES owners NOT VALID')])]"
        );
        let validate = "operations = [RunSQL('ALTER TABLE items VALIDATE CONSTRAINT rule')]";
        check(django, CONSTRAINT, &format!("operations = [{key}]"), "adds the key `NOT VALID`", &[&add, validate]);

        let [harmful, add] = ["", "NotValid"].map(|kind| format!("operations = [AddConstraint{kind}{POSITIVE}]"));
        check(django, CONSTRAINT, &harmful, "AddConstraintNotValid", &[&add, VALIDATE]);

        let required = "operations = [AlterField('item', 'size', IntegerField(db_default=1))]";
        check(django, NOT_NULL, required, "isnull=False", &[&add.replace("gt=0", "isnull=False"), VALIDATE, required]);
    }

    #[test]
    fn slow_work() {
        let (add, slow) = ("AddField('item', 'added', TextField(null=True))", "RunPython(lambda *_: time.sleep(3))");
        let [harmful, add, slow] = [&format!("{add}, {slow}"), add, slow].map(|it| format!("operations = [{it}]"));
        check(django, KEPT_LOCK, &harmful, "move the `RunPython`", &[&add, &slow]);

        let batches = "def fill(apps, _):\n    for first in range(0, 12001, 1000):\n        \
            apps.get_model('shop', 'Item').objects.filter(id__range=(first, first + 999)).update(size=0)\n        \
            time.sleep(0.3)\noperations = [RunPython(fill)]";
        check(django, BACKFILL, batches, "`atomic = False`", &[&format!("atomic = False\n{batches}")]);
    }

    #[test]
    fn a_rename() {
        let rename = "RenameField('item', 'note', 'remark')";
        let keep = "AlterField('item', 'note', TextField(null=True, db_column='note'))";
        let [harmful, advised] = [rename, &format!("{keep}, {rename}")].map(|it| format!("operations = [{it}]"));
        check(django, COLUMN_GONE, &harmful, "db_column", &[&advised]);
    }
}

mod of_rails {
    use super::*;

    fn without_transaction(body: &str) -> String {
        format!("disable_ddl_transaction!\n{body}")
    }

    #[test]
    fn an_index() {
        let index = "add_index :items, :note, name: 'by_note'";
        let advised = without_transaction(&format!("{index}, algorithm: :concurrently"));
        check(rails, INDEX, index, "algorithm: :concurrently", &[&advised]);
    }

    #[test]
    fn constraints() {
        let key = "add_foreign_key :items, :owners, name: 'rule'";
        let advised = [&format!("{key}, validate: false"), "validate_foreign_key :items, :owners"];
        check(rails, CONSTRAINT, key, "validate_foreign_key", &advised);

        let positive = "add_check_constraint :items, 'size > 0', name: 'rule'";
        let (add, validate) =
            (format!("{positive}, validate: false"), "validate_check_constraint :items, name: 'rule'");
        check(rails, CONSTRAINT, positive, "validate_check_constraint", &[&add, validate]);

        let required = "change_column_null :items, :size, false";
        let advised = [add.replace("> 0", "IS NOT NULL"), format!("{validate}\n{required}")];
        check(rails, NOT_NULL, required, "and then `change_column_null`", &[&advised[0], &advised[1]]);
    }

    #[test]
    fn slow_work() {
        let add = "add_column :items, :added, :text";
        let advised = [add, &without_transaction("sleep 3")];
        check(rails, KEPT_LOCK, &format!("{add}\nsleep 3"), "move the slow work", &advised);

        let batches = "Class.new(ActiveRecord::Base) { self.table_name = 'items' }
            .in_batches { |batch| batch.update_all(size: 0); sleep 0.3 }";
        check(rails, BACKFILL, batches, "in_batches", &[&without_transaction(batches)]);
    }

    #[test]
    fn a_required_column() {
        let add = "add_column :items, :added, :integer";
        let harmful = format!("{add}, default: 0, null: false\nchange_column_default :items, :added, nil");
        check(rails, REQUIRED_COLUMN, &harmful, "`default:`", &[&format!("{add}, default: 0, null: false")]);
    }

    /// The advice is for the model, which the gate does not run. So the migration plays the running application: it
    /// reads the table's columns, loses one, and writes a row with all that it knows.
    #[test]
    fn a_removal() {
        let application = |option: &str| {
            format!(
                "model = Class.new(ActiveRecord::Base) {{ self.table_name = 'items'; {option} }}
                model.partial_writes = false
                model.columns
                remove_column :items, :note
                model.create!(id: 0)"
            )
        };
        rails(&[&application("")]).run(&[]).exits(1).has_statuses(&["failed"]).says("UndefinedColumn");
        let run = rails(&[&application("self.ignored_columns = ['note']")]).run(&[]);
        assert!(run.has_statuses(&["applied"]).finding("breaking")["fix"].to_string().contains("ignored_columns"));
    }
}

mod of_alembic {
    use super::*;

    const VALIDATE: &str = "op.execute('ALTER TABLE items VALIDATE CONSTRAINT rule')";

    fn autocommit(body: &str) -> String {
        format!("with op.get_context().autocommit_block():\n    {}", body.replace('\n', "\n    "))
    }

    #[test]
    fn an_index() {
        let index = |more: &str| format!("op.create_index('by_note', 'items', ['note']{more})");
        let advised = autocommit(&index(", postgresql_concurrently=True"));
        check(alembic, INDEX, &index(""), "postgresql_concurrently=True", &[&advised]);
    }

    #[test]
    fn constraints() {
        let index = "op.create_index('rule', 'items', ['id', 'note'], unique=True, postgresql_concurrently=True)";
        let attach = "op.execute('ALTER TABLE items ADD CONSTRAINT rule UNIQUE USING INDEX rule')";
        let unique = "op.create_unique_constraint('rule', 'items', ['id', 'note'])";
        check(alembic, CONSTRAINT, unique, "UNIQUE USING INDEX", &[&format!("{}\n{attach}", autocommit(index))]);

        let in_two_steps = |call: &str| format!("{call}, postgresql_not_valid=True)\n{}", autocommit(VALIDATE));
        let key = "op.create_foreign_key('rule', 'items', 'owners', ['owner_id'], ['id']";
        for call in [key, "op.create_check_constraint('rule', 'items', 'size > 0'"] {
            check(alembic, CONSTRAINT, &format!("{call})"), "postgresql_not_valid=True", &[&in_two_steps(call)]);
        }

        let required = "op.alter_column('items', 'size', nullable=False)";
        let proof = in_two_steps("op.create_check_constraint('rule', 'items', 'size IS NOT NULL'");
        check(alembic, NOT_NULL, required, "`IS NOT NULL`", &[&format!("{proof}\n{required}")]);
    }

    #[test]
    fn slow_work() {
        let (add, slow) = ("op.add_column('items', sa.Column('added', sa.Text))", "time.sleep(3)");
        check(alembic, KEPT_LOCK, &format!("{add}\n{slow}"), "put the slow work", &[add, &autocommit(slow)]);

        let batches = "for first in range(0, 12001, 1000):\n    \
            op.execute(f'UPDATE items SET size = 0 WHERE id BETWEEN {first} AND {first + 999}')\n    time.sleep(0.3)";
        check(alembic, BACKFILL, batches, "a small range", &[&autocommit(batches)]);
    }

    #[test]
    fn a_required_column() {
        let add = |option: &str| format!("op.add_column('items', sa.Column('added', sa.Integer, {option}))");
        let harmful = format!(
            "{}\nop.execute('UPDATE items SET added = 0')\nop.alter_column('items', 'added', nullable=False)",
            add("default=0")
        );
        check(alembic, REQUIRED_COLUMN, &harmful, "server_default", &[&add("nullable=False, server_default='0'")]);
    }
}
