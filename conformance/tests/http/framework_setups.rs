//! Ways of putting an application together that only one framework has.

use std::net::{SocketAddr, TcpListener};

use ash_conformance::harness::{Api, Call};
use ash_conformance::reference;
use ash_server::prelude::*;

use crate::apps::{ORDER, Probe, echo};

fn listen() -> (TcpListener, Api) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let api = Api(listener.local_addr().unwrap());
    (listener, api)
}

/// A gzip member with one stored block, whose checksum is that of `{"a":1}`.
const GZIPPED: &[u8] =
    b"\x1f\x8b\x08\0\0\0\0\0\0\xff\x01\x07\0\xf8\xff{\"a\":1}\xaf\xac\x1b\x56\x07\0\0\0";

#[test]
fn the_layer_takes_any_body_under_plain_hyper() {
    use axum::body::Body;
    use axum::extract::ConnectInfo;
    use hyper_util::rt::TokioIo;
    use hyper_util::service::TowerToHyperService;
    use tower_http::decompression::RequestDecompressionLayer;
    use tower_http::limit::RequestBodyLimitLayer;

    let (runtime, (listener, api)) = (tokio::runtime::Runtime::new().unwrap(), listen());
    let ash = ash_axum::Ash::new(MemoryStore::new());
    let app = ash
        .context_route()
        .fallback(async |body: Body| axum::body::to_bytes(body, 1000).await.unwrap());
    runtime.spawn(async move {
        listener.set_nonblocking(true).unwrap();
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        while let Ok((socket, peer)) = listener.accept().await {
            let service = tower::ServiceBuilder::new()
                .layer(axum::Extension(ConnectInfo::<SocketAddr>(peer)))
                .layer(RequestDecompressionLayer::new())
                .layer(RequestBodyLimitLayer::new(200))
                .layer(ash.layer())
                .service(app.clone());
            let server = hyper::server::conn::http1::Builder::new();
            tokio::spawn(
                server.serve_connection(TokioIo::new(socket), TowerToHyperService::new(service)),
            );
        }
    });

    assert_eq!(api.sign_and_send(echo()).ok().text(), ORDER);
    api.send(&echo()).refused(483, "missing");
    let compressed =
        |plain| api.sign(echo().body(plain)).header("content-encoding", "gzip").body(GZIPPED);
    assert_eq!(api.send(&compressed(r#"{"a":1}"#)).ok().text(), r#"{"a":1}"#);
    api.send(&compressed(r#"{"a":2}"#)).refused(460, "body");
    assert_eq!(api.sign_and_send(echo().body(format!("{:300}", 1))).status, 413);
}

#[test]
fn a_memory_store_made_in_an_actix_worker_is_warned_of() {
    let warnings = |in_actix_system: bool, shared: Option<MemoryStore>| {
        let (probe, (listener, api)) = (Probe::new(), listen());
        let watcher = probe.clone();
        let factory = move || {
            watcher.watch_this_thread();
            let ash = ash_actix::Ash::new(shared.clone().unwrap_or_default());
            actix_web::App::new().configure(|config| reference::actix::routes(&ash, config))
        };
        let serve = async move {
            let server = actix_web::HttpServer::new(factory).workers(1).disable_signals();
            let server = server.listen(listener).unwrap().run();
            let (handle, server) = (server.handle(), tokio::spawn(server));
            tokio::task::spawn_blocking(move || api.sign_and_send(echo()).ok()).await.unwrap();
            handle.stop(false).await;
            server.await.unwrap().unwrap();
        };
        match in_actix_system {
            true => actix_web::rt::System::new().block_on(serve),
            false => tokio::runtime::Runtime::new().unwrap().block_on(serve),
        }
        probe.take_warnings()
    };
    for in_actix_system in [true, false] {
        let own = warnings(in_actix_system, None);
        assert!(matches!(&own[..], [one] if one.contains("outside the closure")), "{own:?}");
        assert_eq!(warnings(in_actix_system, Some(MemoryStore::new())), [""; 0]);
    }
    // An application's tests make the store and the middleware on one thread.
    let probe = Probe::new();
    probe.watch(|| ash_actix::Ash::new(MemoryStore::new()).middleware());
    assert_eq!(probe.take_warnings(), [""; 0]);
}

/// Holds an application that authenticates in an extractor to what the manual's recipe promises.
fn assert_only_accounts_get_contexts(api: Api) {
    let of = |call: Call, account| call.header("authorization", account);
    assert_eq!(api.send(&echo().context_request()).status, 401);
    let signed =
        of(echo(), "kim").signed(&api.send(&of(echo().context_request(), "kim")).context());
    api.send(&of(signed.clone(), "lee")).refused(461, "another user");
    assert_eq!(api.send(&signed).ok().text(), "kim");
}

#[derive(Clone)]
struct Account(String);

mod on_axum {
    use axum::extract::{FromRequestParts, Request};
    use axum::http::{StatusCode, request::Parts};

    use super::*;

    impl<S: Sync> FromRequestParts<S> for Account {
        type Rejection = StatusCode;

        async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
            reference::header::<ash_axum::Ash>(parts, "authorization")
                .map(Self)
                .ok_or(StatusCode::UNAUTHORIZED)
        }
    }

    async fn sign_in(account: Account, mut request: Request) -> Request {
        request.extensions_mut().insert(account);
        request
    }

    #[test]
    fn an_extractor_can_guard_the_context_route() {
        let ash = ash_axum::Ash::builder(MemoryStore::new())
            .user(|request| Some(request.extensions.get::<Account>()?.0.clone()))
            .bind_user("* /*")
            .build()
            .unwrap();
        let app = axum::Router::new()
            .route("/api/echo", axum::routing::post(async |account: Account| account.0))
            .route_layer(ash.layer())
            .merge(ash.context_route())
            .route_layer(axum::middleware::map_request(sign_in));
        let (runtime, (listener, api)) = (tokio::runtime::Runtime::new().unwrap(), listen());
        runtime.spawn(reference::axum::serve(app, listener));
        assert_only_accounts_get_contexts(api);
    }
}

mod on_actix {
    use actix_web::body::MessageBody;
    use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
    use actix_web::middleware::{Next, from_fn};
    use actix_web::{Error, FromRequest, HttpMessage, HttpRequest, error, web};

    use super::*;

    impl FromRequest for Account {
        type Error = Error;
        type Future = std::future::Ready<Result<Self, Error>>;

        fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
            let account = reference::header::<ash_actix::Ash>(request, "authorization").map(Self);
            std::future::ready(account.ok_or_else(|| error::ErrorUnauthorized("sign in")))
        }
    }

    async fn sign_in(
        account: Account,
        request: ServiceRequest,
        next: Next<impl MessageBody>,
    ) -> Result<ServiceResponse<impl MessageBody>, Error> {
        request.extensions_mut().insert(account);
        next.call(request).await
    }

    #[test]
    fn an_extractor_can_guard_the_context_route() {
        let ash = ash_actix::Ash::builder(MemoryStore::new())
            .user(|request| Some(request.extensions().get::<Account>()?.0.clone()))
            .bind_user("* /*")
            .build()
            .unwrap();
        let app = move || {
            let api = web::scope("/api")
                .route("/echo", web::post().to(async |account: Account| account.0));
            actix_web::App::new()
                .service(ash.context_route().wrap(from_fn(sign_in)))
                .service(api.wrap(ash.middleware()).wrap(from_fn(sign_in)))
        };
        let (runtime, (listener, api)) = (tokio::runtime::Runtime::new().unwrap(), listen());
        runtime.spawn(
            actix_web::HttpServer::new(app)
                .workers(1)
                .disable_signals()
                .listen(listener)
                .unwrap()
                .run(),
        );
        assert_only_accounts_get_contexts(api);
    }
}
