//! Tells tenants of their rules' trouble, as Events on their sinks, and administrators of trouble
//! with a shared destination, as Events on that.
//!
//! Thousands of nodes may meet the same trouble at once. An Event's name follows from the trouble
//! and the half hour, so the first node's Event is the only one stored. Each node asks once a
//! period, within an allowance of its own and one for each tenant.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{SecondsFormat, Utc};
use parking_lot::Mutex;
use pincer_agent::{Observer, RuleState, RuleStatus};
use pincer_spec::{DestinationRef, Problem};
use serde_json::json;

use super::api::Api;
use super::sinks::Origin;
use super::supplies::Depot;
use crate::fetch::digest;
use crate::text::printable;

/// Half of the hour for which Kubernetes keeps an Event.
const PERIOD_SECONDS: i64 = 1800;
const MAX_MESSAGE_CHARS: usize = 1500;
/// How many Events may go at once, and how often there is room for one more.
const NODE_ALLOWANCE: (u32, Duration) = (50, Duration::from_secs(60));
const TENANT_ALLOWANCE: (u32, Duration) = (10, Duration::from_secs(120));

pub(super) type Directory = Arc<Mutex<Objects>>;

/// What this cluster has for Events to be about.
#[derive(Default)]
pub(super) struct Objects {
    /// Their UIDs, by namespace and name.
    pub sinks: HashMap<(String, String), String>,
    /// By the namespace, sink and name of each rule that names one.
    pub destinations: HashMap<[String; 3], DestinationRef>,
}

