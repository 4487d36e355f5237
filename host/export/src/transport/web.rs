//! The destinations' way out, for other requests that a tenant chooses the address of.

use super::{Scope, Transport, explain};
use crate::{Connector, DeliveryError};

/// Follows no redirect and sets no deadline beyond connecting: both are the caller's to do.
#[derive(Clone, Debug)]
pub struct WebClient {
    transport: Transport,
    /// A delay that a server asks of one tenant holds back no other.
    tenant: String,
}

impl Connector {
    /// Unless `is_admin`, the address policy checks every address that it connects to.
    pub fn web_client(&self, is_admin: bool) -> WebClient {
        let mut transport = Transport::new(self.clients.clone(), is_admin);
        transport.delays = self.web_delays.clone();
        WebClient {
            transport,
            tenant: self.registry.tenant().to_owned(),
        }
    }
}

impl WebClient {
    /// Returns once the reply's headers are there. An error names the URL's origin alone.
    pub async fn execute(
        &self,
        request: reqwest::Request,
    ) -> Result<reqwest::Response, DeliveryError> {
        let url = request.url();
        let server = url.origin().ascii_serialization();
        let scope = Scope::of_tenant(&server, &self.tenant);
        self.transport.delays.check(&scope)?;
        let (route, is_tls) = (self.transport.route(url)?, url.scheme() == "https");
        let client = self.transport.clients.get(route, is_tls).await?;
        let reply = client.execute(request).await;
        let reply = reply.map_err(|error| explain(&server, &error.without_url()))?;
        self.transport.delays.note(scope, &reply);
        Ok(reply)
    }
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use http::{Method, StatusCode};

    use crate::{AddressPolicy, Connector};

    #[tokio::test]
    async fn a_delay_outlasts_its_client_and_holds_only_its_tenant() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let busy = async || (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "100")]);
        tokio::spawn(async move { axum::serve(listener, Router::new().fallback(busy)).await });
        let connector = Connector::new(AddressPolicy::default());
        for (tenant, expected) in [("a", Ok(429)), ("a", Err("throttled")), ("b", Ok(429))] {
            let request = reqwest::Request::new(Method::GET, url.parse().unwrap());
            let reply = connector
                .for_tenant(tenant)
                .web_client(true)
                .execute(request)
                .await;
            assert_eq!(
                reply
                    .map(|reply| reply.status().as_u16())
                    .map_err(|error| error.kind()),
                expected
            );
        }
    }
}
