//! What is saved about a place. All of this is part of the state format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::clock::Nanos;
use crate::log::LogState;
use crate::retired::Retired;

/// What a [`Folder`](super::Folder) needs in order to give its logs' offsets the same meaning after a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderState {
    pub(super) logs: BTreeMap<String, LogState>,
    /// The directory has been listed before, so rotated files that turn up are not history.
    pub(super) is_known: bool,
    /// When a volume or glob was first listed as a whole. Until then, `is_known` holds only for what
    /// lies beside `logs`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) first_look: Option<Nanos>,
    #[serde(default, skip_serializing_if = "Retired::is_empty")]
    pub(super) retired: Retired,
}

impl FolderState {
    /// Takes over a log of another place under a new key, unless it has such a log itself.
    pub fn take_over(&mut self, other: &Self, key: &str, new_key: &str) -> bool {
        let log = other
            .logs
            .get(key)
            .filter(|_| !self.logs.contains_key(new_key));
        let Some(log) = log else { return false };
        self.logs.insert(new_key.into(), log.clone());
        (self.is_known, self.first_look) = (true, None);
        true
    }

    /// Drops a log that another place has taken over.
    pub fn remove(&mut self, key: &str) {
        self.logs.remove(key);
    }

    /// Takes over what another place remembers of files that are no logs at present.
    pub fn take_over_retired(&mut self, other: &Self) {
        self.retired.add_all(&other.retired);
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.logs.keys().map(String::as_str)
    }
}
