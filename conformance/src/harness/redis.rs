//! Redis in its three topologies.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ash_store::deadpool_redis::redis::{self, FromRedisValue, RedisResult};
use tempfile::TempDir;

use super::{Process, free_port, from_conda, wait_until};

/// One `redis-server`.
#[derive(Debug)]
pub struct Redis {
    /// The process.
    pub process: Process,
    /// Its port.
    pub port: u16,
    program: PathBuf,
    args: &'static [&'static str],
    dir: TempDir,
}

impl Redis {
    /// Starts a server that saves only when told to, with these further lines of configuration.
    pub fn start(config: &str) -> Self {
        Self::start_server("redis-server".into(), config)
    }

    /// Starts the newest Redis, from `.ci/conda redis`.
    pub fn start_newest() -> Self {
        Self::start_server(from_conda("redis").join("bin/redis-server"), "")
    }

    /// Starts the newest Valkey, from `.ci/conda valkey`.
    pub fn start_valkey() -> Self {
        Self::start_server(from_conda("valkey").join("bin/valkey-server"), "")
    }

    fn start_server(program: PathBuf, config: &str) -> Self {
        Self::start_with(program, &format!("save \"\"\nrepl-diskless-sync-delay 0\n{config}"), &[])
    }

    /// Starts a sentinel with this configuration.
    pub fn sentinel(config: &str) -> Self {
        Self::start_with("redis-server".into(), config, &["--sentinel"])
    }

    fn start_with(program: PathBuf, config: &str, args: &'static [&'static str]) -> Self {
        let (dir, port) = (TempDir::new().unwrap(), free_port());
        let config = format!("bind 127.0.0.1\nport {port}\ndir {:?}\n{config}\n", dir.path());
        std::fs::write(dir.path().join("redis.conf"), config).unwrap();
        let redis = Self { process: Self::spawn(&program, &dir, args), port, program, args, dir };
        redis.wait();
        redis
    }

    fn spawn(program: &Path, dir: &TempDir, args: &[&str]) -> Process {
        let config = dir.path().join("redis.conf");
        Process::spawn(Command::new(program).arg(config).args(args).stdout(Stdio::null()))
    }

    fn wait(&self) {
        let is_up = |reply: RedisResult<String>| {
            reply.map_or_else(|error| error.code() == Some("NOAUTH"), |_| true)
        };
        wait_until("Redis answers", || is_up(self.try_command(&["PING"])));
    }

    /// Kills the server and starts it again from its last snapshot.
    pub fn crash_and_restart(&mut self) {
        self.process.stop("KILL");
        self.restart();
    }

    /// Starts a server that was stopped, on the same port and from its last snapshot.
    pub fn restart(&mut self) {
        self.process = Self::spawn(&self.program, &self.dir, self.args);
        self.wait();
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// A field of its `INFO`.
    #[track_caller]
    pub fn info(&self, field: &str) -> String {
        // A sentinel closes all connections of the replica that it promotes.
        let info = self.try_command::<redis::InfoDict>(&["INFO"]);
        let value = info.unwrap_or_else(|_| self.command(&["INFO"])).get(field);
        value.unwrap_or_else(|| panic!("INFO has no {field}"))
    }

    /// Starts a replica of it, and waits until that is in step.
    pub fn replica(&self, config: &str) -> Self {
        let config = format!("replicaof 127.0.0.1 {}\n{config}", self.port);
        let replica = Self::start_server(self.program.clone(), &config);
        replica.wait_until_in_step();
        replica
    }

    /// Waits until this replica has its primary's data.
    pub fn wait_until_in_step(&self) {
        wait_until("the replica is in step", || self.info("master_link_status") == "up");
    }

    /// Makes this replica miss all that its primary does from now on.
    pub fn stop_following(&self, primary: &Self) {
        // With a wrong password it cannot reconnect.
        self.command::<()>(&["CONFIG", "SET", "masterauth", "wrong"]);
        primary.command::<()>(&["CLIENT", "KILL", "TYPE", "replica"]);
    }

    /// Runs a command on a new connection.
    #[track_caller]
    pub fn command<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_command(words).unwrap_or_else(|error| panic!("{words:?}: {error}"))
    }

    fn try_command<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        redis::cmd(words[0])
            .arg(&words[1..])
            .query(&mut redis::Client::open(self.url())?.get_connection()?)
    }
}

