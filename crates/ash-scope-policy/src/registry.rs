//! The set of policies, and the one that applies to a request.

use ash_core::Binding;
use serde::Deserialize;

use crate::pattern::{Segment, segments};
use crate::tree::Node;
use crate::{Policy, PolicyError};

/// A set of policies, looked up by route. A look-up follows the path's segments through a tree, and
/// does not scan every policy.
///
/// If several patterns match, the most specific wins. An exact pattern beats one with parameters,
/// which beats one with a wildcard. Between patterns of the same kind, the first segment that
/// differs decides, in that same order. If they still tie, a named method beats `*`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Vec<Policy>")]
pub struct Registry {
    root: Node,
}

impl Registry {
    /// A registry with no policies.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a policy. Fails with [`PolicyError::Duplicate`] if another policy's pattern matches
    /// exactly the same requests.
    pub fn with(mut self, policy: Policy) -> Result<Self, PolicyError> {
        self.insert(policy)?;
        Ok(self)
    }

    /// Like [`with`](Self::with), in place. After an error the registry is unchanged.
    pub fn insert(&mut self, policy: Policy) -> Result<(), PolicyError> {
        self.root.insert(policy)
    }

    /// Every policy, in an order that does not depend on how they were added.
    pub fn policies(&self) -> impl Iterator<Item = &Policy> {
        let mut policies = Vec::new();
        self.root.collect(&mut policies);
        policies.into_iter()
    }

    /// The most specific policy that matches an endpoint, if any does.
    pub fn find<'r, 'b>(&'r self, binding: &'b Binding) -> Option<Match<'r, 'b>> {
        let path = binding.path();
        self.root.find(binding.method(), segments(path)).map(|policy| Match { policy, path })
    }
}

impl TryFrom<Vec<Policy>> for Registry {
    type Error = PolicyError;

    fn try_from(policies: Vec<Policy>) -> Result<Self, PolicyError> {
        policies.into_iter().try_fold(Self::new(), Self::with)
    }
}

/// A policy, and the path that it was found for.
#[derive(Clone, Copy, Debug)]
pub struct Match<'r, 'b> {
    policy: &'r Policy,
    path: &'b str,
}

impl<'r, 'b> Match<'r, 'b> {
    /// The policy.
    pub fn policy(&self) -> &'r Policy {
        self.policy
    }

    /// The names of the pattern's parameters with their segments, which are still percent-encoded.
    pub fn params(&self) -> impl Iterator<Item = (&'r str, &'b str)> + use<'r, 'b> {
        let pairs = self.policy.pattern().segments.iter().zip(segments(self.path));
        pairs.filter_map(|(segment, value)| match segment {
            Segment::Parameter(name) => Some((name.as_str(), value)),
            _ => None,
        })
    }

    /// The segment that one parameter captured.
    pub fn param(&self, name: &str) -> Option<&'b str> {
        self.params().find(|(known, _)| *known == name).map(|(_, value)| value)
    }
}
