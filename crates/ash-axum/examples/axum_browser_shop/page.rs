//! The files of the page.

use std::net::SocketAddr;

pub(crate) struct File {
    pub(crate) path: &'static str,
    pub(crate) content_type: &'static str,
    pub(crate) text: String,
}

/// The two origins by which a browser on this machine knows a server.
pub(crate) fn origins(server: SocketAddr) -> [String; 2] {
    ["127.0.0.1", "localhost"].map(|host| format!("http://{host}:{}", server.port()))
}

/// The page, for an API at this address.
pub(crate) fn files(api: SocketAddr) -> [File; 6] {
    let html = include_str!("page/index.html").replace("API_ORIGIN", &format!("http://{api}"));
    [
        ("/", "text/html; charset=utf-8", html.as_str()),
        ("/shop.css", "text/css", include_str!("page/shop.css")),
        ("/shop.js", "text/javascript", include_str!("page/shop.js")),
        ("/api.js", "text/javascript", include_str!("page/api.js")),
        ("/view.js", "text/javascript", include_str!("page/view.js")),
        ("/ash.js", "text/javascript", ash_client::BROWSER_MODULE),
    ]
    .map(|(path, content_type, text)| File { path, content_type, text: text.to_owned() })
}

/// The `Content-Security-Policy`. Any script in the page could sign requests, so only these run.
pub(crate) fn security_policy(api: SocketAddr) -> String {
    let api = origins(api).join(" ");
    format!(
        "default-src 'self'; connect-src {api}; img-src blob: data:; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'"
    )
}
