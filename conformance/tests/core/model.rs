//! Canonical JSON the plain way: parse to a tree, then sort and print. The fuzzer uses it too.
//!
//! It needs serde_json's `float_roundtrip`, and no `arbitrary_precision`.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use unicode_normalization::UnicodeNormalization;

/// `None` for input that must be refused.
pub fn canonical(json: &[u8]) -> Option<String> {
    serde_json::from_str::<Tree>(str::from_utf8(json).ok()?).ok()?.print(0)
}

enum Tree {
    Literal(String),
    Array(Vec<Tree>),
    Object(Vec<(String, Tree)>),
}

impl Tree {
    fn print(&self, depth: usize) -> Option<String> {
        if depth >= 64 {
            return None;
        }
        Some(match self {
            Self::Literal(text) => text.clone(),
            Self::Array(items) => {
                let items: Option<Vec<_>> =
                    items.iter().map(|item| item.print(depth + 1)).collect();
                format!("[{}]", items?.join(","))
            }
            Self::Object(members) => {
                let mut sorted = BTreeMap::new();
                for (key, value) in members {
                    let units: Vec<u16> = key.nfc().collect::<String>().encode_utf16().collect();
                    sorted.insert(units, format!("{}:{}", quote(key), value.print(depth + 1)?));
                }
                format!("{{{}}}", Vec::from_iter(sorted.into_values()).join(","))
            }
        })
    }
}

fn quote(text: &str) -> String {
    serde_json::to_string(&text.nfc().collect::<String>()).unwrap()
}

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Builder)
    }
}

struct Builder;

impl<'de> Visitor<'de> for Builder {
    type Value = Tree;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Tree, E> {
        Ok(Tree::Literal("null".into()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Tree, E> {
        Ok(Tree::Literal(value.to_string()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Tree, E> {
        Ok(Tree::Literal(value.to_string()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Tree, E> {
        Ok(Tree::Literal(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Tree, E> {
        Ok(Tree::Literal(ryu_js::Buffer::new().format(value).into()))
    }

    fn visit_str<E>(self, value: &str) -> Result<Tree, E> {
        Ok(Tree::Literal(quote(value)))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Tree, A::Error> {
        std::iter::from_fn(|| array.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Tree::Array)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Tree, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Tree::Object)
    }
}
