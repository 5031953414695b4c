//! A scope's fields merged into a tree, so that one pass over a body finds them all.

use std::collections::BTreeMap;

use super::field::{Field, Step, parse_index};
use crate::canonical::json::{compare_keys, quote};
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Node {
    /// The fields whose path ends at this node or below it, as ascending positions in the scope.
    pub(super) through: Vec<usize>,
    /// The fields whose path ends at this node.
    pub(super) ending: Vec<usize>,
    /// The children that are reached by an object key, in canonical key order.
    pub(super) members: Vec<Member>,
    pub(super) elements: BTreeMap<usize, Node>,
}

pub(super) struct Member {
    /// The key as a canonical JSON string.
    pub(super) key: Vec<u8>,
    /// A key of digits, as in `items.0`, also selects from an array.
    pub(super) index: Option<usize>,
    pub(super) node: Node,
}

impl Node {
    pub(super) fn of(fields: &[Field]) -> Result<Self> {
        let mut root = Self::default();
        for (position, field) in fields.iter().enumerate() {
            root.add(position, &field.steps).ok_or_else(|| {
                let name = &field.name;
                Error::invalid(format!(
                    "scope field {name:?} indexes an array in another way than an earlier field; \
                     write every index in brackets"
                ))
            })?;
        }
        Ok(root)
    }

    /// The node for an element of an array.
    pub(super) fn element(&self, index: usize) -> Option<&Self> {
        let as_key = || self.members.iter().find(|member| member.index == Some(index));
        self.elements.get(&index).or_else(|| as_key().map(|member| &member.node))
    }

    /// Adds a field's path. Returns `None` if two fields index one array in different notations,
    /// such as `a[0]` and `a.1`, because their selections cannot be merged.
    fn add(&mut self, position: usize, steps: &[Step]) -> Option<()> {
        self.through.push(position);
        match steps {
            [] => self.ending.push(position),
            [Step::Index(index), rest @ ..] => {
                self.elements.entry(*index).or_default().add(position, rest)?;
            }
            [Step::Key(name), rest @ ..] => self.member(name)?.add(position, rest)?,
        }
        let has_digit_key = self.members.iter().any(|member| member.index.is_some());
        (self.elements.is_empty() || !has_digit_key).then_some(())
    }

    fn member(&mut self, name: &str) -> Option<&mut Self> {
        let (mut key, index) = (Vec::new(), parse_index(name));
        quote(name, &mut key);
        let at = match self.members.binary_search_by(|member| compare_keys(&member.key, &key)) {
            Ok(at) => at,
            Err(_) if index.is_some_and(|index| self.element(index).is_some()) => return None,
            Err(at) => {
                self.members.insert(at, Member { key, index, node: Self::default() });
                at
            }
        };
        self.members.get_mut(at).map(|member| &mut member.node)
    }
}
