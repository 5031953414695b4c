//! Finds a scope's fields in a canonical body, and writes the document that they make up.

use super::Fields;
use super::field::Step;
use super::tree::Node;
use crate::canonical::json::{compare_keys, string_len};
use crate::prove::Statement;
use crate::{BodyHash, ChainHash, Error, ErrorCode, Result};

/// The placeholder that is signed for each unselected array element before a selected one.
#[derive(Clone, Copy)]
pub(crate) enum Gaps {
    /// `{}` before `a[1].b`, `[]` before `a[1][0]` and `null` before `a[1]`, as `ashcore` signs.
    Typed,
    /// Always `null`, as the Node SDK signs.
    Null,
}

/// The scoped fields that were found in a body, each as canonical text.
pub(crate) struct Selection<'a> {
    fields: &'a Fields,
    values: Vec<Option<&'a [u8]>>,
    /// The first field that the scope treats as missing, although a handler could still read it.
    hidden: Option<(usize, Disguise)>,
}

/// How a body can hold a field that the scope does not see.
#[derive(Clone, Copy)]
enum Disguise {
    /// The body has an array where the field's path expects an object, or the reverse. serde can
    /// read a struct from an array, and JavaScript can read an index from an object.
    Shape,
    /// An object on the field's path has one of serde_json's private keys. `serde_json::Value`
    /// reads `{"$serde_json::private::RawValue":"{\"a\":1}"}` as `{"a":1}`.
    PrivateKey,
}

/// How each of serde_json's private keys starts, as a canonical string.
const PRIVATE_KEY: &[u8] = b"\"$serde_json::private::";

impl<'a> Selection<'a> {
    pub(super) fn find(fields: &'a Fields, canonical: &'a [u8]) -> Self {
        let mut selection = Self { fields, values: vec![None; fields.list.len()], hidden: None };
        selection.visit(Some(&fields.tree), canonical);
        selection
    }

