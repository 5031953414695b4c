//! Redis URLs. Those of Sentinel and Cluster list several hosts, which a URL parser refuses.

use std::sync::Arc;

use deadpool_redis::redis::{ConnectionInfo, IntoConnectionInfo};
use deadpool_redis::sentinel::{SentinelNodeConnectionInfo, SentinelServerType, TlsMode};
use deadpool_redis::{cluster, sentinel};
use percent_encoding::percent_decode_str;

use super::{RedisPool, RedisStore};
use crate::{ConnectError, Store};

const MALFORMED: ConnectError = ConnectError::Url(
    "a host, port or database is malformed; percent-encode any / ? # or @ in a password",
);

pub(crate) async fn open(url: &str) -> Result<Arc<dyn Store>, ConnectError> {
    let (url, query) = url.split_once('?').unwrap_or((url, ""));
    let mut address = Address::parse(url)?;
    let (mut key_prefix, mut fenced) = (None, true);
    for option in query.split('&').filter(|option| !option.is_empty()) {
        match option.split_once('=').unwrap_or((option, "")) {
            ("key_prefix", prefix) => {
                key_prefix = Some(percent_decode_str(prefix).decode_utf8_lossy())
            }
            ("sentinel_password", password) => address.sentinel_password = Some(password),
            ("dangerously_disable_failover_fence", off @ ("true" | "false")) => {
                fenced = off == "false"
            }
            _ => {
                return Err(ConnectError::Url(
                    "the options of a Redis URL are key_prefix, sentinel_password and \
                     dangerously_disable_failover_fence=true",
                ));
            }
        }
    }

    // Without a provider, rustls would panic on the first connection.
    #[cfg(feature = "redis-tls")]
    if address.scheme == "rediss" && rustls::crypto::CryptoProvider::get_default().is_none() {
        return Err(ConnectError::NoCryptoProvider);
    }
    let mut builder = RedisStore::builder(address.pool()?);
    builder.fenced = fenced;
    if let Some(prefix) = key_prefix {
        builder = builder.key_prefix(prefix);
    }
    Ok(Arc::new(builder.connect().await?))
}

struct Address<'a> {
    scheme: &'a str,
    topology: &'a str,
    credentials: &'a str,
    hosts: &'a str,
    path: &'a str,
    sentinel_password: Option<&'a str>,
}

impl<'a> Address<'a> {
    fn parse(url: &'a str) -> Result<Self, ConnectError> {
        let (scheme, rest) = url.split_once("://").ok_or(MALFORMED)?;
        let (scheme, topology) = scheme.split_once('+').unwrap_or((scheme, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        Ok(Self { scheme, topology, credentials, hosts, path, sentinel_password: None })
    }

    fn pool(&self) -> Result<RedisPool, ConnectError> {
        let pool = match self.topology {
            "sentinel" => sentinel::Pool::builder(self.sentinel()?).build().map(Into::into),
            "cluster" => {
                let nodes = self.nodes(self.credentials, self.path)?;
                let manager = cluster::Manager::new(nodes, false).map_err(|_| MALFORMED)?;
                cluster::Pool::builder(manager).build().map(Into::into)
            }
            _ => {
                let node = self.node(self.credentials, self.hosts, self.path)?;
                let manager = deadpool_redis::Manager::new(node).map_err(|_| MALFORMED)?;
                deadpool_redis::Pool::builder(manager).build().map(Into::into)
            }
        };
        pool.map_err(|error| crate::StoreError::backend(error).into())
    }

    fn sentinel(&self) -> Result<sentinel::Manager, ConnectError> {
        let (service, database) = self.path.split_once('/').unwrap_or((self.path, ""));
        if service.is_empty() {
            return Err(ConnectError::Url("a Sentinel URL ends with /service"));
        }
        // Sentinel names the primary's host. The rest of this address is what matters.
        let primary = self.node(self.credentials, "localhost", database)?;
        let primary = SentinelNodeConnectionInfo {
            tls_mode: (self.scheme == "rediss").then_some(TlsMode::Secure),
            redis_connection_info: Some(primary.redis_settings().clone().into()),
        };
        let credentials = self.sentinel_password.map(|password| format!(":{password}"));
        let sentinels = self.nodes(&credentials.unwrap_or_default(), "")?;
        sentinel::Manager::new(
            sentinels,
            service.to_owned(),
            Some(primary),
            SentinelServerType::Master,
        )
        .map_err(|_| MALFORMED)
    }

    fn nodes(
        &self,
        credentials: &str,
        database: &str,
    ) -> Result<Vec<ConnectionInfo>, ConnectError> {
        self.hosts.split(',').map(|host| self.node(credentials, host, database)).collect()
    }

    fn node(
        &self,
        credentials: &str,
        host: &str,
        database: &str,
    ) -> Result<ConnectionInfo, ConnectError> {
        format!("{}://{credentials}@{host}/{database}", self.scheme)
            .into_connection_info()
            .map_err(|_| MALFORMED)
    }
}
