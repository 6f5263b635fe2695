//! A gate file's values. Each is checked while the parser stands on it, so that an error has the value's own line.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};

use crate::support::text::{expand, nearest};

pub type Key<T> = Option<Value<T>>;
pub type Map = BTreeMap<String, Value<String>>;
/// Its variables are left to the shell. Replaced here, `${DATABASE_URL}` would be the gate's own, which may be
/// production's.
pub type Shell = Option<String>;

pub fn given<T>(key: Key<T>) -> Option<T> {
    key.map(|value| value.0)
}

pub fn word<T>(key: Key<Word<T>>) -> Option<T> {
    given(key).map(|word| word.0)
}

/// Paths are relative to the folder of the file that has them.
pub fn path_in(folder: &Path, key: Key<PathBuf>) -> Option<PathBuf> {
    let path = given(key)?;
    let at_home = path.strip_prefix("~").ok().zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
    Some(at_home.unwrap_or_else(|| joined(folder, &path)))
}

/// Steps out of `folder` for each leading `..`, where that leads to the same place, so that messages have short paths.
fn joined(folder: &Path, path: &Path) -> PathBuf {
    match (path.strip_prefix(".."), folder.parent()) {
        (Ok(rest), Some(parent)) if folder.file_name().is_some() && !folder.is_symlink() && rest != Path::new("") => {
            joined(parent, rest)
        }
        _ => folder.join(path),
    }
}

/// A value that is written as one scalar.
pub trait Scalar: Sized {
    fn read(text: &str) -> Result<Self, String>;
}

/// A scalar in which `${NAME}` reads the environment. That happens after parsing, so a variable's text stays text.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value<T>(pub T);

impl<'de, T: Scalar> Deserialize<'de> for Value<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Reader<T>(PhantomData<T>);

        impl<T: Scalar> Visitor<'_> for Reader<T> {
            type Value = Value<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a single value")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
                expand(text, |name| std::env::var(name).ok())
                    .and_then(|text| T::read(&text))
                    .map(Value)
                    .map_err(E::custom)
            }
        }

        deserializer.deserialize_str(Reader(PhantomData))
    }
}

impl Scalar for String {
    fn read(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Scalar for PathBuf {
    fn read(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() { Err("the path is empty".into()) } else { Ok(text.into()) }
    }
}

impl Scalar for Duration {
    fn read(text: &str) -> Result<Self, String> {
        crate::support::duration::parse(text)
    }
}

impl Scalar for bool {
    fn read(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(format!("`{text}` is neither true nor false")),
        }
    }
}

impl Scalar for crate::model::Pattern {
    fn read(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() { Err("the name is empty".into()) } else { Ok(Self(text.trim().into())) }
    }
}

/// Makes a key that must be there, also where its section has a short form.
pub fn required<'de, D: Deserializer<'de>, T: Scalar>(deserializer: D) -> Result<Key<T>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}

pub struct Version;

impl Scalar for Version {
    fn read(text: &str) -> Result<Self, String> {
        if text == "1" {
            Ok(Self)
        } else {
            Err(format!("this release reads version 1, not `{text}`; write `version: 1`, or upgrade migration-gate"))
        }
    }
}

impl Scalar for ByteSize {
    fn read(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| format!("`{text}` is not a size; write it like 500MB or 20GB"))
    }
}

/// One of the words that the flag of the same name takes.
#[derive(Debug)]
pub struct Word<T>(pub T);

impl<T: ValueEnum> Scalar for Word<T> {
    fn read(text: &str) -> Result<Self, String> {
        T::from_str(text.trim(), true).map(Word).map_err(|_| {
            let words: Vec<_> = T::value_variants().iter().filter_map(T::to_possible_value).collect();
            unknown("value", text, &words.iter().map(|word| word.get_name()).collect::<Vec<_>>())
        })
    }
}

pub fn unknown(what: &str, word: &str, valid: &[&str]) -> String {
    let guess =
        nearest(word, valid.iter().copied()).map(|guess| format!("did you mean `{guess}`? ")).unwrap_or_default();
    format!("unknown {what} `{word}`; {guess}(valid here: {})", valid.join(", "))
}

/// A section that may be written as its main value alone: `budget: 90s` for `budget: { block: 90s }`.
#[derive(Debug, Default)]
pub struct Section<T>(pub T);

pub trait HasMainValue: Default {
    type Main: Scalar;
    fn with_main(main: Value<Self::Main>) -> Self;
}

impl<'de, T: HasMainValue + Deserialize<'de>> Deserialize<'de> for Section<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Reader<T>(PhantomData<T>);

        impl<'de, T: HasMainValue + Deserialize<'de>> Visitor<'de> for Reader<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a single value, or keys with values")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
                Value::deserialize(StrDeserializer::new(text)).map(T::with_main)
            }

            fn visit_u64<E: Error>(self, number: u64) -> Result<T, E> {
                self.visit_str(&number.to_string())
            }

            fn visit_f64<E: Error>(self, number: f64) -> Result<T, E> {
                self.visit_str(&number.to_string())
            }

            fn visit_bool<E: Error>(self, switch: bool) -> Result<T, E> {
                self.visit_str(&switch.to_string())
            }

            fn visit_unit<E: Error>(self) -> Result<T, E> {
                Ok(T::default())
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_any(Reader(PhantomData)).map(Section)
    }
}

/// Names the key that each section's short form stands for.
macro_rules! main_values {
    ($($section:ty => $key:ident: $main:ty),*) => {$(
        impl $crate::gate::value::HasMainValue for $section {
            type Main = $main;

            fn with_main(main: $crate::gate::value::Value<$main>) -> Self {
                let mut section = Self::default();
                section.$key.replace(main);
                section
            }
        }
    )*};
}
pub(super) use main_values;

/// A map's entries as text, with a prefix before each key.
pub fn texts(map: Map, prefix: &'static str) -> impl Iterator<Item = (String, String)> {
    map.into_iter().map(move |(name, value)| (format!("{prefix}{name}"), value.0))
}
