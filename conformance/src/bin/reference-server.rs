//! A protected API for testing clients in any language, on either adapter and any store.

use std::error::Error;
use std::io;
use std::net::TcpListener;
use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use ash_conformance::reference;
use ash_server::adapter::Adapter;
use ash_server::prelude::{Mode, V1HeaderNames};
use clap::{Parser, ValueEnum};
use tokio::sync::oneshot;

/// Kubernetes and many other platforms kill a process 30 seconds after SIGTERM.
const TIME_TO_STOP: Duration = Duration::from_secs(25);

/// A protected API for testing ASH clients. It also reads the ASH_* variables.
#[derive(Parser)]
struct Options {
    /// The adapter to run on
    #[arg(long, default_value = "axum")]
    framework: Framework,
    /// memory, or a Redis or SQL URL
    #[arg(long, default_value = "memory")]
    store: String,
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1:0")]
    listen: String,
    /// minimal, balanced or strict
    #[arg(long, default_value_t)]
    mode: Mode,
    /// A context's lifetime
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    ttl: u64,
    /// Issue ASHv1 contexts
    #[arg(long)]
    v1: bool,
    /// Give books for * /api/*
    #[arg(long)]
    books: bool,
    /// Keep answers on * /api/*
    #[arg(long)]
    answers: bool,
    /// Keep them on these routes instead. They must include POST /api/work
    #[arg(long, value_name = "PATTERN", default_value = "* /api/*", requires = "answers")]
    answers_on: String,
    /// How much of the store the live answers may take
    #[arg(long, value_name = "BYTES", requires = "answers")]
    answer_budget: Option<usize>,
    /// How long an answer can be read
    #[arg(long, value_name = "SECONDS", requires = "answers")]
    answer_lifetime: Option<u64>,
    /// How many calls may go on after their clients have hung up
    #[arg(long, value_name = "CALLS", requires = "answers")]
    max_calls_left_behind: Option<usize>,
    /// A header to tie contexts and books to. It may repeat
    #[arg(long, value_name = "NAME")]
    bind_header: Vec<String>,
    /// The header in which a trusted proxy gives the client's address
    #[arg(long, value_name = "NAME")]
    client_address_header: Option<String>,
    /// What a gateway strips from the path. It may repeat; / stands for none
    #[arg(long, value_name = "PATH")]
    public_prefix: Vec<String>,
    /// What a gateway puts in front of the path
    #[arg(long, value_name = "PATH")]
    added_prefix: Option<String>,
    /// Read a + in a query as the space that a gateway rewrote
    #[arg(long)]
    plus_is_space: bool,
    /// Accept raw bodies on /api/echo and below
    #[arg(long)]
    raw_bodies: bool,
    /// Refuse with 400, 403 and 409 in place of 45x to 48x
    #[arg(long)]
    standard_statuses: bool,
    /// The path of the context route
    #[arg(long, value_name = "PATH", default_value = ash_server::CONTEXT_PATH)]
    context_path: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum Framework {
    Axum,
    Actix,
}

async fn start<A: Adapter>(options: &Options) -> Result<(A, TcpListener), Box<dyn Error>> {
    let mut builder = reference::builder(ash_store::connect(&options.store).await?)
        .mode(options.mode)
        .lifetime(Duration::from_secs(options.ttl))
        .public_prefixes(&options.public_prefix)
        .added_prefix(options.added_prefix.as_deref().unwrap_or_default())
        .context_path(&options.context_path)
        .bind_headers(&options.bind_header)
        .read_env();
    if options.books {
        builder = builder.books("* /api/*");
    }
    if options.answers {
        builder = builder.keep_answers(&options.answers_on);
    }
    if let Some(bytes) = options.answer_budget {
        builder = builder.answer_budget(bytes);
    }
    if let Some(seconds) = options.answer_lifetime {
        builder = builder.answer_lifetime(Duration::from_secs(seconds));
    }
    if let Some(calls) = options.max_calls_left_behind {
        builder = builder.max_calls_left_behind(calls);
    }
    if let Some(name) = &options.client_address_header {
        builder = builder.client_address_header(name);
    }
    if options.plus_is_space {
        builder = builder.plus_is_space();
    }
    if options.raw_bodies {
        builder = builder.allow_raw_bodies_on("* /api/echo/*");
    }
    if options.standard_statuses {
        builder = builder.standard_statuses();
    }
    if options.v1 {
        builder =
            builder.allow_weak_v1(V1HeaderNames::default()).on_issue(|_, draft| Ok(draft.v1()));
    }
    let ash = builder.build()?;
    let listener = TcpListener::bind(&options.listen)
        .map_err(|error| format!("cannot listen on {}: {error}", options.listen))?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok((ash, listener))
}

/// Ends at the first SIGTERM or SIGINT from now on.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Ends at the first Ctrl-C from now on.
#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { interrupt.recv().await.unwrap_or_default() })
}

async fn run(options: &Options) -> Result<(), Box<dyn Error>> {
    let signal = stop_signal()?;
    let (tell_to_stop, told_to_stop) = oneshot::channel();
    let out_of_time = async {
        signal.await;
        let _ = tell_to_stop.send(());
        tokio::time::sleep(TIME_TO_STOP).await;
    };
    let stop = async { told_to_stop.await.unwrap_or_default() };
    let calls_left = match options.framework {
        Framework::Axum => {
            let (ash, listener) = start(options).await?;
            // The listener closes first, so that a balancer sends new calls elsewhere.
            let serve = async {
                reference::axum::serve_until(reference::axum::routes(&ash), listener, stop).await?;
                ash.shutdown().await;
                Ok(())
            };
            tokio::select! {
                result = serve => return result,
                () = out_of_time => ash.calls_in_flight(),
            }
        }
        Framework::Actix => {
            let (ash, listener) = start::<ash_actix::Ash>(options).await?;
            // Calls whose clients have hung up run on the workers, which must stop last.
            let stopping = ash.clone();
            let stop = async move {
                stop.await;
                stopping.shutdown().await;
            };
            let mut serve = pin!(reference::actix::serve_until(ash.clone(), listener, stop));
            tokio::select! {
                result = &mut serve => return Ok(result?),
                () = out_of_time => ash.calls_in_flight(),
            }
        }
    };
    eprintln!("stopping after {TIME_TO_STOP:?} with {calls_left} calls in flight");
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    let options = Options::parse();
    ash_conformance::harness::install_tls();
    // Only the server's own failures: a caller that never reads this pipe must not fill it.
    let errors = tracing_subscriber::filter::LevelFilter::ERROR;
    tracing_subscriber::fmt().with_max_level(errors).with_writer(io::stderr).init();
    if let Err(error) = run(&options).await {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
