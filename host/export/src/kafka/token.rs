//! The bearer tokens of `OAUTHBEARER` and `AWS_MSK_IAM`.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use chrono::Utc;
use pincer_spec::Secret;
use pincer_spec::resource::KafkaSasl;

use super::oauth::TokenServer;
use crate::DeliveryError;
use crate::aws::sign::Signer;
use crate::aws::{Ambient, Identity};
use crate::single_flight::SingleFlight;
use crate::transport::{Transport, parse_destination};

const MSK_LIFE: Duration = Duration::from_secs(900);

#[derive(Clone, PartialEq)]
pub(super) struct Token {
    pub value: Secret,
    pub expires_unix_millis: i64,
}

/// Where tokens come from, and the last one.
pub(super) struct Issuer {
    source: Source,
    /// With the time to replace it.
    held: SingleFlight<Option<(Token, Instant)>>,
}

enum Source {
    Server(Box<TokenServer>),
    Msk(Signer),
}

impl Issuer {
    /// `None` for a mechanism without tokens.
    pub fn new(
        sasl: &KafkaSasl,
        transport: &Transport,
        ambient: &Ambient,
    ) -> Result<Option<Self>, DeliveryError> {
        let source = match (sasl.enable, &*sasl.mechanism) {
            (Some(true), "OAUTHBEARER") => {
                Source::Server(TokenServer::new(sasl, transport.clone())?.into())
            }
            (Some(true), "AWS_MSK_IAM") => {
                let login = sasl.aws.clone().unwrap_or_default();
                Source::Msk(Signer {
                    identity: Identity::new(&login, transport, ambient)?,
                    region: login.region,
                    service: "kafka-cluster",
                })
            }
            _ => return Ok(None),
        };
        Ok(Some(Self {
            source,
            held: SingleFlight::default(),
        }))
    }

    /// A token with at least a quarter of its life left.
    pub async fn token(&self) -> Result<Token, DeliveryError> {
        let mut held = self.held.lock().await?;
        let current = match held.take() {
            Some((token, renewal)) if Instant::now() < renewal => Ok((token, renewal)),
            _ => self.fetch().await,
        };
        let current = held.share(current)?;
        Ok(held.insert(current).0.clone())
    }

    /// For a token that the brokers refused.
    pub async fn forget(&self) {
        if let Ok(mut held) = self.held.lock().await {
            *held = None;
        }
    }

    async fn fetch(&self) -> Result<(Token, Instant), DeliveryError> {
        let (value, life) = match &self.source {
            Source::Server(server) => server.fetch().await?,
            Source::Msk(signer) => msk_token(signer).await?,
        };
        let token = Token {
            value,
            expires_unix_millis: (Utc::now() + life).timestamp_millis(),
        };
        Ok((token, Instant::now() + life * 3 / 4))
    }
}

/// A signed URL, which nobody requests. The broker checks its signature.
async fn msk_token(signer: &Signer) -> Result<(Secret, Duration), DeliveryError> {
    let region = &signer.region;
    let mut url = parse_destination(&format!(
        "https://kafka.{region}.amazonaws.com/?Action=kafka-cluster%3AConnect"
    ))?;
    let life = signer.presign(&mut url, MSK_LIFE).await?;
    url.query_pairs_mut()
        .append_pair("User-Agent", concat!("pincer/", env!("CARGO_PKG_VERSION")));
    Ok((BASE64_URL_SAFE_NO_PAD.encode(url.as_str()).into(), life))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use aws_sigv4::http_request::{
        SignableBody, SignableRequest, SignatureLocation, SigningSettings,
    };

    use super::*;
    use crate::service::testing::{aws_login, signed_by_sdk};
    use crate::{AddressPolicy, Connector};

    #[tokio::test]
    async fn an_msk_token_is_a_url_that_the_sdk_signs_alike() {
        const URL: &str = "https://kafka.eu-west-1.amazonaws.com/?Action=kafka-cluster%3AConnect";
        let sasl = KafkaSasl {
            enable: Some(true),
            mechanism: "AWS_MSK_IAM".into(),
            aws: Some(aws_login()),
            ..KafkaSasl::default()
        };
        let transport = Transport::new(Connector::new(AddressPolicy::default()).clients, false);
        let issuer = Issuer::new(&sasl, &transport, &Ambient::default())
            .unwrap()
            .unwrap();
        let token = issuer.token().await.unwrap();
        let text = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token.value.expose()).unwrap())
            .unwrap();
        assert!(text.starts_with(URL), "{text}");
        let url = url::Url::parse(&text).unwrap();
        let query: BTreeMap<_, _> = url.query_pairs().collect();

        let mut settings = SigningSettings::default();
        settings.signature_location = SignatureLocation::QueryParams;
        settings.expires_in = Some(Duration::from_secs(900));
        let request =
            SignableRequest::new("GET", URL, std::iter::empty(), SignableBody::Bytes(&[]));
        let expected = signed_by_sdk(
            request.unwrap(),
            settings,
            "kafka-cluster",
            &query["X-Amz-Date"],
        );
        for (name, value) in expected.params() {
            assert_eq!(&query[*name], value);
        }
        assert_eq!(
            query.len(),
            expected.params().len() + ["Action", "User-Agent"].len()
        );
    }
}
