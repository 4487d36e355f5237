//! The delays that servers have asked for. No request goes out during one.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use http::HeaderMap;
use http::header::RETRY_AFTER;
use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use crate::DeliveryError;
use crate::error::Kind;

/// So that one wrong answer cannot stop a rule for long.
const LONGEST: Duration = Duration::from_secs(300);
/// Loki limits each of its tenants apart.
pub(crate) const TENANT_HEADER: &str = "x-scope-orgid";

/// Whom a delay is for: a server, or one tenant of it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Scope(String, Vec<u8>);

impl Scope {
    pub fn of_tenant(server: &str, tenant: &str) -> Self {
        Self(server.to_owned(), tenant.into())
    }

    pub fn of(url: &Url, headers: &HeaderMap) -> Self {
        let tenant = headers
            .get(TENANT_HEADER)
            .map(|name| name.as_bytes().to_vec());
        Self(
            url.origin().ascii_serialization(),
            tenant.unwrap_or_default(),
        )
    }
}

#[derive(Default)]
pub(crate) struct Delays(Mutex<HashMap<Scope, Instant>>);

impl Delays {
    /// Adds the delay that a reply asks for, if any.
    pub fn note(&self, scope: Scope, reply: &reqwest::Response) {
        if matches!(reply.status().as_u16(), 429 | 502..=504)
            && let Some(delay) = retry_after(reply.headers(), Utc::now())
        {
            self.add(scope, delay);
        }
    }

    pub fn add(&self, scope: Scope, delay: Duration) {
        let (mut ends, now) = (self.0.lock(), Instant::now());
        ends.retain(|_, end| *end > now);
        let end = ends.entry(scope).or_insert(now);
        *end = (now + delay.min(LONGEST)).max(*end);
    }

    pub fn check(&self, scope: &Scope) -> Result<(), DeliveryError> {
        let end = self.0.lock().get(scope).copied();
        let Some(left) = end.and_then(|end| end.checked_duration_since(Instant::now())) else {
            return Ok(());
        };
        let (server, seconds) = (&scope.0, left.as_secs() + 1);
        Err(DeliveryError::new(
            Kind::Throttled,
            format!("{server} has asked for a delay, of which up to {seconds} s are left"),
            "raise its rate limit if this goes on",
        ))
    }
}

/// The header holds seconds or a date.
pub fn retry_after(headers: &HeaderMap, now: DateTime<Utc>) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || {
        (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - now)
            .to_std()
            .ok()
    };
    text.parse()
        .ok()
        .map(Duration::from_secs)
        .or_else(until_date)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delay_is_seconds_or_a_date() {
        let now = "2025-01-06T05:17:15Z".parse().unwrap();
        for (text, seconds) in [
            ("7", Some(7)),
            ("Mon, 06 Jan 2025 05:17:45 GMT", Some(30)),
            ("Mon, 06 Jan 2025 05:17:00 GMT", None),
            ("-1", None),
            ("soon", None),
        ] {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]);
            assert_eq!(retry_after(&headers, now), seconds.map(Duration::from_secs));
        }
    }

    #[test]
    fn a_delay_is_capped_and_holds_only_its_own_tenant() {
        let scope = |tenant: &str| Scope("http://loki".into(), tenant.into());
        let delays = Delays::default();
        delays.add(scope("a"), Duration::MAX);
        let error = delays.check(&scope("a")).unwrap_err();
        assert!(error.cause().contains("300 s"), "{error}");
        assert!(delays.check(&scope("b")).is_ok());
    }
}
