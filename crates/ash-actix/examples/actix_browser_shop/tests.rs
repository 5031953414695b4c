//! Fails if a route is left outside ASH, or if a rule is mistyped and so matches no route.

use std::net::Ipv4Addr;

use actix_web::http::header::ContentType;
use actix_web::test::{TestRequest, call_service, init_service};
use ash_actix::{MemoryStore, RouteCheck};

use crate::session::Sessions;
use crate::shop::{CUSTOMER_HEADER, Shop};
use crate::{api_app, ash};

#[actix_web::test]
async fn every_route_is_protected_and_every_rule_applies() {
    let (ash, sessions) = (ash(MemoryStore::new()).unwrap(), Sessions::new());
    let app = || api_app(&ash, &Shop::default(), &sessions, (Ipv4Addr::LOCALHOST, 3001).into());

    // Only a customer's request gets as far as ASH.
    let sign_in = TestRequest::post().uri("/session").insert_header(ContentType::json());
    let sign_in = sign_in.set_payload(r#"{"name":"Ada"}"#).to_request();
    let signed_in = call_service(&init_service(app()).await, sign_in).await;
    let cookie = signed_in.response().cookies().next().unwrap().encoded().stripped().to_string();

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
    ash.check_routes(app(), routes).await.unwrap();
}
