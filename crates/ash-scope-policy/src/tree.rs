//! Policies in a tree of path segments.

use std::collections::BTreeMap;

use crate::pattern::{Segment, methods};
use crate::{Policy, PolicyError};

#[derive(Clone, Debug, Default)]
pub(crate) struct Node {
    /// The policies whose pattern ends here, by method.
    policies: BTreeMap<String, Policy>,
    exact: BTreeMap<String, Node>,
    parameter: Option<Box<Node>>,
    wildcard: Option<Box<Node>>,
    rest: Option<Box<Node>>,
}

impl Node {
    pub(crate) fn insert(&mut self, policy: Policy) -> Result<(), PolicyError> {
        let pattern = policy.pattern();
        if let Some(earlier) = self.find_equivalent(&pattern.method, &pattern.segments) {
            let (pattern, earlier) = (pattern.to_string(), earlier.pattern().to_string());
            return Err(PolicyError::Duplicate { pattern, earlier });
        }
        let node = pattern.segments.iter().fold(self, |node, segment| match segment {
            Segment::Exact(text) => node.exact.entry(text.clone()).or_default(),
            Segment::Parameter(_) => node.parameter.get_or_insert_default(),
            Segment::Wildcard => node.wildcard.get_or_insert_default(),
            Segment::Rest => node.rest.get_or_insert_default(),
        });
        node.policies.insert(pattern.method.clone(), policy);
        Ok(())
    }

    /// Finds a policy whose pattern matches exactly the same requests. A parameter and an inner
    /// wildcard are equivalent here, since both match any one segment.
    fn find_equivalent(&self, method: &str, segments: &[Segment]) -> Option<&Policy> {
        match segments {
            [] => self.policies.get(method),
            [Segment::Exact(text), rest @ ..] => {
                self.exact.get(text)?.find_equivalent(method, rest)
            }
            [Segment::Rest, ..] => self.rest.as_ref()?.policies.get(method),
            [_, rest @ ..] => {
                self.any_segment().find_map(|node| node.find_equivalent(method, rest))
            }
        }
    }

    pub(crate) fn find<'p>(
        &self,
        method: &str,
        mut path: impl Iterator<Item = &'p str> + Clone,
    ) -> Option<&Policy> {
        let deeper = match path.next() {
            None => self.policy(method),
            // On a tie, `min_by_key` keeps the first: exact, then parameter, then wildcard.
            Some(segment) => (self.exact.get(segment).into_iter().chain(self.any_segment()))
                .filter_map(|node| node.find(method, path.clone()))
                .min_by_key(|policy| looseness(policy)),
        };
        deeper.or_else(|| self.rest.as_ref()?.policy(method))
    }

    pub(crate) fn collect<'n>(&'n self, policies: &mut Vec<&'n Policy>) {
        policies.extend(self.policies.values());
        let children = self.exact.values().chain(self.any_segment()).chain(self.rest.as_deref());
        children.for_each(|child| child.collect(policies));
    }

    fn policy(&self, method: &str) -> Option<&Policy> {
        methods(method).find_map(|method| self.policies.get(method))
    }

    fn any_segment(&self) -> impl Iterator<Item = &Self> {
        self.parameter.iter().chain(&self.wildcard).map(Box::as_ref)
    }
}

fn looseness(policy: &Policy) -> Option<u8> {
    let rank = |segment: &Segment| match segment {
        Segment::Exact(_) => 0,
        Segment::Parameter(_) => 1,
        Segment::Wildcard | Segment::Rest => 2,
    };
    policy.pattern().segments.iter().map(rank).max()
}
