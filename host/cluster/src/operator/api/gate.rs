//! Who is calling, what Kubernetes lets them do, and how much they may ask at once.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use parking_lot::Mutex;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use super::error::ApiError;
use crate::operator::Shared;
use crate::operator::objects::{Key, Kind, is_name};

/// So a revoked token or right works for this long at most.
const GRANT_LIFE: Duration = Duration::from_secs(30);
const REFUSAL_LIFE: Duration = Duration::from_secs(2);
const MOST_REMEMBERED: usize = 32_768;
const MOST_REVIEWS: usize = 32;
/// Requests under way below `/api`. Each may hold a whole body.
const MOST_REQUESTS: usize = 64;
const MOST_REQUESTS_OF_A_USER: usize = 8;

pub(in crate::operator) struct Gate {
    checks_callers: bool,
    /// The API server's answers: a user for a token, and `true` for a right.
    reviews: Mutex<Memory>,
    review_permits: Semaphore,
    under_way: Mutex<HashMap<String, usize>>,
}

impl Gate {
    pub fn new(checks_callers: bool) -> Self {
        Self {
            checks_callers,
            reviews: Mutex::default(),
            review_permits: Semaphore::new(MOST_REVIEWS),
            under_way: Mutex::default(),
        }
    }

    fn enter(&self, user: &str) -> bool {
        let mut under_way = self.under_way.lock();
        let is_full = under_way.values().sum::<usize>() >= MOST_REQUESTS
            || (self.checks_callers && under_way.get(user) >= Some(&MOST_REQUESTS_OF_A_USER));
        if !is_full {
            *under_way.entry(user.to_owned()).or_default() += 1;
        }
        !is_full
    }

    fn leave(&self, user: &str) {
        let mut under_way = self.under_way.lock();
        match under_way.get_mut(user) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(under_way.remove(user)),
        }
    }
}

/// `None` is a refusal.
type Answer = Option<Arc<Value>>;

/// Answers by the digest of their question, so that no token is kept.
#[derive(Default)]
struct Memory(HashMap<[u8; 32], (Answer, Instant)>);

impl Memory {
    fn get(&self, question: &[u8; 32], now: Instant) -> Option<Answer> {
        let (answer, expiry) = self.0.get(question)?;
        (now < *expiry).then(|| answer.clone())
    }

    fn put(&mut self, question: [u8; 32], answer: Answer, now: Instant) {
        if self.0.len() >= MOST_REMEMBERED {
            // Refusals go first, since anyone can cause them.
            (self.0).retain(|_, (answer, expiry)| answer.is_some() && now < *expiry);
            if self.0.len() > MOST_REMEMBERED * 3 / 4 {
                self.0.clear();
            }
        }
        let life = answer.as_ref().map_or(REFUSAL_LIFE, |_| GRANT_LIFE);
        self.0.insert(question, (answer, now + life));
    }
}

#[derive(Clone, Copy)]
enum Review {
    Token,
    Access,
}

async fn review(shared: &Shared, kind: Review, spec: Value) -> Result<Answer, ApiError> {
    let gate = &shared.gate;
    let question: [u8; 32] = Sha256::digest(spec.to_string()).into();
    let remembered = gate.reviews.lock().get(&question, Instant::now());
    if let Some(answer) = remembered {
        return Ok(answer);
    }
    let (path, flag, grant) = match kind {
        Review::Token => (
            "authentication.k8s.io/v1/tokenreviews",
            "authenticated",
            "user",
        ),
        Review::Access => (
            "authorization.k8s.io/v1/subjectaccessreviews",
            "allowed",
            "allowed",
        ),
    };
    let _permit = gate.review_permits.acquire().await;
    let (path, body) = (format!("/apis/{path}"), json!({ "spec": spec }));
    let reviewed = shared.objects.send::<Value>(Method::POST, path, Some(body));
    let reviewed = reviewed.await.map_err(|error| {
        tracing::warn!("cannot check a caller: {error}");
        ApiError::unavailable("the Kubernetes API server cannot be asked about the caller")
    })?;
    let status = &reviewed["status"];
    let answer = (status[flag] == true).then(|| Arc::new(status[grant].clone()));
    (gate.reviews.lock()).put(question, answer.clone(), Instant::now());
    Ok(answer)
}

/// Carries the user's name back to the request's log line.
#[derive(Clone, Default)]
pub(super) struct CallerName(Arc<OnceLock<String>>);

impl CallerName {
    pub fn get(&self) -> &str {
        self.0.get().map_or("", String::as_str)
    }
}

/// Something that RBAC can allow. An empty namespace or name means all.
#[derive(Clone, Copy)]
pub(super) struct Right<'a> {
    pub verb: &'a str,
    pub group: &'a str,
    /// With its subresource, if any: `pods/log`.
    pub resource: &'a str,
    pub namespace: &'a str,
    pub name: &'a str,
}

impl<'a> Right<'a> {
    pub fn on_all(verb: &'a str, kind: Kind, namespace: &'a str) -> Self {
        Self {
            verb,
            group: "lobster.io",
            resource: kind.plural(),
            namespace,
            name: "",
        }
    }

    pub fn on(verb: &'a str, key: &'a Key) -> Self {
        let all = Self::on_all(verb, key.kind, &key.namespace);
        // As in Kubernetes, where `resourceNames` never grants a creation.
        let name = if verb == "create" { "" } else { &key.name };
        Self { name, ..all }
    }
}

