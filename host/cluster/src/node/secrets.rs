//! Secrets, each watched by its name alone. Their values stay in memory.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::{Condvar, Mutex};
use pincer_agent::{Refusal, WatchedSecret};
use serde::Deserialize;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::api::{Api, ApiError};
use super::supplies::Changes;
use super::watch::{self, Change, Query};
use crate::fetch::FetchError;

/// Each takes a connection to the API server.
const MAX_TENANT_SECRETS: usize = 32;
const MAX_SECRET_BYTES: usize = 256 << 10;
const FIRST_ANSWER: Duration = Duration::from_secs(5);

pub(super) type Data = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
struct Latest {
    /// `None` until the API server has answered or failed.
    reading: Mutex<Option<Result<Data, FetchError>>>,
    filled: Condvar,
}

pub(super) struct Watched {
    latest: Arc<Latest>,
    task: AbortHandle,
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl WatchedSecret for Watched {
    fn data(&self) -> Result<Data, Refusal> {
        let mut reading = self.latest.reading.lock();
        let filled = &self.latest.filled;
        filled.wait_while_for(&mut reading, |reading| reading.is_none(), FIRST_ANSWER);
        let silence = || Err(unanswered(&ApiError::Silence(FIRST_ANSWER)));
        Ok(reading.clone().unwrap_or_else(silence)?)
    }
}

/// By namespace and name.
#[derive(Default)]
pub(super) struct Secrets(BTreeMap<(String, String), Weak<Watched>>);

impl Secrets {
    pub fn watch(
        &mut self,
        api: &Arc<Api>,
        runtime: &Handle,
        changes: &Changes,
        namespace: &str,
        name: &str,
    ) -> Result<Arc<Watched>, FetchError> {
        let key = (namespace.to_owned(), name.to_owned());
        if let Some(watched) = self.0.get(&key).and_then(Weak::upgrade) {
            return Ok(watched);
        }
        self.0.retain(|_, watched| watched.strong_count() > 0);
        if self.0.keys().filter(|key| key.0 == namespace).count() >= MAX_TENANT_SECRETS {
            return Err(FetchError::transient(
                format!(
                    "the namespace's rules already use {MAX_TENANT_SECRETS} Secrets on this node"
                ),
                "let rules share a Secret",
            ));
        }
        let latest = Arc::new(Latest::default());
        let apply = keep_current(latest.clone(), changes.clone(), key.clone());
        let follow = watch::follow(api.clone(), Query::secret(namespace, name), None, apply);
        let task = runtime.spawn(follow).abort_handle();
        let watched = Arc::new(Watched { latest, task });
        self.0.insert(key, Arc::downgrade(&watched));
        Ok(watched)
    }
}

fn keep_current(
    latest: Arc<Latest>,
    changes: Changes,
    (namespace, name): (String, String),
) -> impl FnMut(Change<'_>) + Send {
    let mut is_listed = false;
    move |change| {
        let mut reading = latest.reading.lock();
        let news = match change {
            Change::ListBegan => {
                is_listed = false;
                return;
            }
            Change::Present(object) => {
                is_listed = true;
                read(object, &name)
            }
            Change::ListEnded if is_listed => return,
            Change::ListEnded | Change::Deleted(_) => Err(missing(&namespace, &name)),
            // Only a refusal takes the values away. An outage leaves them in use.
            Change::Failed(error) if error.code() != Some(403) && reading.is_some() => return,
            Change::Failed(error) => Err(explain(error, &namespace, &name)),
        };
        // The first reading goes to the build that waits for it.
        if reading.as_ref().is_some_and(|before| *before != news) {
            changes.note(&namespace);
        }
        *reading = Some(news);
        latest.filled.notify_all();
    }
}

pub(super) fn read(object: &[u8], name: &str) -> Result<Data, FetchError> {
    #[derive(Deserialize)]
    struct Secret {
        data: Option<BTreeMap<String, String>>,
    }
    let unusable = |what: String| {
        FetchError::lasting(
            format!("the Secret `{name}` {what}"),
            "give the rule a Secret of its own, with only the keys that it needs",
        )
    };
    let unreadable = || unusable("cannot be read".into());
    let secret: Secret = serde_json::from_slice(object).map_err(|_| unreadable())?;
    let (mut data, mut bytes) = (Data::new(), 0);
    for (key, value) in secret.data.into_iter().flatten() {
        let value = STANDARD.decode(value).map_err(|_| unreadable())?;
        // An entry takes memory even when it is empty.
        bytes += key.len() + value.len() + 128;
        if bytes > MAX_SECRET_BYTES {
            return Err(unusable(format!("is larger than {MAX_SECRET_BYTES} bytes")));
        }
        data.insert(key, value);
    }
    Ok(data)
}

pub(super) fn explain(error: &ApiError, namespace: &str, name: &str) -> FetchError {
    match error {
        ApiError::Status { code: 403, message } => FetchError::lasting(
            format!("the agent may not read the Secret `{name}`"),
            grant(namespace, name, message),
        ),
        ApiError::Status { code: 404, .. } => missing(namespace, name),
        other => unanswered(other),
    }
}

/// The API server's `refusal` names the account that was refused.
fn grant(namespace: &str, name: &str, refusal: &str) -> String {
    let user = refusal.split_once("User \"");
    let user = user.and_then(|(_, rest)| Some(rest.split_once('"')?.0));
    let subject = match user.map(|user| (user, user.strip_prefix("system:serviceaccount:"))) {
        Some((_, Some(account))) => format!("--serviceaccount={account}"),
        Some((user, None)) => format!("--user={user}"),
        None => "--serviceaccount=AGENT_NAMESPACE:AGENT_ACCOUNT".to_owned(),
    };
    format!(
        "allow it with: kubectl -n {namespace} create role pincer-{name} --verb=get,list,watch \
         --resource=secrets --resource-name={name} && kubectl -n {namespace} create rolebinding \
         pincer-{name} --role=pincer-{name} {subject}"
    )
}

fn missing(namespace: &str, name: &str) -> FetchError {
    FetchError::lasting(
        format!("there is no Secret `{name}` in namespace `{namespace}`"),
        "create it, in the agent's own cluster",
    )
}

pub(super) fn unanswered(error: &ApiError) -> FetchError {
    FetchError::transient(error.to_string(), "the agent will try again")
}
