//! Keeps temporary credentials until shortly before they expire.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;

use crate::DeliveryError;
use crate::single_flight::SingleFlight;

const MARGIN: Duration = Duration::from_secs(300);
/// For credentials without an end, which someone may still replace in their file.
const DEFAULT_LIFE: Duration = Duration::from_secs(1200);

/// Holds them with the time to ask for new ones.
#[derive(Default)]
pub(super) struct Cache(SingleFlight<Option<(Credentials, SystemTime)>>);

impl Cache {
    pub async fn get(
        &self,
        fetch: impl Future<Output = Result<Credentials, DeliveryError>>,
    ) -> Result<Credentials, DeliveryError> {
        let mut held = self.0.lock().await?;
        if let Some((credentials, renewal)) = &*held
            && SystemTime::now() < *renewal
        {
            return Ok(credentials.clone());
        }
        // The SDK's futures are large, and would otherwise be copied into every caller's.
        let fetched = Box::pin(fetch).await;
        let now = SystemTime::now();
        let left = |credentials: &Credentials| {
            Some(
                credentials
                    .expiry()?
                    .duration_since(now)
                    .unwrap_or_default(),
            )
        };
        // A failed renewal stops nothing while the old ones last.
        let lasting = (held.take().map(|(old, _)| old))
            .filter(|old| left(old).is_some_and(|left| !left.is_zero()));
        let credentials = held.share(fetched.or_else(|error| lasting.ok_or(error)))?;
        let life = left(&credentials).unwrap_or(DEFAULT_LIFE);
        *held = Some((credentials.clone(), now + (life - MARGIN.min(life / 2))));
        Ok(credentials)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn credentials_are_renewed_early_and_outlast_a_failed_renewal() {
        let cache = Cache::default();
        let end = SystemTime::now() + Duration::from_secs(2);
        let keys = |id| async move { Ok(Credentials::new(id, "s", None, Some(end), "test")) };
        let failure = || async { Err(DeliveryError::unreadable_segment(&"down")) };
        cache.get(keys("first")).await.unwrap();
        assert_eq!(
            cache.get(keys("early")).await.unwrap().access_key_id(),
            "first"
        );
        tokio::time::sleep(Duration::from_millis(1050)).await;
        assert_eq!(cache.get(failure()).await.unwrap().access_key_id(), "first");
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(cache.get(failure()).await.is_err());
        assert_eq!(
            cache.get(keys("second")).await.unwrap().access_key_id(),
            "second"
        );
    }
}