    /// The name of the first field that the body lacks.
    pub(crate) fn first_missing(&self) -> Option<&'a str> {
        let missing = self.fields.list.iter().zip(&self.values).find(|(_, value)| value.is_none());
        missing.map(|(field, _)| field.name.as_str())
    }

    pub(crate) fn require_all(&self) -> Result<()> {
        match self.first_missing() {
            None => Ok(()),
            Some(name) => Err(Error::new(
                ErrorCode::ScopedFieldMissing,
                format!("the body lacks the scoped field {name:?}"),
            )),
        }
    }

    /// Refuses a body in which a handler could find a scoped field that the proof leaves out.
    pub(crate) fn check_shapes(&self) -> Result<()> {
        let Some((field, disguise)) = self.hidden else { return Ok(()) };
        let name = self.fields.list.get(field).map_or("", |field| &field.name);
        Err(Error::uncanonical(match disguise {
            Disguise::Shape => format!(
                "the body has an array where the scoped field {name:?} needs an object, or the reverse"
            ),
            Disguise::PrivateKey => format!(
                "the body has a key that starts with $serde_json::private:: on the way to the \
                 scoped field {name:?}, which it could hide"
            ),
        }))
    }

    /// What a proof over these fields signs.
    pub(crate) fn statement(&self, gaps: Gaps, chain: Option<ChainHash>) -> Result<Statement> {
        let body = BodyHash::of(self.render(gaps))?;
        Ok(Statement { body, scope: Some(self.fields.hash), chain })
    }

    /// The selection as canonical JSON.
    pub(super) fn render(&self, gaps: Gaps) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        self.write(&self.fields.tree, 0, gaps, &mut out);
        out
    }

    /// Reads the value that `json` starts with, and returns the rest of `json`.
    fn visit(&mut self, node: Option<&Node>, json: &'a [u8]) -> &'a [u8] {
        let Some(node) = node else { return skip_value(json) };
        let hidden_before = self.hidden;
        let is_misshapen = match json {
            [b'{', b'}', ..] | [b'[', b']', ..] => false,
            [b'{', ..] => node.members.is_empty(),
            [b'[', ..] => {
                node.elements.is_empty() && node.members.iter().all(|member| member.index.is_none())
            }
            _ => false,
        };
        if is_misshapen {
            self.note_hidden(node, Disguise::Shape);
        }
        let rest = match json {
            _ if node.ending.len() == node.through.len() => skip_value(json),
            [b'{', members @ ..] => self.visit_members(node, members),
            [b'[', elements @ ..] => self.visit_elements(node, elements),
            _ => skip_value(json),
        };
        for &field in &node.ending {
            // The proof covers the whole of a selected value, so nothing inside it is hidden.
            self.hidden = hidden_before;
            if let Some(value) = self.values.get_mut(field) {
                *value = json.get(..json.len() - rest.len());
            }
        }
        rest
    }

    fn visit_members(&mut self, node: &Node, mut json: &'a [u8]) -> &'a [u8] {
        while let Some(b'"') = json.first() {
            let (key, rest) = json.split_at(string_len(json));
            if key.starts_with(PRIVATE_KEY) {
                self.note_hidden(node, Disguise::PrivateKey);
            }
            let found = node.members.binary_search_by(|member| compare_keys(&member.key, key));
            let child = found.ok().and_then(|at| node.members.get(at)).map(|member| &member.node);
            json = self.visit(child, after(b':', rest));
            json = after(b',', json);
        }
        after(b'}', json)
    }

    fn visit_elements(&mut self, node: &Node, mut json: &'a [u8]) -> &'a [u8] {
        let mut index = 0;
        while !matches!(json.first(), None | Some(b']')) {
            json = after(b',', self.visit(node.element(index), json));
            index += 1;
        }
        after(b']', json)
    }

    fn note_hidden(&mut self, node: &Node, disguise: Disguise) {
        self.hidden = self.hidden.or(node.through.first().map(|&field| (field, disguise)));
    }

    fn value(&self, field: usize) -> Option<&'a [u8]> {
        self.values.get(field).copied().flatten()
    }

    /// The earliest field at or below `node` that the body has.
    fn first_found(&self, node: &Node) -> Option<usize> {
        node.through.iter().copied().find(|&field| self.value(field).is_some())
    }

    fn write(&self, node: &Node, depth: usize, gaps: Gaps, out: &mut Vec<u8>) {
        if let Some(value) = node.ending.first().and_then(|&field| self.value(field)) {
            out.extend_from_slice(value);
        } else if node.elements.values().any(|child| self.first_found(child).is_some()) {
            self.write_elements(node, depth, gaps, out);
        } else {
            out.push(b'{');
            let found =
                node.members.iter().filter(|member| self.first_found(&member.node).is_some());
            for (count, member) in found.enumerate() {
                if count > 0 {
                    out.push(b',');
                }
                out.extend_from_slice(&member.key);
                out.push(b':');
                self.write(&member.node, depth + 1, gaps, out);
            }
            out.push(b'}');
        }
    }

    fn write_elements(&self, node: &Node, depth: usize, gaps: Gaps, out: &mut Vec<u8>) {
        out.push(b'[');
        let mut next = 0;
        for (&index, child) in &node.elements {
            if self.first_found(child).is_none() {
                continue;
            }
            if next > 0 {
                out.push(b',');
            }
            // `ashcore` extends the array one field at a time, in the scope's order. So the
            // placeholder's type comes from the first field in that order that lies beyond the gap.
            let beyond = node.elements.range(index..);
            let filler = beyond.filter_map(|(_, later)| self.first_found(later)).min();
            let step = filler.and_then(|field| self.fields.list.get(field)?.steps.get(depth + 1));
            let gap: &[u8] = match (gaps, step) {
                (Gaps::Typed, Some(Step::Key(_))) => b"{},",
                (Gaps::Typed, Some(Step::Index(_))) => b"[],",
                _ => b"null,",
            };
            (next..index).for_each(|_| out.extend_from_slice(gap));
            self.write(child, depth + 1, gaps, out);
            next = index + 1;
        }
        out.push(b']');
    }
}

fn after(punctuation: u8, json: &[u8]) -> &[u8] {
    json.strip_prefix(&[punctuation]).unwrap_or(json)
}

/// What follows the canonical value that `json` starts with.
fn skip_value(mut json: &[u8]) -> &[u8] {
    let mut depth = 0_usize;
    while let [byte, rest @ ..] = json {
        match byte {
            b',' | b']' | b'}' if depth == 0 => break,
            b'"' => {
                json = json.split_at(string_len(json)).1;
                continue;
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        json = rest;
    }
    json
}
