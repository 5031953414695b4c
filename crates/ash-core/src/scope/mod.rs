//! Scopes: the fields of a JSON body that a proof covers.

mod field;
mod select;
mod tree;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use crate::canonical::{self, text};
use crate::limits::{MAX_BODY_BYTES, MAX_SCOPE_BYTES, MAX_SCOPE_ELEMENTS, MAX_SCOPE_FIELDS};
use crate::{Error, Result, ScopeHash};
use field::Field;
pub(crate) use select::{Gaps, Selection};
use tree::Node;

/// The fields that a scoped proof covers, such as `amount`, `user.name` or `items[1].price`.
///
/// Fields outside the scope are not protected. The default scope is empty, which means that the
/// proof covers the whole body. Clones are cheap.
///
/// ```
/// let scope = ash_core::Scope::new(["amount", "items[1].price"])?;
/// let body = r#"{"note":"hi","amount":5,"items":[{"price":2},{"price":3}]}"#;
/// assert_eq!(scope.extract(body)?, r#"{"amount":5,"items":[{},{"price":3}]}"#);
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Scope(Option<Arc<Fields>>);

struct Fields {
    /// In the order given, which decides how gaps in arrays are filled.
    list: Vec<Field>,
    tree: Node,
    hash: ScopeHash,
}

impl Scope {
    /// Checks the fields against the path syntax and the [limits](crate::limits).
    pub fn new(fields: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let mut names = BTreeSet::new();
        let mut list = Vec::new();
        for (count, name) in fields.into_iter().enumerate() {
            if count == MAX_SCOPE_FIELDS {
                return Err(over_limit(MAX_SCOPE_FIELDS, "fields"));
            }
            let field = Field::parse(name.as_ref())?;
            if names.insert(field.name.clone()) {
                list.push(field);
            }
        }
        if list.is_empty() {
            return Ok(Self(None));
        }
        let joined = Vec::from_iter(names).join("\u{1F}");
        if joined.len() > MAX_SCOPE_BYTES {
            return Err(over_limit(MAX_SCOPE_BYTES, "bytes"));
        }
        if list.iter().map(Field::elements).sum::<usize>() > MAX_SCOPE_ELEMENTS {
            return Err(over_limit(MAX_SCOPE_ELEMENTS, "array elements, summed over its indices"));
        }
        let tree = Node::of(&list)?;
        Ok(Self(Some(Arc::new(Fields { list, tree, hash: ScopeHash::of(&joined) }))))
    }

    /// Whether the scope has no fields, which means that the proof covers the whole body.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// The fields in the order given, without repeats.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|fields| &fields.list).map(|field| field.name.as_str())
    }

    /// The hash of the sorted field names. An empty scope has none.
    pub fn hash(&self) -> Option<ScopeHash> {
        self.0.as_ref().map(|fields| fields.hash)
    }

    /// The scoped fields of a JSON body, in canonical form. Missing fields are left out.
    pub fn extract(&self, json: impl AsRef<[u8]>) -> Result<String> {
        self.extract_if(json.as_ref(), |_| Ok(()))
    }

    /// Like [`extract`](Self::extract), but a missing field is an error.
    pub fn extract_strict(&self, json: impl AsRef<[u8]>) -> Result<String> {
        self.extract_if(json.as_ref(), |selection| selection.require_all())
    }

    fn extract_if(&self, json: &[u8], check: fn(&Selection<'_>) -> Result<()>) -> Result<String> {
        let json = if json.is_empty() { b"{}" } else { json };
        let canonical = canonical::json::canonicalize(json, MAX_BODY_BYTES)?.bytes;
        text::into_string(match self.select(&canonical) {
            Some(selection) => check(&selection).map(|()| selection.render(Gaps::Typed))?,
            None => canonical,
        })
    }

    /// Finds the fields in a canonical body. `None` if the scope is empty.
    pub(crate) fn select<'a>(&'a self, canonical: &'a [u8]) -> Option<Selection<'a>> {
        self.0.as_deref().map(|fields| Selection::find(fields, canonical))
    }
}

fn over_limit(limit: usize, what: &str) -> Error {
    Error::invalid(format!("the scope is over the limit of {limit} {what}"))
}

impl fmt::Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.fields()).finish()
    }
}
