//! Reads back what an S3 rule exported, one bounded page at a time.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use chrono::DateTime;
use pincer_sandbox::ChainSpec;
use pincer_search::{Budget, Page, Search, SearchError};
use pincer_spec::{Destination, LoadedRule, Rule, Store};
use serde::Deserialize;

use super::Operator;
use super::error::ApiError;
use super::gate::{Caller, Right};
use crate::operator::Shared;
use crate::operator::objects::{Key, Kind};
use crate::operator::scheduler::Work;

const MOST_LINES: usize = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    since: Option<String>,
    until: Option<String>,
    lookback: Option<String>,
    namespace: Option<String>,
    pod: Option<String>,
    cluster: Option<String>,
    include: Option<String>,
    exclude: Option<String>,
    limit: Option<usize>,
    token: Option<String>,
}

impl Parameters {
    fn query(&self) -> Result<pincer_search::Query, ApiError> {
        let time = |field, text: &Option<String>| {
            let parse = |text| {
                DateTime::parse_from_rfc3339(text)
                    .ok()?
                    .timestamp_nanos_opt()
            };
            let mend = "give a time like 2025-01-06T14:00:00Z; in a URL, write `+` as %2B";
            let time = text.as_deref().map(parse);
            (time.map(|time| time.ok_or_else(|| ApiError::invalid(field, mend)))).transpose()
        };
        let lookback = (self.lookback.as_deref().map(pincer_spec::parse_duration)).transpose();
        Ok(pincer_search::Query {
            since: time("since", &self.since)?,
            until: time("until", &self.until)?,
            lookback: lookback
                .map_err(|_| ApiError::invalid("lookback", "give a duration like 2h"))?,
            namespace: self.namespace.clone(),
            pod: self.pod.clone(),
            cluster: self.cluster.clone(),
            filter: ChainSpec {
                include: self.include.clone(),
                exclude: self.exclude.clone(),
                modules: Vec::new(),
            },
        })
    }

    fn budget(&self) -> Result<Budget, ApiError> {
        let usual = Budget::default();
        match self.limit.unwrap_or(usual.limit) {
            limit @ 1..=MOST_LINES => Ok(Budget { limit, ..usual }),
            _ => Err(ApiError::invalid(
                "limit",
                format!("give 1 to {MOST_LINES}"),
            )),
        }
    }
}

fn logs_of(namespace: &str) -> Right<'_> {
    Right {
        verb: "get",
        group: "",
        resource: "pods/log",
        namespace,
        name: "",
    }
}

pub(super) async fn page(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name, rule)): Path<(String, String, String)>,
    Query(parameters): Query<Parameters>,
) -> Result<Json<Page>, ApiError> {
    let key = Key::new(Kind::Sink, &namespace, &name);
    // Only an administrator's sink can read another namespace. An unauthorised caller costs a tenant nothing.
    let is_admin = shared.validator.is_admin(&namespace);
    if !is_admin {
        caller.require(logs_of(&namespace)).await?;
    }
    let found = find_rule(&shared, key, rule).await?;
    // The empty name stands for every namespace.
    let read = found
        .as_ref()
        .map(|found| found.rule.selector.namespace().unwrap_or_default());
    if !caller.has(logs_of(read.unwrap_or(&namespace))).await? {
        // Unauthorised callers get one answer, whether or not the rule exists.
        caller.require(logs_of(&namespace)).await?;
        caller.require(logs_of(read.unwrap_or(&namespace))).await?;
    }
    let found = found.ok_or_else(|| {
        let message = "there is no such sink with a valid rule of this name";
        ApiError::new(StatusCode::NOT_FOUND, message)
    })?;
    let (query, budget) = (parameters.query()?, parameters.budget()?);
    let reads_node = reads_node(&found);
    let rule = with_keys(&shared, found.rule).await?;

    // Apart from the tenant's queue for validation, which a long search would delay.
    let queue = format!("search/{}", rule.home_namespace());
    let (validator, archives) = (
        Arc::clone(&shared.validator),
        shared.archives.lock().clone(),
    );
    let prepare = move || Search::new(&validator.sandbox, &archives, &rule, query);
    let scheduler = &shared.validator.scheduler;
    let mut search = scheduler.run(&queue, Work::Search, prepare).await??;
    // Such objects may hold any namespace's lines.
    if is_admin && (reads_node || !search.is_exclusive()) {
        caller.require(logs_of("")).await?;
    }
    let page = move || search.page(budget, parameters.token.as_deref());
    Ok(Json(scheduler.run(&queue, Work::Search, page).await??))
}

async fn find_rule(
    shared: &Shared,
    key: Key,
    name: String,
) -> Result<Option<LoadedRule>, ApiError> {
    let Some(spec) = (shared.objects.get(&key).await?).and_then(|sink| sink.spec()) else {
        return Ok(None);
    };
    let (validator, tenant) = (Arc::clone(&shared.validator), key.namespace.clone());
    let find = move || {
        let mut rules = validator.parse(&key, &spec).rules.into_iter();
        rules.find(|loaded| loaded.rule.name == name)
    };
    Ok(shared
        .validator
        .scheduler
        .run(&tenant, Work::BuiltIn, find)
        .await?)
}

fn reads_node(loaded: &LoadedRule) -> bool {
    (loaded.resource.spec.log_export_rules.iter())
        .flat_map(|rule| &rule.filter.sources)
        .any(|source| !["stdstream", "emptydir"].contains(&source.source_type.as_str()))
}

/// The rule as a tenant's, whoever wrote it: with keys of its own, and bound by the address policy.
async fn with_keys(shared: &Shared, mut rule: Rule) -> Result<Rule, ApiError> {
    rule.sink.is_admin = false;
    let destination = rule.export.as_mut().map(|export| &mut export.destination);
    let Some(
        destination @ Destination::Bucket {
            store: Store::S3(_),
            ..
        },
    ) = destination
    else {
        return Err(ApiError::invalid(
            "rule",
            "only a rule with an `s3Bucket` of its own can be searched",
        ));
    };
    if let Some(name) = destination.secret_ref() {
        let unusable = |cause| ApiError::new(StatusCode::FAILED_DEPENDENCY, cause);
        let secret = shared.objects.secret(&rule.sink.namespace, name).await;
        let secret = secret.map_err(|error| {
            unusable(format!(
                "{error}; to search, also bind the Role for this Secret to the operator's service account"
            ))
        })?;
        let data = secret.data.unwrap_or_default().into_iter();
        let resolved =
            destination.resolve_secret(&data.map(|(key, value)| (key, value.0)).collect());
        resolved.map_err(|problem| unusable(format!("{}; {}", problem.cause, problem.mend)))?;
    }
    Ok(rule)
}

impl From<SearchError> for ApiError {
    fn from(error: SearchError) -> Self {
        let status = match error {
            SearchError::Store(_) => StatusCode::BAD_GATEWAY,
            SearchError::TooWide => StatusCode::UNPROCESSABLE_ENTITY,
            _ => StatusCode::BAD_REQUEST,
        };
        Self::new(status, error.to_string())
    }
}
