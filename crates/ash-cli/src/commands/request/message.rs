//! The request before it is signed, from flags that are named as curl's are.

use ash_core::BodyKind;
use clap::Args;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, HeaderMap, HeaderValue};
use reqwest::{Method, RequestBuilder, Url};

use super::body::BodyFlags;
use super::cookies;
use super::multipart::{self, Field};
use crate::commands::basic_authorization;
use crate::commands::header_flags::HeaderFlags;
use crate::input::BodyType;
use crate::output::Failure;

/// The flags that describe the request. Any of them may hold a credential, so no error quotes them.
#[derive(Args)]
pub(super) struct Message {
    /// The URL, with http:// or https://
    url: String,
    /// The HTTP method [default: GET, or POST with a body]
    #[arg(short = 'X', long, visible_alias = "request")]
    method: Option<String>,
    /// A header, which also goes to the context route. 'NAME;' sends it empty, 'NAME:' leaves it
    /// out, and @FILE reads one from each line
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Sign in with basic authentication
    #[arg(short = 'u', long, value_name = "USER:PASSWORD")]
    user: Option<String>,
    /// Cookies, or a file that `curl --cookie-jar` wrote
    #[arg(short = 'b', long, value_name = "NAME=VALUE|FILE")]
    cookie: Vec<String>,
    #[command(flatten)]
    body: BodyFlags,
    /// What the body is [default: json, unless --data has a form]
    #[arg(long)]
    body_type: Option<BodyType>,
    /// A field of a multipart body: NAME=TEXT, NAME=@FILE to upload, or NAME=<FILE for its text
    #[arg(short = 'F', long, value_name = "NAME=VALUE")]
    form: Vec<String>,
}

impl Message {
    /// Builds the request. `context_is_piped` is true if `--context` reads standard input.
    pub(super) fn build(
        &self,
        http: &reqwest::Client,
        context_is_piped: bool,
    ) -> Result<RequestBuilder, Failure> {
        let fields = self.form.iter().map(|field| Field::parse(field));
        let fields = fields.collect::<Result<Vec<_>, _>>()?;
        let readers = usize::from(context_is_piped)
            + usize::from(self.body.reads_standard_input())
            + fields.iter().filter(|field| field.reads_standard_input()).count()
            + self.cookie.iter().filter(|cookie| *cookie == "-").count()
            + self.header.iter().filter(|header| *header == "@-").count();
        if readers > 1 {
            return Err(usage(
                "standard input can hold the body or the context, not both, and only one field, cookie file or header file",
            ));
        }

        let url = self.url()?;
        let given = HeaderFlags::parse(&self.header)?;
        let mut headers = self.credentials(&url)?;
        let mut request = http.request(self.method()?, url);
        let label = given.get(&CONTENT_TYPE);
        let mut label_with_boundary = None;
        let labelled = label.map(|label| {
            let media_type = label.as_bytes().split(|&byte| byte == b';').next();
            BodyKind::from_headers(media_type.map(|media_type| (CONTENT_TYPE, media_type)))
        });
        if let Some((kind, body)) = self.body.read(self.body_type, labelled.and_then(Result::ok))? {
            if let Some(content_type) = kind.with(&body).content_type() {
                headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
            }
            request = request.body(body);
        } else if !fields.is_empty() {
            let form = multipart::form(&fields)?;
            if let Some(label) = label {
                let label = [label.as_bytes(), b"; boundary=", form.boundary().as_bytes()].concat();
                label_with_boundary = Some(header_value(&label, "the Content-Type")?);
            }
            request = request.multipart(form);
        }

        // `-H` comes last, since it can replace or remove any header that another flag has made.
        let mut request = request.headers(headers).build().map_err(ash_client::Error::from)?;
        given.apply(request.headers_mut());
        if let Some(label) = label_with_boundary {
            request.headers_mut().insert(CONTENT_TYPE, label);
        }
        Ok(RequestBuilder::from_parts(http.clone(), request))
    }

    fn url(&self) -> Result<Url, Failure> {
        let url =
            self.url.parse::<Url>().ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.ok_or_else(|| usage("the URL is malformed, or lacks http:// or https://"))
    }

    pub(super) fn method(&self) -> Result<Method, Failure> {
        let usual = if self.body.is_empty() && self.form.is_empty() { "GET" } else { "POST" };
        let method = self.method.as_deref().unwrap_or(usual).to_ascii_uppercase();
        method.parse().map_err(|_| usage("the method is not an HTTP method"))
    }

    /// The headers for `--user` and `--cookie`.
    fn credentials(&self, url: &Url) -> Result<HeaderMap, Failure> {
        let mut headers = HeaderMap::new();
        if let Some(user) = &self.user {
            if !user.contains(':') {
                return Err(usage(
                    "--user needs USER:PASSWORD, since this command does not prompt",
                ));
            }
            headers.insert(AUTHORIZATION, basic_authorization(user.as_bytes())?);
        }
        let mut pairs = Vec::new();
        for argument in &self.cookie {
            pairs.extend(cookies::pairs(argument, url)?);
        }
        if !pairs.is_empty() {
            headers.insert(COOKIE, header_value(pairs.join("; ").as_bytes(), "--cookie")?);
        }
        Ok(headers)
    }
}

fn header_value(value: &[u8], source: &str) -> Result<HeaderValue, Failure> {
    HeaderValue::from_bytes(value).map_err(|_| usage(&format!("{source} has a control character")))
}

fn usage(message: &str) -> Failure {
    Failure::usage(message.to_owned())
}