/// A primary, its replica and three sentinels that watch them as `ash`.
#[derive(Debug)]
pub struct Sentinel {
    /// The first primary.
    pub primary: Redis,
    /// The server that takes over.
    pub replica: Redis,
    /// The sentinels.
    pub sentinels: Vec<Redis>,
}

impl Sentinel {
    /// Starts them, and waits until a failover could succeed.
    pub fn start() -> Self {
        let primary = Redis::start("");
        let replica = primary.replica("");
        let config = format!(
            "sentinel monitor ash 127.0.0.1 {} 2\n\
             sentinel down-after-milliseconds ash 1500\nsentinel failover-timeout ash 3000",
            primary.port
        );
        let sentinels: Vec<_> = (0..3).map(|_| Redis::sentinel(&config)).collect();
        wait_until("the sentinels know each other", || {
            let is_ready = |info: String| info.contains("slaves=1,sentinels=3");
            sentinels.iter().all(|sentinel| is_ready(sentinel.command(&["INFO", "sentinel"])))
        });
        Self { primary, replica, sentinels }
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/ash", hosts(&self.sentinels))
    }
}

/// Three primaries that share the slots.
#[derive(Debug)]
pub struct Cluster {
    /// The servers, in the order of their slots.
    pub nodes: Vec<Redis>,
    /// Where the first of them listens for other nodes.
    first_bus_port: u16,
}

impl Cluster {
    /// Starts them, and waits until they agree.
    pub fn start() -> Self {
        let bus_ports = [free_port(), free_port(), free_port()];
        let cluster =
            Self { nodes: bus_ports.map(Self::node).into(), first_bus_port: bus_ports[0] };
        let slots = [["1", "0", "5460"], ["2", "5461", "10922"], ["3", "10923", "16383"]];
        for (node, [epoch, from, to]) in cluster.nodes.iter().zip(slots) {
            node.command::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", epoch]);
            node.command::<()>(&["CLUSTER", "ADDSLOTSRANGE", from, to]);
            cluster.introduce(node);
        }
        wait_until("the cluster is up", || cluster.nodes.iter().all(Self::is_up_for));
        cluster
    }

    /// Starts a Cluster of one node, which holds every slot.
    pub fn lone_node() -> Redis {
        let node = Self::node(free_port());
        node.command::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
        wait_until("the node is up", || Self::is_up_for(&node));
        node
    }

    fn node(bus_port: u16) -> Redis {
        Redis::start(&format!("cluster-enabled yes\ncluster-port {bus_port}"))
    }

    fn introduce(&self, node: &Redis) {
        let (port, bus_port) = (self.nodes[0].port.to_string(), self.first_bus_port.to_string());
        node.command::<()>(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus_port]);
    }

    fn is_up_for(node: &Redis) -> bool {
        node.command::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok")
    }

    /// Starts a replica of the first node, which takes over a few seconds after that one fails.
    pub fn add_replica(&self) -> Redis {
        let replica = Self::node(free_port());
        self.introduce(&replica);
        wait_until("the new node knows the others", || Self::is_up_for(&replica));
        let primary: String = self.nodes[0].command(&["CLUSTER", "MYID"]);
        replica.command::<()>(&["CLUSTER", "REPLICATE", &primary]);
        replica.wait_until_in_step();
        for node in self.nodes.iter().chain([&replica]) {
            node.command::<()>(&["CONFIG", "SET", "cluster-node-timeout", "2000"]);
            wait_until("every node knows the replica", || {
                !node.command::<Vec<String>>(&["CLUSTER", "REPLICAS", &primary]).is_empty()
            });
        }
        replica
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("redis+cluster://{}", hosts(&self.nodes))
    }
}

fn hosts(servers: &[Redis]) -> String {
    servers.iter().map(|server| format!("127.0.0.1:{}", server.port)).collect::<Vec<_>>().join(",")
}
