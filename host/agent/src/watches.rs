//! Routes file system hints to whoever follows the folder. Hints only make a rescan come sooner.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::AcqRel, Ordering::Release};
use std::time::Duration;

use parking_lot::Mutex;
use pincer_tail::{Hint, Hints};

/// Wakes its owner at most twice however often it is notified: once, and once more if it gets urgent.
pub(crate) struct Notifier {
    level: AtomicU8,
    wake: Box<dyn Fn(bool) + Send + Sync>,
}

impl Notifier {
    pub fn new(wake: impl Fn(bool) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            level: AtomicU8::new(0),
            wake: Box::new(wake),
        })
    }

    /// A new or removed file is urgent, because it may be gone soon. New bytes are not.
    pub fn notify(&self, is_urgent: bool) {
        let level = 1 + u8::from(is_urgent);
        if self.level.fetch_max(level, AcqRel) < level {
            (self.wake)(is_urgent);
        }
    }

    /// Call before looking, so that a change during the look notifies again.
    pub fn reset(&self) {
        self.level.store(0, Release);
    }
}

/// Whether a folder changes at nearly every look. Polling it then costs less than a hint per write.
#[derive(Default)]
pub(crate) struct Activity {
    level: u8,
    pub is_busy: bool,
}

impl Activity {
    const BUSY: u8 = 6;

    pub fn observe(&mut self, has_changed: bool) {
        self.level = if has_changed {
            (self.level + 2).min(Self::BUSY)
        } else {
            self.level.saturating_sub(1)
        };
        self.is_busy = self.level == Self::BUSY || (self.is_busy && self.level > 0);
    }
}

type Listeners = Mutex<HashMap<PathBuf, Vec<Arc<Notifier>>>>;

pub(crate) struct Watches {
    /// `None` with `--once`.
    hints: Option<Mutex<Hints>>,
    listeners: Arc<Listeners>,
}

/// One notifier's folders.
pub(crate) struct Subscription {
    pub notifier: Arc<Notifier>,
    watched: BTreeSet<PathBuf>,
    /// False while some folder has no watch, and must be polled.
    is_complete: bool,
}

impl Subscription {
    pub fn new(notifier: Arc<Notifier>) -> Self {
        Self {
            notifier,
            watched: BTreeSet::new(),
            is_complete: false,
        }
    }

    /// How often its folders are looked at without a hint.
    pub fn rescan_interval(&self) -> Duration {
        Duration::from_millis(if self.is_complete { 5000 } else { 500 })
    }
}

impl Watches {
    pub fn new(is_following: bool) -> Self {
        let listeners = Arc::<Listeners>::default();
        let routes = listeners.clone();
        let route = move |hint| {
            let routes = routes.lock();
            let notify = |folder, is_urgent| {
                routes
                    .get(folder)
                    .into_iter()
                    .flatten()
                    .for_each(|notifier| notifier.notify(is_urgent))
            };
            match &hint {
                Hint::Written(folder) => notify(folder, false),
                Hint::Listed(folder) => notify(folder, true),
                Hint::Overflow => routes
                    .values()
                    .flatten()
                    .for_each(|notifier| notifier.notify(true)),
            }
        };
        Self {
            hints: is_following.then(|| Mutex::new(Hints::new(route))),
            listeners,
        }
    }

    /// Watches exactly `folders`. True if one is newly watched: it may have changed just before.
    pub fn update(&self, subscription: &mut Subscription, folders: BTreeSet<PathBuf>) -> bool {
        let Some(hints) = &self.hints else {
            return false;
        };
        for folder in subscription
            .watched
            .extract_if(.., |folder| !folders.contains(folder))
        {
            hints.lock().unwatch(&folder);
            let mut listeners = self.listeners.lock();
            if let Some(notifiers) = listeners.get_mut(&folder) {
                notifiers.retain(|notifier| !Arc::ptr_eq(notifier, &subscription.notifier));
                if notifiers.is_empty() {
                    listeners.remove(&folder);
                }
            }
        }
        let (had, wanted) = (subscription.watched.len(), folders.len());
        for folder in folders {
            if !subscription.watched.contains(&folder) && hints.lock().watch(&folder) {
                self.listeners
                    .lock()
                    .entry(folder.clone())
                    .or_default()
                    .push(subscription.notifier.clone());
                subscription.watched.insert(folder);
            }
        }
        subscription.is_complete = subscription.watched.len() == wanted;
        subscription.watched.len() > had
    }
}
