//! The shop's own rules, with no HTTP in them. Its data lives in memory, where yours has a database.
//!
//! Every write is idempotent: making it twice has the effect of making it once. That lets the page
//! retry after any failure, even when nobody knows whether the first try ran.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};

pub(crate) const MAX_PICTURE_BYTES: usize = 1024 * 1024;

/// The first bytes of a PNG file, and of a JPEG file.
const PICTURE_SIGNATURES: [&[u8]; 2] = [b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"];

/// The header in which the page names the customer that it shows. All tabs share one cookie, so the
/// session may be another customer's by now. The header is compared with the session, and grants nothing.
pub(crate) const CUSTOMER_HEADER: &str = "x-customer";

pub(crate) const PRODUCTS: [Product; 3] = [
    Product { name: "Green tea", cents: 450 },
    Product { name: "Stoneware mug", cents: 1200 },
    Product { name: "Cast-iron teapot", cents: 3900 },
];

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Product {
    name: &'static str,
    cents: u32,
}

#[derive(Deserialize)]
pub(crate) struct SignIn {
    name: String,
}

/// Someone who has signed in.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Customer {
    id: String,
    name: String,
}

impl Customer {
    /// **This believes anyone.** A real shop checks a password or a passkey here.
    pub(crate) fn dangerously_trust(SignIn { name }: SignIn) -> Result<Self, Declined> {
        let name = name.trim().to_owned();
        if !(1..=40).contains(&name.chars().count()) {
            return Err(Declined("A name has 1 to 40 characters."));
        }
        // This stands in for the id of the customer's row in your database.
        let id = name.bytes().map(|byte| format!("{byte:02x}")).collect();
        Ok(Self { id, name })
    }

    pub(crate) fn id(&self) -> &str {
        &self.id
    }
}

/// It has no price. A proof shows that a request arrived as it was sent, and not that it is honest.
#[derive(Deserialize)]
pub(crate) struct NewOrder {
    /// The idempotency key. The page makes one for each purchase, and sends it with every try.
    key: String,
    product: String,
}

#[derive(Deserialize)]
pub(crate) struct Payment {
    order: usize,
    /// The price that the customer was shown.
    cents: u32,
}

#[derive(Deserialize)]
pub(crate) struct Cancellation {
    order: usize,
}

#[derive(Clone, Serialize)]
pub(crate) struct Order {
    number: usize,
    key: String,
    product: Product,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
enum State {
    Unpaid,
    Paid,
    Cancelled,
}

/// Why the shop will not do something, in words for the customer.
pub(crate) struct Declined(pub(crate) &'static str);

#[derive(Default)]
struct Account {
    orders: Vec<Order>,
    picture: Vec<u8>,
}

impl Account {
    fn order(&mut self, number: usize) -> Result<&mut Order, Declined> {
        let order = self.orders.iter_mut().find(|order| order.number == number);
        order.ok_or(Declined("There is no such order."))
    }
}

/// Clones share the accounts.
#[derive(Clone, Default)]
pub(crate) struct Shop(Arc<Mutex<HashMap<Customer, Account>>>);

impl Shop {
    pub(crate) fn orders(&self, customer: Customer) -> Vec<Order> {
        self.with_account(customer, |account| account.orders.clone())
    }

    /// Makes one order for each of a customer's keys. In a database, put a unique index on the
    /// customer and the key, and write the key in the same transaction as the order.
    pub(crate) fn order(&self, customer: Customer, new: NewOrder) -> Result<Order, Declined> {
        if !(1..=64).contains(&new.key.len()) {
            return Err(Declined("A key has 1 to 64 bytes."));
        }
        let product = PRODUCTS.into_iter().find(|product| product.name == new.product);
        let product = product.ok_or(Declined("There is no such product."))?;
        self.with_account(customer, |Account { orders, .. }| {
            match orders.iter().find(|order| order.key == new.key) {
                Some(earlier) if earlier.product.name == product.name => Ok(earlier.clone()),
                Some(_) => Err(Declined("This key belongs to an order for another product.")),
                None => {
                    let number = orders.len() + 1;
                    let order = Order { number, key: new.key, product, state: State::Unpaid };
                    orders.push(order.clone());
                    Ok(order)
                }
            }
        })
    }

    /// A payment needs no key of its own, because an order is paid at most once.
    pub(crate) fn pay(&self, customer: Customer, payment: &Payment) -> Result<Order, Declined> {
        self.with_account(customer, |account| {
            let order = account.order(payment.order)?;
            if payment.cents != order.product.cents {
                return Err(Declined("The amount is not the order's price."));
            }
            match order.state {
                // A real shop charges here, and gives its payment provider the order's id as a key.
                State::Unpaid => order.state = State::Paid,
                State::Paid => {}
                State::Cancelled => return Err(Declined("This order was cancelled.")),
            }
            Ok(order.clone())
        })
    }

    pub(crate) fn cancel(
        &self,
        customer: Customer,
        cancellation: &Cancellation,
    ) -> Result<Order, Declined> {
        self.with_account(customer, |account| {
            let order = account.order(cancellation.order)?;
            if order.state == State::Paid {
                return Err(Declined("This order is paid, so it cannot be cancelled."));
            }
            order.state = State::Cancelled;
            Ok(order.clone())
        })
    }

    /// Empty if the customer has uploaded none.
    pub(crate) fn picture(&self, customer: Customer) -> Vec<u8> {
        self.with_account(customer, |account| account.picture.clone())
    }

    pub(crate) fn set_picture(&self, customer: Customer, picture: Vec<u8>) -> Result<(), Declined> {
        if !PICTURE_SIGNATURES.iter().any(|signature| picture.starts_with(signature)) {
            return Err(Declined("That file is not a PNG or JPEG picture."));
        }
        self.with_account(customer, |account| account.picture = picture);
        Ok(())
    }

    fn with_account<T>(&self, customer: Customer, work: impl FnOnce(&mut Account) -> T) -> T {
        let mut accounts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        work(accounts.entry(customer).or_default())
    }
}
