//! Several users of one proxy.

use std::collections::HashMap;

use super::{Api, JSON, Proxy};

/// Lets two users call at once, and lose every third answer. Gives the users of each book.
fn call_at_once(name: &str) -> HashMap<String, Vec<String>> {
    let api = Api::start();
    let proxy = &Proxy::start(&api.url, &["--settle-within", "60"]);
    std::thread::scope(|scope| {
        for user in ["ann", "bob"].repeat(3) {
            scope.spawn(move || {
                let credential = format!("{name}: {user}");
                for call in 0..9 {
                    let loss = if call % 3 == 2 { "x-lose-once: 504" } else { "x-plain: 1" };
                    // The two users' calls differ in nothing else.
                    let reply = proxy.send("POST /api/echo", &[JSON, &credential, loss], "[1]");
                    assert_eq!(reply.json()["headers"][name], user, "{}", reply.json());
                }
            });
        }
    });
    assert_eq!(api.runs(), 6 * 9);

    let mut books = HashMap::<_, Vec<_>>::new();
    for head in api.arrivals() {
        let text = |name| head.headers.get(name).map_or("", |value| value.to_str().unwrap());
        if let Some((book, _page)) = text("x-ash-context-id").split_once('.') {
            books.entry(book.to_owned()).or_default().push(text(name).to_owned());
        }
    }
    books.values_mut().for_each(Vec::dedup);
    books
}

#[test]
fn two_users_never_share_a_book_or_an_answer() {
    for name in ["authorization", "cookie"] {
        let books = call_at_once(name);
        assert!(books.len() >= 2 && books.values().all(|users| users.len() == 1), "{books:?}");
    }
}

#[test]
fn the_servers_user_hook_keeps_users_with_other_credentials_apart() {
    assert!(call_at_once("x-api-key").len() >= 2);
}

#[test]
fn a_cookie_goes_to_its_own_caller_and_is_not_remembered() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let signed_in = proxy.send("POST /api/sign-in", &[], "ann");
    let cookies: Vec<_> =
        signed_in.head.lines().filter(|line| line.starts_with("set-cookie")).collect();
    assert_eq!(cookies, ["set-cookie: session=ann; Path=/", "set-cookie: theme=dark; Path=/"]);

    let own = proxy.send("GET /api/echo", &["cookie: session=ann"], "");
    assert_eq!(own.json()["headers"]["cookie"], "session=ann");
    api.arrivals();
    let other = proxy.send("GET /unkept/echo", &[], "");
    assert_eq!((other.status, other.header("set-cookie")), (200, None));
    assert!(api.arrivals().iter().all(|head| !head.headers.contains_key("cookie")));
}
