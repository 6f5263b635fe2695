//! A gate file's values. Each is checked while the parser stands on it, so that an error has the value's own line.

use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};

use crate::text::nearest;

/// A value that is written as one scalar.
pub trait Scalar: Sized {
    fn read(text: &str) -> Result<Self, String>;
}

/// A scalar in which `${NAME}` reads the environment. That happens after parsing, so a variable's text stays text.
#[derive(Debug)]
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

/// Replaces `${NAME}` and `${NAME:-default}`; `$${` stands for `${`.
fn expand(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded += &format!("{before}${{");
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').ok_or("`${` is never closed; write `${NAME}`")?;
        let value = match reference.split_once(":-") {
            Some((name, default)) => {
                variable(name).filter(|value| !value.is_empty()).unwrap_or_else(|| default.to_owned())
            }
            None => variable(reference).ok_or_else(|| {
                format!("the environment variable {reference} is not set; set it, or write ${{{reference}:-default}}")
            })?,
        };
        expanded += &format!("{before}{value}");
        rest = after;
    }
    Ok(expanded + rest)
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
        crate::duration::parse(text)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_replaced_once() {
        let expand = |text| expand(text, |name| (name == "A").then(|| "${B}: x".to_owned()));
        assert_eq!(expand("<${A}|${B:-b}|$${A}|$A>").as_deref(), Ok("<${B}: x|b|${A}|$A>"));
        assert!(expand("${B}").unwrap_err().contains("B is not set"));
        assert!(expand("${A").is_err());
    }
}
