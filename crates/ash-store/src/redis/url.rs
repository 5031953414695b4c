//! Redis URLs. Those of Sentinel and Cluster list several hosts, which a URL parser refuses.

use std::collections::HashMap;
use std::str::FromStr;
use std::time::Duration;

use deadpool_redis::cluster::ClusterClientBuilder;
use deadpool_redis::redis::io::tcp::TcpSettings;
use deadpool_redis::redis::{Client, ConnectionInfo, IntoConnectionInfo};
use percent_encoding::percent_decode_str;

use super::script::Fence;
use super::sentinel::Sentinels;
use super::source::Source;
use crate::ConnectError;

const MALFORMED: ConnectError = ConnectError::Url(
    "a host, port or database is malformed; percent-encode any / ? # or @ in a password",
);

/// The timeout for connecting to one Cluster node. The client waits for every node, so an
/// unresponsive one delays connecting by this long.
const CLUSTER_HANDSHAKE: Duration = Duration::from_secs(3);

const UNKNOWN_OPTION: ConnectError = ConnectError::Url(
    "the options of a Redis URL are key_prefix and dangerously_disable_failover_fence=true; \
     redis+sentinel:// also takes sentinel_password, and redis+unix:// takes db, user and pass",
);

/// A parsed Redis URL. An unknown option is an error, so nothing is silently ignored.
pub(super) struct RedisUrl {
    pub(super) source: Source,
    pub(super) key_prefix: Option<String>,
    pub(super) fence: Fence,
}

impl FromStr for RedisUrl {
    type Err = ConnectError;

    fn from_str(url: &str) -> Result<Self, ConnectError> {
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let mut address = Address::parse(url)?;
        let (mut key_prefix, mut fence) = (None, Fence::On);
        for (name, value) in options(query)? {
            match (name, value, address.topology) {
                ("key_prefix", prefix, _) => {
                    key_prefix = Some(percent_decode_str(prefix).decode_utf8_lossy().into_owned())
                }
                ("dangerously_disable_failover_fence", "true", _) => fence = Fence::Off,
                ("dangerously_disable_failover_fence", "false", _) => fence = Fence::On,
                ("sentinel_password", password, "sentinel") => {
                    address.sentinel_password = Some(password)
                }
                ("db", database, "unix") => address.socket.database = database,
                ("user", user, "unix") => address.socket.user = user,
                ("pass", password, "unix") => address.socket.password = password,
                _ => return Err(UNKNOWN_OPTION),
            }
        }

        // Without a provider, rustls would panic on the first connection.
        #[cfg(feature = "redis-tls")]
        if address.scheme == "rediss" && rustls::crypto::CryptoProvider::get_default().is_none() {
            return Err(ConnectError::NoCryptoProvider);
        }
        Ok(Self { source: address.source()?, key_prefix, fence })
    }
}

fn options(query: &str) -> Result<HashMap<&str, &str>, ConnectError> {
    let mut options = HashMap::new();
    for option in query.split('&').filter(|option| !option.is_empty()) {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        if options.insert(name, value).is_some_and(|earlier| earlier != value) {
            return Err(ConnectError::Url("an option is given twice, with different values"));
        }
    }
    Ok(options)
}

/// Sets `TCP_NODELAY`. The store batches its own writes, so Nagle's algorithm would only add delay.
fn without_delay() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

/// The parts of a URL, still percent-encoded.
#[derive(Default)]
struct Address<'a> {
    scheme: &'a str,
    topology: &'a str,
    credentials: &'a str,
    hosts: &'a str,
    path: &'a str,
    sentinel_password: Option<&'a str>,
    socket: SocketOptions<'a>,
}

/// What the driver's own URLs for a Unix socket put in their query.
#[derive(Default)]
struct SocketOptions<'a> {
    database: &'a str,
    user: &'a str,
    password: &'a str,
}

impl<'a> Address<'a> {
    fn parse(url: &'a str) -> Result<Self, ConnectError> {
        let (scheme, rest) = url.split_once("://").ok_or(MALFORMED)?;
        let (scheme, topology) = scheme.split_once('+').unwrap_or((scheme, ""));
        // The driver reads a fragment only with TLS. Elsewhere it would drop all that follows it.
        if scheme != "rediss" && rest.contains('#') {
            return Err(MALFORMED);
        }
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        Ok(Self { scheme, topology, credentials, hosts, path, ..Self::default() })
    }

    fn source(&self) -> Result<Source, ConnectError> {
        Ok(match self.topology {
            "sentinel" => Source::Sentinel(self.sentinels()?.into()),
            "cluster" => {
                let builder = ClusterClientBuilder::new(self.nodes(self.credentials, self.path)?);
                let client = builder
                    .connection_timeout(CLUSTER_HANDSHAKE)
                    .tcp_settings(without_delay())
                    .build();
                Source::Cluster(client.map_err(|_| MALFORMED)?.into())
            }
            "unix" => Source::Single(client(self.unix_socket()?)?.into()),
            _ => {
                Source::Single(client(self.node(self.credentials, self.hosts, self.path)?)?.into())
            }
        })
    }

    fn sentinels(&self) -> Result<Sentinels, ConnectError> {
        let (service, database) = self.path.split_once('/').unwrap_or((self.path, ""));
        if service.is_empty() {
            return Err(ConnectError::Url("a Sentinel URL ends with /service"));
        }
        let credentials = self.sentinel_password.map(|password| format!(":{password}"));
        let sentinels = self.nodes(&credentials.unwrap_or_default(), "")?;
        Ok(Sentinels {
            clients: sentinels.into_iter().map(client).collect::<Result<_, _>>()?,
            service: service.to_owned(),
            primary: self.node(self.credentials, "localhost", database)?,
        })
    }

    fn unix_socket(&self) -> Result<ConnectionInfo, ConnectError> {
        if !matches!(self.hosts, "" | "localhost") || self.path.is_empty() {
            return Err(ConnectError::Url(
                "a socket's path is absolute, as in redis+unix:///run/redis.sock",
            ));
        }
        let SocketOptions { database, user, password } = self.socket;
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
        let mut settings =
            self.node(self.credentials, "localhost", database)?.redis_settings().clone();
        if !user.is_empty() {
            settings = settings.set_username(decoded(user));
        }
        if !password.is_empty() {
            settings = settings.set_password(decoded(password));
        }
        let socket = format!("redis+unix:///{}", self.path).into_connection_info();
        Ok(socket.map_err(|_| MALFORMED)?.set_redis_settings(settings))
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
        let url = format!("{}://{credentials}@{host}/{database}", self.scheme);
        let node = url.into_connection_info().map_err(|_| MALFORMED)?;
        // Skip the driver's `CLIENT SETINFO` greeting, because twemproxy disconnects on it.
        let settings = node.redis_settings().clone().set_skip_set_lib_name();
        Ok(node.set_redis_settings(settings).set_tcp_settings(without_delay()))
    }
}

fn client(node: ConnectionInfo) -> Result<Client, ConnectError> {
    Client::open(node).map_err(|_| MALFORMED)
}
