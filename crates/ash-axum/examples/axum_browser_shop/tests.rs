//! Fails if a route is left outside ASH, or if a rule is mistyped and so matches no route.

use ash_axum::{MemoryStore, RouteCheck};
use axum::body::Body;
use axum::http::{Request, header};
use tower::ServiceExt;

use crate::shop::CUSTOMER_HEADER;
use crate::{api_app, ash};

#[tokio::test]
async fn every_route_is_protected_and_every_rule_applies() {
    let ash = ash(MemoryStore::new()).unwrap();
    let app = api_app(&ash, Vec::new());

    // Only a customer's request gets as far as ASH.
    let sign_in = Request::post("/session").header(header::CONTENT_TYPE, "application/json");
    let sign_in = sign_in.body(Body::from(r#"{"name":"Ada"}"#)).unwrap();
    let signed_in = app.clone().oneshot(sign_in).await.unwrap();
    let set_cookie = signed_in.headers()[header::SET_COOKIE].to_str().unwrap();
    let (cookie, _attributes) = set_cookie.split_once(';').unwrap();

    let routes = RouteCheck::new([
        "GET /api/products",
        "GET /api/orders",
        "POST /api/orders",
        "POST /api/payments",
        "POST /api/cancellations",
        "GET /api/picture",
        "PUT /api/picture",
    ]);
    let routes = routes.header("cookie", cookie).header(CUSTOMER_HEADER, "416461");
    ash.check_routes(app, routes).await.unwrap();
}