/// A caller whose token is good. What they may do is for each handler to ask.
pub(super) struct Caller {
    shared: Arc<Shared>,
    /// `None` when callers are not checked.
    user: Option<Arc<Value>>,
    is_counted: bool,
}

impl FromRequestParts<Arc<Shared>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, ApiError> {
        let mut caller = Self {
            shared: Arc::clone(shared),
            user: None,
            is_counted: false,
        };
        if shared.gate.checks_callers {
            let refuse = |message| ApiError::new(StatusCode::UNAUTHORIZED, message);
            let token = bearer_token(parts).ok_or_else(|| {
                refuse("send a Kubernetes token as `Authorization: Bearer TOKEN`")
            })?;
            let user = review(shared, Review::Token, json!({ "token": token })).await?;
            caller.user =
                Some(user.ok_or_else(|| refuse("the cluster does not accept the token"))?);
        }
        if let Some(CallerName(name)) = parts.extensions.get() {
            name.get_or_init(|| caller.name().to_owned());
        }
        // All agents are one user, and their polls are cheap.
        if parts.uri.path().starts_with("/api/") {
            caller.is_counted = shared.gate.enter(caller.name());
            if !caller.is_counted {
                let message = "too many requests are under way; send fewer at once";
                return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, message));
            }
        }
        Ok(caller)
    }
}

fn bearer_token(parts: &Parts) -> Option<&str> {
    let value = parts.headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = value.split_once(' ')?;
    Some(token.trim()).filter(|token| scheme.eq_ignore_ascii_case("bearer") && !token.is_empty())
}

impl Caller {
    fn name(&self) -> &str {
        let name = (self.user.as_ref()).and_then(|user| user["username"].as_str());
        name.unwrap_or_default()
    }

    pub async fn has(&self, right: Right<'_>) -> Result<bool, ApiError> {
        for (field, name) in [("namespace", right.namespace), ("name", right.name)] {
            if !name.is_empty() && !is_name(name) {
                let message = "use lower-case letters, digits, `-` and `.`";
                return Err(ApiError::invalid(field, message));
            }
        }
        let Some(user) = &self.user else {
            return Ok(true);
        };
        let (resource, subresource) =
            (right.resource.split_once('/')).unwrap_or((right.resource, ""));
        let spec = json!({
            "user": user["username"],
            "uid": user["uid"],
            "groups": user["groups"],
            "extra": user["extra"],
            "resourceAttributes": {
                "verb": right.verb,
                "group": right.group,
                "resource": resource,
                "subresource": subresource,
                "namespace": right.namespace,
                "name": right.name,
            },
        });
        Ok(review(&self.shared, Review::Access, spec).await?.is_some())
    }

    pub async fn require(&self, right: Right<'_>) -> Result<(), ApiError> {
        if self.has(right).await? {
            return Ok(());
        }
        let place = match right.namespace {
            "" => "all namespaces".to_owned(),
            namespace => format!("namespace {namespace}"),
        };
        let (user, Right { verb, resource, .. }) = (self.name(), right);
        let message =
            format!("{user} may not {verb} {resource} in {place}; bind a role that allows it");
        Err(ApiError::new(StatusCode::FORBIDDEN, message))
    }

    /// For before it is known whether the object exists.
    pub async fn require_create_or_update(&self, key: &Key) -> Result<(), ApiError> {
        if self.has(Right::on("update", key)).await? {
            return Ok(());
        }
        self.require(Right::on("create", key)).await
    }

    pub async fn require_write(&self, key: &Key, exists: bool) -> Result<(), ApiError> {
        let verb = if exists { "update" } else { "create" };
        self.require(Right::on(verb, key)).await
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        if self.is_counted {
            self.shared.gate.leave(self.name());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_expire_and_a_flood_of_bad_tokens_evicts_no_good_one() {
        let (mut memory, now) = (Memory::default(), Instant::now());
        let grant = Some(Arc::new(Value::Bool(true)));
        memory.put([255; 32], grant.clone(), now);
        for number in 0..2 * MOST_REMEMBERED as u64 {
            let mut question = [0; 32];
            question[..8].copy_from_slice(&number.to_le_bytes());
            memory.put(question, None, now);
        }
        assert!(memory.0.len() <= MOST_REMEMBERED);
        assert_eq!(memory.get(&[255; 32], now + REFUSAL_LIFE), Some(grant));
        assert_eq!(memory.get(&[255; 32], now + GRANT_LIFE), None);
        memory.put([254; 32], None, now);
        assert_eq!(memory.get(&[254; 32], now), Some(None));
        assert_eq!(memory.get(&[254; 32], now + REFUSAL_LIFE), None);
    }

    #[test]
    fn one_user_cannot_take_every_place() {
        let gate = Gate::new(true);
        let entered = (0..100).filter(|_| gate.enter("greedy")).count();
        assert_eq!(entered, MOST_REQUESTS_OF_A_USER);
        let others = (0..100)
            .filter(|user| gate.enter(&user.to_string()))
            .count();
        assert_eq!(entered + others, MOST_REQUESTS);
        gate.leave("greedy");
        assert!(gate.enter("greedy"));
    }
}