/// The kind, namespace, name and UID.
type Involved = (&'static str, String, String, String);

pub(super) struct Allowance {
    burst: u32,
    gap: Duration,
    /// When it will be whole again.
    restored: Instant,
}

impl Allowance {
    pub fn new((burst, gap): (u32, Duration), now: Instant) -> Self {
        Self {
            burst,
            gap,
            restored: now,
        }
    }

    pub fn has_room(&self, now: Instant) -> bool {
        self.restored.saturating_duration_since(now) <= self.gap * (self.burst - 1)
    }

    pub fn spend(&mut self, now: Instant) {
        self.restored = self.restored.max(now) + self.gap;
    }
}

#[derive(Clone)]
struct Trouble {
    /// Its namespace and name.
    sink: (String, String),
    rule: String,
    reason: &'static str,
    /// Tells it from the sink's other troubles of this reason, in words that all nodes share.
    identity: String,
    message: String,
}

/// What a rule has set aside and lost.
type Harm = [u64; 2];

pub struct Reporter {
    api: Arc<Api>,
    depot: Arc<Depot>,
    node: String,
    directory: Directory,
    own_allowance: Allowance,
    allowances: HashMap<String, Allowance>,
    /// This node's own period, which lags behind the one in Events' names.
    period: i64,
    /// The troubles that have had an Event in that period.
    said: HashSet<String>,
    /// Each rule's when the period began. Only what has come since is trouble.
    earlier_harm: HashMap<[String; 3], Harm>,
}

impl Reporter {
    pub(super) fn new(
        api: Arc<Api>,
        depot: Arc<Depot>,
        node: String,
        directory: Directory,
    ) -> Self {
        Self {
            api,
            depot,
            node,
            directory,
            own_allowance: Allowance::new(NODE_ALLOWANCE, Instant::now()),
            allowances: HashMap::new(),
            period: 0,
            said: HashSet::new(),
            earlier_harm: HashMap::new(),
        }
    }

    /// Never ends.
    pub async fn run(mut self, observer: Observer) {
        // Spreads the nodes' requests at the turn of a period.
        let lateness = fastrand::i64(0..PERIOD_SECONDS / 3);
        loop {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(1000..3000))).await;
            let (problems, rules) = (observer.problems(), observer.status().rules);
            let period = (Utc::now().timestamp() - lateness) / PERIOD_SECONDS;
            let before = std::mem::replace(&mut self.period, period);
            if before != period {
                self.said.clear();
            }
            let mut troubles: Vec<_> = problems.iter().filter_map(of_problem).collect();
            troubles.extend(rules.iter().flat_map(|rule| self.of_rule(rule)));
            if before != period && before != 0 {
                self.earlier_harm = rules.iter().map(|rule| (key(rule), harm(rule))).collect();
            }
            let now = Instant::now();
            self.allowances.retain(|_, tenant| tenant.restored > now);
            let is_refused = |trouble: &Trouble| {
                let is_its =
                    |other: &&Trouble| (&other.sink, &other.rule) == (&trouble.sink, &trouble.rule);
                troubles
                    .iter()
                    .filter(is_its)
                    .any(|other| other.reason == "DestinationRefused")
            };
            for trouble in &troubles {
                let (namespace, name) = trouble.sink.clone();
                let uid = self.directory.lock().sinks.get(&trouble.sink).cloned();
                let Some(uid) = uid else { continue };
                self.report(("LobsterSink", namespace, name, uid), trouble)
                    .await;
                if let Some((object, trouble)) = self
                    .of_destination(trouble)
                    .filter(|_| !is_refused(trouble))
                {
                    self.report(object, &trouble).await;
                }
            }
        }
    }

    fn of_rule(&self, rule: &RuleStatus) -> Vec<Trouble> {
        let earlier = self.earlier_harm.get(&key(rule));
        let [set_aside, lost] = earlier.copied().unwrap_or_default();
        let last_error = rule.last_error.as_deref().unwrap_or_default();
        let mut found = Vec::new();
        match rule.state {
            RuleState::Suspended => found.push(("ModuleSuspended", last_error.to_owned())),
            RuleState::SpoolFull => found.push(("SpoolFull", last_error.to_owned())),
            RuleState::Failing => found.push(("DeliveryFailing", last_error.to_owned())),
            _ => {}
        }
        if rule.set_aside_lines > set_aside {
            let lines = rule.set_aside_lines;
            let message = format!(
                "{lines} lines were set aside, as its modules failed on them or its destination refused them"
            );
            found.push(("LinesSetAside", message));
        }
        if rule.lost_bytes > lost {
            let message = format!("{} bytes of logs were lost", rule.lost_bytes);
            found.push(("LinesLost", message));
        }
        let trouble = |(reason, message)| Trouble {
            sink: (rule.namespace.clone(), rule.sink.clone()),
            rule: rule.name.clone(),
            reason,
            identity: rule.name.clone(),
            message: format!("rule `{}`: {message}", rule.name),
        };
        found.into_iter().map(trouble).collect()
    }

    /// A trouble that is the administrator's to mend. All the rules that meet it share one Event.
    fn of_destination(&self, trouble: &Trouble) -> Option<(Involved, Trouble)> {
        let (namespace, sink) = &trouble.sink;
        let rule = [namespace, sink, &trouble.rule].map(String::clone);
        let reference = self.directory.lock().destinations.get(&rule).cloned();
        let reference =
            reference.filter(|_| matches!(trouble.reason, "DeliveryFailing" | "SecretUnusable"))?;
        let uid = self.depot.destination_uid(&reference)?;
        let trouble = Trouble {
            identity: String::new(),
            message: format!("sink {namespace}/{sink}, {}", trouble.message),
            ..trouble.clone()
        };
        Some((
            (
                "LobsterDestination",
                reference.namespace,
                reference.name,
                uid,
            ),
            trouble,
        ))
    }

    async fn report(&mut self, (kind, namespace, object, uid): Involved, trouble: &Trouble) {
        let identity = digest(
            json!([uid, trouble.reason, trouble.identity])
                .to_string()
                .as_bytes(),
        );
        let now = Instant::now();
        let tenant = self.allowances.entry(namespace.clone());
        let tenant = tenant.or_insert_with(|| Allowance::new(TENANT_ALLOWANCE, now));
        if self.said.contains(&identity)
            || !tenant.has_room(now)
            || !self.own_allowance.has_room(now)
        {
            return;
        }
        tenant.spend(now);
        self.own_allowance.spend(now);

        let stem: String = object.chars().take(200).collect();
        let stem = stem.trim_end_matches(['-', '.']);
        let period = Utc::now().timestamp() / PERIOD_SECONDS;
        let name = format!("{stem}.{}{period:x}", &identity[..12]);
        let time = Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true);
        let event = json!({
            "apiVersion": "v1",
            "kind": "Event",
            "metadata": { "namespace": namespace, "name": name },
            "involvedObject": {
                "apiVersion": pincer_spec::resource::API_VERSION,
                "kind": kind,
                "namespace": namespace,
                "name": object,
                "uid": uid,
            },
            "type": "Warning",
            "reason": trouble.reason,
            "message": printable(&trouble.message, MAX_MESSAGE_CHARS),
            "source": { "component": "pincer-agent", "host": self.node },
            "firstTimestamp": time,
            "lastTimestamp": time,
            "count": 1,
        });
        let path = format!("/api/v1/namespaces/{namespace}/events");
        match self.api.create("events", &path, event.to_string()).await {
            Err(error) if error.code() != Some(409) => {
                tracing::warn!("cannot put an Event on {kind} {namespace}/{object}: {error}");
            }
            _ => drop(self.said.insert(identity)),
        }
    }
}

fn of_problem(problem: &Problem) -> Option<Trouble> {
    let is_ours = problem.file.as_ref()?.starts_with(Origin::Kube.root());
    let subject = (problem.subject.as_ref()).filter(|_| is_ours && problem.is_error())?;
    let Problem {
        field, cause, mend, ..
    } = problem;
    let message = match subject.rule.as_str() {
        "" => format!("{field}: {cause}; {mend}"),
        rule => format!("rule `{rule}`: {field}: {cause}; {mend}"),
    };
    Some(Trouble {
        sink: (subject.namespace.clone(), subject.sink.clone()),
        rule: subject.rule.clone(),
        reason: match field.rsplit('.').next() {
            Some("secretRef") => "SecretUnusable",
            Some("destinationRef") => "DestinationRefused",
            _ => "RuleRefused",
        },
        identity: message.clone(),
        message,
    })
}

fn key(rule: &RuleStatus) -> [String; 3] {
    [&rule.namespace, &rule.sink, &rule.name].map(String::clone)
}

fn harm(rule: &RuleStatus) -> Harm {
    [rule.set_aside_lines, rule.lost_bytes]
}
