//! Lets a tenant's rules with equal settings share a client, for as long as any of them uses it.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::Serialize;
use sha2::{Digest, Sha256};

/// Settings hold secrets, so only their digest is kept.
type Key = (TypeId, [u8; 32]);

/// One tenant's view of the clients. It never sees another's.
#[derive(Clone, Default)]
pub(crate) struct Registry {
    tenant: Option<String>,
    entries: Arc<Mutex<HashMap<Key, Weak<dyn Any + Send + Sync>>>>,
}

impl Registry {
    pub fn for_tenant(&self, tenant: &str) -> Self {
        Self {
            tenant: Some(tenant.to_owned()),
            entries: self.entries.clone(),
        }
    }

    pub fn tenant(&self) -> &str {
        self.tenant.as_deref().unwrap_or_default()
    }

    /// The `T` that is in use with these settings, or else a new one.
    pub fn get<T: Any + Send + Sync>(
        &self,
        settings: impl Serialize,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let Ok(shared) = self.try_get::<_, std::convert::Infallible>(settings, || Ok(make()));
        shared
    }

    pub fn try_get<T: Any + Send + Sync, E>(
        &self,
        settings: impl Serialize,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        let Ok(settings) = serde_json::to_vec(&(&self.tenant, settings)) else {
            return make().map(Arc::new);
        };
        let key = (TypeId::of::<T>(), Sha256::digest(settings).into());
        let find = |entries: &HashMap<Key, Weak<dyn Any + Send + Sync>>| {
            entries.get(&key)?.upgrade()?.downcast::<T>().ok()
        };
        if let Some(shared) = find(&self.entries.lock()) {
            return Ok(shared);
        }
        // Without the lock, since `make` may come back here for its parts.
        let made = Arc::new(make()?);
        let mut entries = self.entries.lock();
        Ok(find(&entries).unwrap_or_else(|| {
            entries.retain(|_, entry| entry.strong_count() > 0);
            entries.insert(key, Arc::<T>::downgrade(&made));
            made
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_tenants_equal_settings_share_and_only_while_in_use() {
        let shop = Registry::default().for_tenant("shop");
        let first = shop.get("a", || 1);
        assert_eq!(*shop.for_tenant("shop").get("a", || 2), 1);
        assert_eq!(*shop.for_tenant("bank").get("a", || 3), 3);
        assert_eq!(*shop.get("b", || 4), 4);
        drop(first);
        assert_eq!(*shop.get("a", || 5), 5);
        assert_eq!(shop.entries.lock().len(), 1);
    }
}
