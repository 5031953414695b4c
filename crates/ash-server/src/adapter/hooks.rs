//! The application's hooks, and the wrapper that presents a framework's request to the rest of the
//! server.

use std::net::{IpAddr, SocketAddr};

use super::Adapter;
use crate::draft::Draft;
use crate::request::Incoming;
use crate::response::Refusal;

type Hook<In, Out> = Option<Box<dyn Fn(&In) -> Out + Send + Sync>>;
type IssueHook<In> = Option<Box<dyn Fn(&In, Draft) -> Result<Draft, Refusal> + Send + Sync>>;
type RefusalHook<In, Out> = Option<Box<dyn Fn(&In, &Refusal) -> Option<Out> + Send + Sync>>;

pub(crate) struct Hooks<A: Adapter> {
    pub(crate) user: Hook<A::Request, Option<String>>,
    pub(crate) rate_limit_key: Hook<A::Request, Option<String>>,
    pub(crate) skip: Hook<A::Request, bool>,
    pub(crate) on_issue: IssueHook<A::Request>,
    pub(crate) on_refusal: Hook<Refusal, Option<A::Response>>,
    pub(crate) on_refused_request: RefusalHook<A::Request, A::Response>,
}

impl<A: Adapter> Default for Hooks<A> {
    fn default() -> Self {
        Self {
            user: None,
            rate_limit_key: None,
            skip: None,
            on_issue: None,
            on_refusal: None,
            on_refused_request: None,
        }
    }
}

/// A framework's request, together with the application's hooks.
pub(super) struct Hooked<'a, A: Adapter> {
    pub(super) request: &'a A::Request,
    pub(super) hooks: &'a Hooks<A>,
}

impl<A: Adapter> Incoming for Hooked<'_, A> {
    fn method(&self) -> &str {
        A::method(self.request)
    }

    fn path_and_query(&self) -> (&str, &str) {
        A::path_and_query(self.request)
    }

    fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        A::headers(self.request)
    }

    fn authority(&self) -> Option<&str> {
        A::authority(self.request)
    }

    fn peer(&self) -> Option<IpAddr> {
        A::peer(self.request)
    }

    fn shared_connection(&self) -> Option<SocketAddr> {
        A::shared_connection(self.request)
    }

    fn user(&self) -> Option<String> {
        self.hooks.user.as_ref().and_then(|hook| hook(self.request))
    }

    fn rate_limit_key(&self) -> Option<String> {
        self.hooks.rate_limit_key.as_ref().and_then(|hook| hook(self.request))
    }

    fn on_issue(&self, draft: Draft) -> Result<Draft, Refusal> {
        match &self.hooks.on_issue {
            Some(hook) => hook(self.request, draft),
            None => Ok(draft),
        }
    }
}
