//! The Lua scripts, and a call of one.

use std::sync::LazyLock;

use deadpool_redis::redis::{self, Cmd};

pub(super) struct Script {
    source: &'static str,
    hash: String,
}

macro_rules! script {
    ($($file:literal),*) => {
        LazyLock::new(|| {
            let source = concat!($(include_str!(concat!("scripts/", $file))),*);
            Script { source, hash: redis::Script::new(source).get_hash().to_owned() }
        })
    };
}

pub(super) static PROBE: LazyLock<Script> = script!("fence.lua", "probe.lua");
pub(super) static INSERT: LazyLock<Script> = script!("fence.lua", "insert.lua");
pub(super) static GET: LazyLock<Script> = script!("get.lua");
pub(super) static SPEND: LazyLock<Script> = script!("fence.lua", "spend.lua");
pub(super) static LINK: LazyLock<Script> = script!("fence.lua", "link.lua");
pub(super) static COUNT: LazyLock<Script> = script!("count.lua");

/// A script with its one key and its arguments.
pub(super) struct Call {
    script: &'static Script,
    words: Vec<String>,
}

impl Call {
    pub(super) fn new(script: &'static Script, key: String) -> Self {
        Self { script, words: vec![key] }
    }

    pub(super) fn arg(mut self, argument: impl ToString) -> Self {
        self.words.push(argument.to_string());
        self
    }

    pub(super) fn by_hash(&self) -> Cmd {
        self.command("EVALSHA", &self.script.hash)
    }

    pub(super) fn with_source(&self) -> Cmd {
        self.command("EVAL", self.script.source)
    }

    fn command(&self, name: &str, script: &str) -> Cmd {
        let mut command = redis::cmd(name);
        command.arg(script).arg(1).arg(&self.words);
        command
    }
}
