//! Certificates that are their own authority, and client certificates, on each kind of connection.

use pincer_spec::resource::{CloudWatch, Syslog};
use pincer_spec::{Destination, Tls};
use pincer_testbed::certificate::own_authority;
use pincer_testbed::program::eventually;
use pincer_testbed::rsyslog::Rsyslog;
use pincer_testbed::s3::S3Server;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::mock::{Mock, reply, status};
use super::*;
use crate::service::testing::{self, Sender, lines};

/// Passes connections on to the plain server at `url`, if they show the right certificate. Gives its
/// own URL, and the settings that get through.
pub async fn gateway(url: &str, (certificate, key): (String, String)) -> (String, Tls) {
    let client = rcgen::generate_simple_self_signed(["agent".to_owned()]).unwrap();
    let mut clients = RootCertStore::empty();
    clients.add(client.cert.der().clone()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let clients = WebPkiClientVerifier::builder_with_provider(clients.into(), provider.clone());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients.build().unwrap())
        .with_single_cert(
            vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()],
            PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap(),
        );
    let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own_url = format!("https://{}", listener.local_addr().unwrap());
    let address = url.replace("http://", "");
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            if let Ok(mut outer) = acceptor.accept(socket).await {
                let mut inner = TcpStream::connect(&address).await.unwrap();
                tokio::spawn(
                    async move { tokio::io::copy_bidirectional(&mut outer, &mut inner).await },
                );
            }
        }
    });
    let tls = Tls {
        ca_certificate: certificate,
        client_certificate: client.cert.pem(),
        client_key: client.signing_key.serialize_pem().into(),
        ..Tls::default()
    };
    (own_url, tls)
}

pub fn loopback() -> (String, String) {
    own_authority("127.0.0.1", 2100)
}

fn trusting(ca_certificate: String) -> Tls {
    Tls {
        ca_certificate,
        ..Tls::default()
    }
}

#[tokio::test]
async fn an_authority_serves_only_as_itself_under_its_own_name_and_in_its_time() {
    let mock = Mock::start([status(200)]);
    for (identity, other_authority, words) in [
        (loopback(), None, ""),
        (loopback(), Some(loopback().0), "UnknownIssuer"),
        (own_authority("elsewhere", 2100), None, "not valid for name"),
        (own_authority("127.0.0.1", 2001), None, "expired"),
    ] {
        let (url, mut tls) = gateway(&mock.url(), identity).await;
        tls.ca_certificate = other_authority.unwrap_or(tls.ca_certificate);
        let store = Store::Basic {
            endpoint: url.into(),
            secret_ref: None,
            tls,
        };
        let outcome = open(&store).put(object(&small("x"))).await;
        match words {
            "" => assert_eq!(outcome.unwrap(), Put::Stored),
            _ => drop(assert_fails(outcome, "connect", false, words)),
        }
    }
    assert_eq!(mock.methods(), "POST");
}

#[tokio::test]
async fn cloud_watch_shows_its_certificate() {
    let mock = Mock::start([reply(200, &[], "{}")]);
    let (url, tls) = gateway(&mock.url(), loopback()).await;
    let service = CloudWatch {
        destination: url.into(),
        region: "eu-west-1".into(),
        access_key: ACCESS_KEY.into(),
        secret_key: SECRET_KEY.into(),
        ca_certificate: tls.ca_certificate,
        client_certificate: tls.client_certificate,
        client_key: tls.client_key,
        ..CloudWatch::default()
    };
    let stream = testing::open(&Destination::CloudWatch(service.into()), true).unwrap();
    let done = Sender::new(&["g", "s"])
        .deliver(&*stream, &lines(&["a"]))
        .await;
    assert_eq!(done.unwrap().bytes, 1);
}

#[tokio::test]
#[ignore = "needs the S3 server: run `cargo xtask e2e`"]
async fn s3_works_over_tls_and_through_a_gateway_that_wants_a_certificate() {
    let body = small("x");
    let put = async |url: &str, tls| {
        open(&Store::S3(S3Store {
            tls,
            ..s3_store(url)
        }))
        .put(object(&body))
        .await
    };
    let (certificate, key) = loopback();
    let server = S3Server::start_with_tls(&certificate, &key);
    assert!(put(&server.endpoint(), Tls::default()).await.is_err());
    assert_eq!(
        put(&server.endpoint(), trusting(certificate))
            .await
            .unwrap(),
        Put::Stored
    );
    assert_eq!(
        std::fs::read(server.bucket_dir().join(KEY)).unwrap(),
        b"x\n"
    );

    let server = S3Server::start();
    let (url, tls) = gateway(&server.endpoint(), loopback()).await;
    assert!(
        put(&url, trusting(tls.ca_certificate.clone()))
            .await
            .is_err()
    );
    assert_eq!(put(&url, tls).await.unwrap(), Put::Stored);
    assert!(server.bucket_dir().join(KEY).exists());
}

#[tokio::test]
#[ignore = "needs rsyslog: run `cargo xtask e2e`"]
async fn rsyslog_stores_exactly_what_counts_as_delivered() {
    let (certificate, key) = loopback();
    let server = Rsyslog::start(&certificate, &key);
    let plain = |input| Syslog {
        address: server.address(input),
        ..Syslog::default()
    };
    let anonymous = Syslog {
        protocol: "tls".into(),
        ca_certificate: certificate.clone(),
        ..plain("mutual")
    };
    let known = Syslog {
        client_certificate: certificate,
        client_key: key.into(),
        ..anonymous.clone()
    };
    for (text, syslog, is_stored) in [
        ("plain to TLS", plain("tls"), false),
        ("anonymous", anonymous, false),
        ("known", known, true),
        (
            "old",
            Syslog {
                standard: "rfc3164".into(),
                ..plain("tcp")
            },
            true,
        ),
    ] {
        let stream = testing::open(&Destination::Syslog(syslog.into()), true).unwrap();
        let done = Sender::new(&[]).deliver(&*stream, &lines(&[text])).await;
        assert_eq!(done.is_ok(), is_stored, "{text}: {done:?}");
    }
    let messages = eventually(|| Some(server.messages()).filter(|all| all.len() >= 2)).unwrap();
    let parts = |message: &serde_json::Value| {
        ["input", "host", "app", "process", "text"]
            .map(|part| message[part].as_str().unwrap().trim())
            .join(" ")
    };
    let stored: Vec<_> = messages.iter().map(parts).collect();
    assert_eq!(
        stored,
        [
            "mutual node-1 app web-1 known",
            "tcp node-1 app shop/web-1 old"
        ]
    );
}
