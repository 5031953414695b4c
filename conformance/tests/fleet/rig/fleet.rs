//! Processes of the reference server, and the runs of their handlers.

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use ash_conformance::harness::{Api, Call, ReferenceServer, free_port, wait_until};

use super::Write;

const REFERENCE_SERVER: &str = env!("CARGO_BIN_EXE_reference-server");

/// A file in `target/debug/examples`. `builder` is the command that puts it there.
pub fn built(name: &str, builder: &str) -> PathBuf {
    let path = Path::new(REFERENCE_SERVER).with_file_name("examples").join(name);
    assert!(path.exists(), "run `{builder}` to build {}", path.display());
    path
}

/// A server that keeps its address when it is started again.
pub struct Instance {
    pub server: ReferenceServer,
    launch: Launch,
    /// For each of its processes, the thread that reads what it prints.
    readers: Vec<JoinHandle<()>>,
}

struct Launch {
    program: PathBuf,
    args: Vec<String>,
    env: Vec<(&'static str, &'static str)>,
    /// The writes whose `work` lines the processes have printed.
    runs: Arc<Mutex<Vec<Write>>>,
}

impl Launch {
    fn spawn(&self) -> (ReferenceServer, JoinHandle<()>) {
        let args: Vec<_> = self.args.iter().map(String::as_str).collect();
        let program = self.program.to_str().unwrap();
        let (server, output) = ReferenceServer::start_with_output(program, &args, &self.env);
        let runs = Arc::clone(&self.runs);
        let write = |line: String| Write::named_in(&line).expect("a `work` line");
        let writes = output.lines().map(move |line| write(line.unwrap()));
        let read = move || writes.for_each(|write| runs.lock().unwrap().push(write));
        (server, std::thread::spawn(read))
    }
}

impl Instance {
    /// A reference server with no rate limit.
    pub fn start(framework: &str, store: &str, flags: &[&str]) -> Self {
        Self::start_with_env(framework, store, flags, &[])
    }

    pub fn start_with_env(
        framework: &str,
        store: &str,
        flags: &[&str],
        env: &[(&'static str, &'static str)],
    ) -> Self {
        let args = [&["--framework", framework, "--store", store], flags].concat();
        Self::of_program(REFERENCE_SERVER.into(), &args, env)
    }

    /// Any server that takes `--listen`, and prints its address as the reference server does.
    pub fn of_program(
        program: PathBuf,
        args: &[&str],
        env: &[(&'static str, &'static str)],
    ) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let args = [args, &["--listen", &address]].concat().into_iter().map(String::from).collect();
        let launch = Launch { program, args, env: env.to_vec(), runs: Arc::default() };
        let (server, reader) = launch.spawn();
        Self { server, launch, readers: vec![reader] }
    }

    /// Ends the process with this signal if it still runs, and starts another.
    pub fn restart(&mut self, signal: &str) {
        self.server.process.stop(signal);
        let (server, reader) = self.launch.spawn();
        self.server = server;
        self.readers.push(reader);
    }

    /// One write for each run that has been reported so far.
    pub fn runs(&self) -> Vec<Write> {
        self.launch.runs.lock().unwrap().clone()
    }

    /// Lets the handlers under way end, and gives one write for each run.
    pub fn finish(mut self) -> Vec<Write> {
        self.server.process.stop("TERM");
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        self.runs()
    }
}

/// Instances on one store.
pub struct Fleet {
    pub instances: Vec<Instance>,
}

impl Fleet {
    /// One instance on axum and one on actix-web.
    pub fn start(store: &str, flags: &[&str]) -> Self {
        let start = |framework| Instance::start(framework, store, flags);
        Self { instances: ["axum", "actix"].map(start).into() }
    }

    pub fn apis(&self) -> Vec<Api> {
        self.instances.iter().map(|instance| instance.server.api).collect()
    }

    /// Waits until each instance has issued a context and spent it.
    pub fn wait_until_serving(&self) {
        let echo = Call::new("POST /api/echo");
        for api in self.apis() {
            wait_until("the instance serves", || {
                let issued = api.send(&echo.context_request());
                issued.status == 200
                    && api.send(&echo.clone().signed(&issued.context())).status == 200
            });
        }
    }

    /// Lets the handlers under way end, and gives one write for each run.
    pub fn finish(self) -> Vec<Write> {
        self.instances.into_iter().flat_map(Instance::finish).collect()
    }
}
