//! The server for `conformance/web/matrix.test.js`. Its page runs the script that the argument names.

#[path = "../tests/clients/matrix/server.rs"]
mod server;

use std::error::Error;
use std::net::TcpListener;

use axum::response::Html;
use axum::routing::get;

const PAGE: &str =
    r#"<link rel="icon" href="data:,"><script type="module" src="/page.js"></script>"#;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut app = server::routes().route("/", get(Html(PAGE)));
    if let Some(path) = std::env::args().nth(1) {
        let script = ([("content-type", "text/javascript")], std::fs::read(path)?);
        app = app.route("/page.js", get(script));
    }
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(ash_conformance::reference::axum::serve(app, listener).await?)
}
