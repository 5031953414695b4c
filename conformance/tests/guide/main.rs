//! The code of `docs/guide.md`, held to that page and run, and the checks of the whole manual.

mod manual;
mod page;
mod payments;
mod service;
mod steps;
mod stopping;

mod on_axum {
    include!("code/axum.rs");

    pub fn run() {
        main().unwrap();
    }

    /// The page's `serve`, with a handler that the test controls.
    #[tokio::main]
    pub async fn run_with_slow_handler(address: &str, grace: Duration) {
        let ash = crate::stopping::ash::<Ash>();
        let app = Router::new()
            .route("/api/slow", post(crate::stopping::slow_handler))
            .route_layer(ash.layer())
            .merge(ash.context_route())
            .layer(ash.answers_layer());
        serve(&ash, app, address, grace).await.unwrap();
    }
}

mod on_actix {
    include!("code/actix.rs");

    pub fn run() {
        main().unwrap();
    }

    /// The page's `serve`, with a handler that the test controls.
    #[actix_web::main]
    pub async fn run_with_slow_handler(address: &str, grace: Duration) {
        let routes: Routes = |ash, config| {
            let slow = web::resource("/api/slow").post(crate::stopping::slow_handler);
            let slow = slow.wrap(ash.middleware()).wrap(ash.answers_middleware());
            config.service(slow).service(ash.context_route());
        };
        serve(&crate::stopping::ash(), routes, address, grace).await.unwrap();
    }
}

mod client {
    include!("code/client.rs");

    /// What the page's function gives for each of several calls with one client.
    pub fn place_orders(api: &str, count: usize) -> Vec<String> {
        ash_conformance::harness::install_tls();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let client = ash_client::Client::new(reqwest::Client::builder().no_proxy()).unwrap();
        (0..count).map(|_| runtime.block_on(place_order(&client, api)).unwrap()).collect()
    }
}
