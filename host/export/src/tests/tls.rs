//! A rule's own choice of whom to trust, over HTTPS.

use pincer_spec::Destination;
use pincer_spec::resource::Elasticsearch;
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use super::*;
use crate::Envelope;

const ANSWER: &[u8] =
    b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{\"version\":{\"number\":\"1\"}}";

/// Gives the server's URL and certificate.
async fn serve() -> (String, String) {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let config =
        ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![identity.cert.der().clone()], key.into());
    let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            if let Ok(mut stream) = acceptor.accept(socket).await {
                assert_ne!(stream.read(&mut [0; 4096]).await.unwrap(), 0);
                stream.write_all(ANSWER).await.unwrap();
                stream.shutdown().await.unwrap();
            }
        }
    });
    (url, identity.cert.pem())
}

#[tokio::test]
async fn a_rules_trust_is_its_own_and_leaves_the_address_policy_in_force() {
    let ((url, certificate), (_, unrelated)) = (serve().await, serve().await);
    let connector = Connector::new(AddressPolicy::default());
    let envelope = Envelope {
        source: &Source::default(),
        node: "node-1",
        names: &["logs".into()],
        format: None,
        zone: None,
        segment: 0,
    };
    for (authority, insecure_skip_verify, is_admin, expected) in [
        (certificate.as_str(), false, true, Ok(())),
        ("", true, true, Ok(())),
        ("", false, true, Err("connect")),
        (&unrelated, false, true, Err("connect")),
        (&certificate.replace('\n', " "), false, true, Err("config")),
        (&certificate, false, false, Err("forbidden_address")),
    ] {
        let cluster = Destination::Elasticsearch(Box::new(Elasticsearch {
            destination: url.as_str().into(),
            ca_certificate: authority.to_owned(),
            insecure_skip_verify,
            ..Elasticsearch::default()
        }));
        let probe = async {
            connector
                .stream(&cluster, "shop", is_admin)?
                .probe(envelope)
                .await
        };
        assert_eq!(
            probe.await.map(drop).map_err(|error| error.kind()),
            expected
        );
    }
}
