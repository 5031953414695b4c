//! The parser of Redis URLs, with stand-ins for the types that it fills in. They cannot connect.

#![allow(dead_code, reason = "only the store reads what the parser fills in")]
#![allow(unexpected_cfgs, reason = "the included file names a feature of ash-store")]

#[path = "../../../../crates/ash-store/src/redis/url.rs"]
mod url;

mod script {
    pub enum Fence {
        On,
        Off,
    }
}

mod sentinel {
    use deadpool_redis::redis::{Client, ConnectionInfo};

    pub struct Sentinels {
        pub clients: Vec<Client>,
        pub service: String,
        pub primary: ConnectionInfo,
    }
}

mod source {
    use deadpool_redis::redis::Client;
    use deadpool_redis::redis::cluster::ClusterClient;

    pub enum Source {
        Single(Box<Client>),
        Sentinel(Box<super::sentinel::Sentinels>),
        Cluster(Box<ClusterClient>),
    }
}

pub fn turns_fence_off(url: &str) -> Result<bool, crate::ConnectError> {
    Ok(matches!(url.parse::<url::RedisUrl>()?.fence, script::Fence::Off))
}
