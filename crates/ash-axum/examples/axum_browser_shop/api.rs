//! The protected routes. A handler runs only for a customer's request that ASH has verified.

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};

use crate::shop::{Cancellation, Customer, Declined, NewOrder, Order, PRODUCTS, Payment, Shop};

pub(crate) fn routes() -> Router {
    Router::new()
        .route("/api/products", get(Json(PRODUCTS)))
        .route("/api/orders", get(orders).post(order))
        .route("/api/payments", post(pay))
        .route("/api/cancellations", post(cancel))
        .route("/api/picture", get(picture).put(set_picture))
        .with_state(Shop::default())
}

async fn orders(
    State(shop): State<Shop>,
    Extension(customer): Extension<Customer>,
) -> Json<Vec<Order>> {
    Json(shop.orders(customer))
}

async fn order(
    State(shop): State<Shop>,
    Extension(customer): Extension<Customer>,
    Json(new): Json<NewOrder>,
) -> Result<Json<Order>, Declined> {
    shop.order(customer, new).map(Json)
}

async fn pay(
    State(shop): State<Shop>,
    Extension(customer): Extension<Customer>,
    Json(payment): Json<Payment>,
) -> Result<Json<Order>, Declined> {
    shop.pay(customer, &payment).map(Json)
}

async fn cancel(
    State(shop): State<Shop>,
    Extension(customer): Extension<Customer>,
    Json(cancellation): Json<Cancellation>,
) -> Result<Json<Order>, Declined> {
    shop.cancel(customer, &cancellation).map(Json)
}

/// The bytes are a customer's own, so a browser must never take them for a page or a script.
async fn picture(
    State(shop): State<Shop>,
    Extension(customer): Extension<Customer>,
) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, shop.picture(customer))
}

/// The proof covers the bytes and not their `Content-Type`, so that header is not kept.
async fn set_picture(
    State(shop): State<Shop>,
    Extension(customer): Extension<Customer>,
    picture: Bytes,
) -> Result<StatusCode, Declined> {
    shop.set_picture(customer, picture.into())?;
    Ok(StatusCode::NO_CONTENT)
}

impl IntoResponse for Declined {
    fn into_response(self) -> Response {
        (StatusCode::UNPROCESSABLE_ENTITY, self.0).into_response()
    }
}
