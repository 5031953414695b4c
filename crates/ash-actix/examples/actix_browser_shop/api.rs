//! The protected routes. A handler runs only for a customer's request that ASH has verified.

use actix_web::error::ErrorUnprocessableEntity;
use actix_web::http::header;
use actix_web::web::{self, Bytes, Data, Json, ReqData};
use actix_web::{HttpResponse, Result};

use crate::shop::{
    Cancellation, Customer, Declined, MAX_PICTURE_BYTES, NewOrder, Order, PRODUCTS, Payment, Shop,
};

pub(crate) fn routes(config: &mut web::ServiceConfig) {
    config
        // actix-web has a limit of its own, of 256 KiB.
        .app_data(web::PayloadConfig::new(MAX_PICTURE_BYTES))
        .service(web::resource("/products").get(|| async { Json(PRODUCTS) }))
        .service(web::resource("/orders").get(orders).post(order))
        .service(web::resource("/payments").post(pay))
        .service(web::resource("/cancellations").post(cancel))
        .service(web::resource("/picture").get(picture).put(set_picture));
}

async fn orders(shop: Data<Shop>, customer: ReqData<Customer>) -> Json<Vec<Order>> {
    Json(shop.orders(customer.into_inner()))
}

async fn order(
    shop: Data<Shop>,
    customer: ReqData<Customer>,
    new: Json<NewOrder>,
) -> Result<Json<Order>> {
    Ok(Json(shop.order(customer.into_inner(), new.into_inner())?))
}

async fn pay(
    shop: Data<Shop>,
    customer: ReqData<Customer>,
    payment: Json<Payment>,
) -> Result<Json<Order>> {
    Ok(Json(shop.pay(customer.into_inner(), &payment)?))
}

async fn cancel(
    shop: Data<Shop>,
    customer: ReqData<Customer>,
    cancellation: Json<Cancellation>,
) -> Result<Json<Order>> {
    Ok(Json(shop.cancel(customer.into_inner(), &cancellation)?))
}

/// The bytes are a customer's own, so a browser must never take them for a page or a script.
async fn picture(shop: Data<Shop>, customer: ReqData<Customer>) -> HttpResponse {
    HttpResponse::Ok()
        .content_type("application/octet-stream")
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .body(shop.picture(customer.into_inner()))
}

/// The proof covers the bytes and not their `Content-Type`, so that header is not kept.
async fn set_picture(
    shop: Data<Shop>,
    customer: ReqData<Customer>,
    picture: Bytes,
) -> Result<HttpResponse> {
    shop.set_picture(customer.into_inner(), picture.into())?;
    Ok(HttpResponse::NoContent().finish())
}

impl From<Declined> for actix_web::Error {
    fn from(Declined(reason): Declined) -> Self {
        ErrorUnprocessableEntity(reason)
    }
}
