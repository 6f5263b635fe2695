//! Keeps `schemas/report.json` the same as the model. `UPDATE_SCHEMA=1 cargo test --lib schema` writes it.

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};

use crate::model::Report;

/// A field with a default is missing from the reports of earlier releases, which must fit the schema too.
fn make_defaults_optional(schema: &mut Schema) {
    let properties = schema.get("properties").cloned().unwrap_or_default();
    if let Some(required) = schema.get_mut("required").and_then(|required| required.as_array_mut()) {
        required.retain(|name| name.as_str().is_none_or(|name| properties[name].get("default").is_none()));
    }
}

#[test]
fn the_published_schema_is_that_of_the_model() {
    let mut schema = SchemaSettings::draft2020_12().for_serialize().into_generator().into_root_schema_for::<Report>();
    RecursiveTransform(make_defaults_optional).transform(&mut schema);
    schema.insert("title".into(), "migration-gate report".into());
    schema.insert("description".into(), "What `--json` writes. A later release may add fields.".into());
    let made = serde_json::to_string_pretty(&schema).unwrap() + "\n";
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/schemas/report.json");
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(path, &made).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == made;
    assert!(is_current, "the model has changed; run `UPDATE_SCHEMA=1 cargo test --lib schema`");
}
