use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use pincer_testbed::certificate::own_authority;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use super::*;

/// A server whose certificate is its own authority. It wants a token, and is busy at first.
async fn serve() -> (String, String) {
    let (certificate, key) = own_authority("127.0.0.1", 2100);
    let config =
        ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(
                vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()],
                PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap(),
            );
    let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let mut status = "429 X\r\nretry-after: 1";
        while let Ok((socket, _)) = listener.accept().await {
            if let Ok(mut stream) = acceptor.accept(socket).await {
                let mut request = Vec::with_capacity(4096);
                stream.read_buf(&mut request).await.unwrap();
                assert!(String::from_utf8_lossy(&request).contains("Bearer sesame"));
                let reply = format!(
                    "HTTP/1.1 {status}\r\nconnection: close\r\n\r\n{{\"message\":\"hello\"}}"
                );
                stream.write_all(reply.as_bytes()).await.unwrap();
                stream.shutdown().await.unwrap();
                status = "200 OK";
            }
        }
    });
    (url, certificate)
}

async fn connect(url: &str, authority: &str) -> Api {
    let file = tempfile::NamedTempFile::new().unwrap();
    let cluster =
        json!({ "server": url, "certificate-authority-data": BASE64_STANDARD.encode(authority) });
    let kubeconfig = json!({
        "clusters": [{ "name": "a", "cluster": cluster }],
        "users": [{ "name": "a", "user": { "token": "sesame" } }],
        "contexts": [{ "name": "a", "context": { "cluster": "a", "user": "a" } }],
        "current-context": "a",
    });
    std::fs::write(&file, kubeconfig.to_string()).unwrap();
    let options = KubeOptions {
        kubeconfig: Some(file.path().into()),
        timeout: Duration::from_secs(30),
    };
    Api::connect(&options, &Metrics::new().unwrap())
        .await
        .unwrap()
}

#[tokio::test]
async fn a_server_may_be_its_own_authority_and_ask_for_a_delay() {
    let (url, certificate) = serve().await;
    let stranger = connect(&url, &own_authority("127.0.0.1", 2100).0).await;
    assert!(matches!(
        stranger.get("pods", "/").await,
        Err(ApiError::Network(_))
    ));

    let (api, start) = (connect(&url, &certificate).await, Instant::now());
    let busy = api.get("pods", "/").await.unwrap_err();
    assert_eq!(busy.to_string(), "the API server answered 429 \"hello\"");
    assert_eq!(
        api.get("pods", "/").await.unwrap(),
        br#"{"message":"hello"}"#
    );
    assert!(start.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn an_operator_may_be_its_own_authority_too() {
    let ((url, certificate), folder) = (serve().await, tempfile::tempdir().unwrap());
    let [token, authority] = ["token", "ca.pem"].map(|name| folder.path().join(name));
    std::fs::write(&token, "sesame").unwrap();
    std::fs::write(&authority, certificate).unwrap();
    let client = crate::sync::SyncClient::new(&url, Some(token), Some(&authority)).unwrap();
    let error = client.poll(None).await.err().unwrap().to_string();
    assert!(error.contains("429"), "{error}");
}
