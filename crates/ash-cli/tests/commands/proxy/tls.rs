//! An upstream on TLS. Only on Linux does `SSL_CERT_FILE` name the certificates to trust.

#![cfg(target_os = "linux")]

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use super::{Api, JSON, Proxy};

/// Writes `NAME.crt` and `NAME.key`, for 127.0.0.1. Gives the certificate's path.
fn make_certificate(folder: &Path, name: &str) -> String {
    let request = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN={name} \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
         -keyout {name}.key -out {name}.crt"
    );
    let made = Command::new("openssl").args(request.split(' ')).current_dir(folder).output();
    assert!(made.unwrap().status.success());
    format!("{}/{name}.crt", folder.display())
}

struct TlsListener(TcpListener, TlsAcceptor);

impl axum::serve::Listener for TlsListener {
    type Io = tokio_rustls::server::TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (connection, address) = self.0.accept().await.unwrap();
            if let Ok(connection) = self.1.accept(connection).await {
                return (connection, address);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

fn serve(runtime: &Runtime, certificate: &str, protocol: &str) -> String {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is built already")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let chain = vec![CertificateDer::from_pem_file(certificate).unwrap()];
    let key = PrivateKeyDer::from_pem_file(Path::new(certificate).with_extension("key")).unwrap();
    let config = rustls::ServerConfig::builder_with_provider(provider);
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut config = config.with_single_cert(chain, key).unwrap();
    config.alpn_protocols = vec![protocol.into()];

    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let listener = TlsListener(listener, Arc::new(config).into());
    runtime.spawn(axum::serve(listener, Api::router()).into_future());
    url
}

#[test]
#[ignore = "needs openssl"]
fn an_upstream_on_tls_is_called_only_if_its_certificate_is_trusted() {
    let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
    let [right, wrong] = ["right", "wrong"].map(|name| make_certificate(folder.path(), name));
    for protocol in ["http/1.1", "h2"] {
        let url = serve(&runtime, &right, protocol);
        let flags = ["--sign", "* /api/*"];
        let trusting = |file| Proxy::start_with_env(&url, &flags, &[("SSL_CERT_FILE", file)]);

        let proxy = trusting(&right);
        for (line, header, body) in [
            ("POST /api/bytes", "x-plain: 1", "[1]"),
            ("POST /api/bytes", "x-lose-once: 504", "[1]"),
            ("POST /open/bytes", "transfer-encoding: chunked", "3\r\n[1]\r\n0\r\n\r\n"),
        ] {
            let reply = proxy.send(line, &[JSON, header], body);
            assert!(reply.head.starts_with("HTTP/1.1 200 OK") && reply.body == b"[1]", "{reply:?}");
        }
        trusting(&wrong).send("POST /api/bytes", &[], "").problem(502, false, "certificate");
    }
}
