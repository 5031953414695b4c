//! The memory store behind a server: races, and a crash.

use ash_conformance::harness::Pages;

use crate::contract::assert_one_copy_wins;
use crate::pages::assert_in_doubt;
use crate::{echo, server};

#[test]
fn one_copy_of_a_page_wins() {
    for framework in ["axum", "actix"] {
        let server = server(framework, "memory");
        let pages = Pages::fetch(server.api);
        (0..5).for_each(|number| assert_one_copy_wins(&[server.api], &pages.sign(echo(), number)));
    }
}

#[test]
fn after_a_crash_no_page_is_called_unused() {
    for framework in ["axum", "actix"] {
        let mut old = server(framework, "memory");
        let pages = Pages::fetch(old.api);
        let ran = [pages.sign(echo(), 0), old.api.sign(echo())];
        ran.iter().for_each(|call| drop(old.api.send(call).ok()));
        old.process.stop("KILL");

        let new = server(framework, "memory");
        ran.iter().for_each(|call| assert_in_doubt(new.api.send(call)));
        assert_in_doubt(new.api.send(&pages.sign(echo(), 1)));
    }
}
