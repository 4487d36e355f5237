//! The destinations' way out, for other requests that a tenant chooses the address of.

use super::{Transport, explain};
use crate::{Connector, DeliveryError};

/// Follows no redirect and sets no deadline beyond connecting: both are the caller's to do.
#[derive(Clone, Debug)]
pub struct WebClient(Transport);

impl Connector {
    /// Unless `is_admin`, the address policy checks every address that it connects to.
    pub fn web_client(&self, is_admin: bool) -> WebClient {
        WebClient(Transport::new(self.clients.clone(), is_admin))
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
        let (route, is_tls) = (self.0.route(url)?, url.scheme() == "https");
        let client = self.0.clients.get(route, is_tls).await?;
        let reply = client.execute(request).await;
        reply.map_err(|error| explain(&server, &error.without_url()))
    }
}
