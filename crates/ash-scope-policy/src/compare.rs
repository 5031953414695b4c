//! How the routes of two patterns relate.

use crate::Pattern;
use crate::pattern::{Segment, methods};

/// ```
/// use ash_scope_policy::Pattern;
///
/// let (api, orders): (Pattern, Pattern) = ("POST /api/*".parse()?, "* /api/orders".parse()?);
/// assert!(api.overlaps(&orders) && !api.includes(&orders));
/// assert!(api.includes(&"POST /api/orders/:id".parse()?));
/// assert_eq!(api.intersection(&orders).unwrap().as_str(), "POST /api/orders");
/// # Ok::<(), ash_scope_policy::PolicyError>(())
/// ```
impl Pattern {
    /// Whether every request that matches `other` also matches this pattern.
    pub fn includes(&self, other: &Self) -> bool {
        self.includes_method(other) && includes(&self.segments, &other.segments)
    }

    /// Whether some request matches both patterns.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.intersection(other).is_some()
    }

    /// A pattern for the routes that match both patterns, or `None` if no route does. Parameters
    /// keep the names that they have in `self`.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let narrower = match (self.includes_method(other), other.includes_method(self)) {
            (true, _) => other,
            (_, true) => self,
            _ => return None,
        };
        Some(Self::from_parts(&narrower.method, intersection(&self.segments, &other.segments)?))
    }

    fn includes_method(&self, other: &Self) -> bool {
        methods(&other.method).any(|method| method == self.method)
    }
}

fn includes(wide: &[Segment], narrow: &[Segment]) -> bool {
    match (wide, narrow) {
        ([], []) | ([Segment::Rest, ..], _) => true,
        ([], _) | (_, [] | [Segment::Rest, ..]) => false,
        ([exact @ Segment::Exact(_), ..], [other, ..]) if exact != other => false,
        ([_, wide @ ..], [_, narrow @ ..]) => includes(wide, narrow),
    }
}

fn intersection(one: &[Segment], other: &[Segment]) -> Option<Vec<Segment>> {
    // Rename the other pattern's parameters after their position, since their names may clash with
    // this pattern's. Its inner wildcards become such parameters too: one that ended up last would
    // match the whole rest of a path.
    let own = |(at, segment): (usize, &Segment)| match segment {
        Segment::Parameter(_) | Segment::Wildcard => Segment::Parameter(format!("_{at}")),
        segment => segment.clone(),
    };
    let (mut one, mut other) = (one.iter().cloned(), other.iter().enumerate().map(own));
    let mut both = Vec::new();
    loop {
        match (one.next(), other.next()) {
            (None | Some(Segment::Rest), None) | (None, Some(Segment::Rest)) => return Some(both),
            (Some(Segment::Rest), Some(next)) => {
                return Some(both.into_iter().chain([next]).chain(other).collect());
            }
            (Some(next), Some(Segment::Rest)) => {
                return Some(both.into_iter().chain([next]).chain(one).collect());
            }
            (None, _) | (_, None) => return None,
            (Some(Segment::Exact(one)), Some(Segment::Exact(other))) if one != other => {
                return None;
            }
            (Some(Segment::Wildcard), Some(next))
            | (_, Some(next @ Segment::Exact(_)))
            | (Some(next), _) => both.push(next),
        }
    }
}
