//! Lobster's routes for sinks, whose JSON is flat: a spec with `name` and `namespace` in it.

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::error::{ApiError, Remark, accept};
use super::gate::{Caller, Right};
use super::{Operator, merge, read_body};
use crate::crd::{EXPORT_RULES, METRIC_RULES};
use crate::operator::Shared;
use crate::operator::objects::{AFTER_CONFLICT, Key, Kind, MOST_TRIES, Object};

const MOST_BODY_BYTES: usize = 1 << 20;
const LISTS: [&str; 2] = [METRIC_RULES, EXPORT_RULES];

#[derive(Deserialize)]
pub(super) struct TypeFilter {
    #[serde(default, rename = "type")]
    sink_type: String,
}

impl TypeFilter {
    fn admits(&self, spec: &Value) -> bool {
        self.sink_type.is_empty() || type_of(spec) == Some(self.sink_type.as_str())
    }
}

/// A sink from `kubectl` may leave its type to be seen from its list.
fn type_of(spec: &Value) -> Option<&str> {
    let written = spec["type"].as_str().filter(|name| !name.is_empty());
    written.or_else(|| (LISTS.into_iter()).find(|list| !rules_in(spec, list).is_empty()))
}

fn rules_in<'a>(spec: &'a Value, list: &str) -> &'a [Value] {
    spec[list].as_array().map_or(&[], Vec::as_slice)
}

fn flatten(objects: impl IntoIterator<Item = Object>, filter: &TypeFilter) -> Json<Vec<Value>> {
    let flat = |object: Object| {
        let (key, spec) = (object.key(Kind::Sink), object.spec().unwrap_or_default());
        let mut flat = json!({ "name": key.name, "namespace": key.namespace });
        if let Some(sink_type) = type_of(&spec) {
            flat["type"] = sink_type.into();
        }
        for field in ["description", "timezone", METRIC_RULES, EXPORT_RULES] {
            if let Some(value) = spec.get(field) {
                flat[field] = value.clone();
            }
        }
        filter.admits(&spec).then_some(flat)
    };
    Json(objects.into_iter().filter_map(flat).collect())
}

pub(super) async fn list(
    State(shared): Operator,
    caller: Caller,
    Path(namespace): Path<String>,
    Query(filter): Query<TypeFilter>,
) -> Result<Json<Vec<Value>>, ApiError> {
    (caller.require(Right::on_all("list", Kind::Sink, &namespace))).await?;
    let sinks = shared.objects.list(Kind::Sink, &namespace).await?;
    Ok(flatten(sinks, &filter))
}

pub(super) async fn get(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name)): Path<(String, String)>,
    Query(filter): Query<TypeFilter>,
) -> Result<Json<Vec<Value>>, ApiError> {
    let key = Key::new(Kind::Sink, &namespace, &name);
    caller.require(Right::on("get", &key)).await?;
    Ok(flatten(shared.objects.get(&key).await?, &filter))
}

/// A request's sink.
struct Given {
    list: &'static str,
    rules: Vec<Map<String, Value>>,
    /// All else that belongs in a spec, mistakes included: validation has the words for those.
    fields: Map<String, Value>,
}

impl Given {
    async fn read(shared: &Shared, key: &Key, body: Body) -> Result<Self, ApiError> {
        let body = read_body(body, MOST_BODY_BYTES).await?;
        let mut fields: Map<String, Value> = serde_json::from_slice(&body).map_err(|error| {
            ApiError::invalid("", format!("the body is not a JSON object: {error}"))
        })?;
        fields.retain(|_, value| !value.is_null() && *value != "" && *value != json!([]));
        // Rights were checked for the path, so the body may not name another sink.
        for (field, in_path) in [("name", &key.name), ("namespace", &key.namespace)] {
            if (fields.shift_remove(field)).is_some_and(|in_body| in_body != **in_path) {
                let message = "it differs from the path's; leave it out";
                return Err(ApiError::invalid(field, message));
            }
        }
        let is_type = |list: &&str| fields.get("type").is_some_and(|name| name == list);
        let list = (LISTS.into_iter().find(is_type)).ok_or_else(|| {
            ApiError::invalid("type", "give `logMetricRules` or `logExportRules`")
        })?;
        let rules = fields.shift_remove(list).unwrap_or_else(|| json!([]));
        let rules: Vec<_> = serde_json::from_value(rules)
            .map_err(|_| ApiError::invalid(list, "give a list of rules, each an object"))?;
        check_count(shared, rules.len())?;
        Ok(Self {
            list,
            rules,
            fields,
        })
    }

    /// The spec that results, and the part of it to validate. That has the given rules alone, so that
    /// a broken one which is stored does not block a change to another.
    fn lay_over(&self, shared: &Shared, mut spec: Value) -> Result<(Value, Value), ApiError> {
        let rules = merge::rules(rules_in(&spec, self.list), &self.rules);
        check_count(shared, rules.len())?;
        for (field, value) in &self.fields {
            spec[field] = value.clone();
        }
        spec[self.list] = rules[..self.rules.len()].into();
        let part = spec.clone();
        spec[self.list] = rules.into();
        Ok((spec, part))
    }
}

fn check_count(shared: &Shared, count: usize) -> Result<(), ApiError> {
    let limit = shared.validator.policy.max_rules_per_sink;
    if count <= limit {
        return Ok(());
    }
    let message = format!("the sink would have {count} rules, and the limit is {limit}; split it");
    Err(ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, message))
}

fn spec_of(stored: &Object) -> Result<Value, ApiError> {
    let message = "the stored sink nests too deeply to be changed; delete it";
    stored.spec().ok_or_else(|| ApiError::invalid("", message))
}

pub(super) async fn validate(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name)): Path<(String, String)>,
    body: Body,
) -> Result<Json<Vec<Remark>>, ApiError> {
    let key = Key::new(Kind::Sink, &namespace, &name);
    caller.require_create_or_update(&key).await?;
    let given = Given::read(&shared, &key, body).await?;
    let (spec, _) = given.lay_over(&shared, json!({}))?;
    accept(&shared.validator.validate(&key, Some(spec)).await)
}

pub(super) async fn put(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name)): Path<(String, String)>,
    body: Body,
) -> Result<(StatusCode, Json<Vec<Remark>>), ApiError> {
    let key = Key::new(Kind::Sink, &namespace, &name);
    caller.require_create_or_update(&key).await?;
    let given = Given::read(&shared, &key, body).await?;
    // What was last validated. Most conflicts are with a status or with other rules, which do not affect it.
    let mut validated = None;
    let mut backoff = AFTER_CONFLICT;
    for _ in 0..MOST_TRIES {
        let stored = shared.objects.get(&key).await?;
        caller.require_write(&key, stored.is_some()).await?;
        let spec = stored.as_ref().map_or_else(|| Ok(json!({})), spec_of)?;
        if type_of(&spec).is_some_and(|name| name != given.list) {
            let message = "the sink of this name has the other type";
            return Err(ApiError::new(StatusCode::NOT_FOUND, message));
        }
        let (spec, part) = given.lay_over(&shared, spec)?;
        let validation = match validated.take() {
            Some((same, validation)) if same == part => validation,
            _ => shared.validator.validate(&key, Some(part.clone())).await,
        };
        let warnings = accept(&validation)?;
        validated = Some((part, validation));
        match shared
            .objects
            .write_spec(&key, stored.as_ref(), &spec)
            .await
        {
            Ok(()) if stored.is_some() => return Ok((StatusCode::OK, warnings)),
            Ok(()) => return Ok((StatusCode::CREATED, warnings)),
            Err(error) if error.has_code(409) => tokio::time::sleep(backoff.next_delay()).await,
            Err(error) => return Err(error.into()),
        }
    }
    Err(ApiError::overtaken())
}

pub(super) async fn delete(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name)): Path<(String, String)>,
    Query(filter): Query<TypeFilter>,
) -> Result<(), ApiError> {
    let key = Key::new(Kind::Sink, &namespace, &name);
    caller.require(Right::on("delete", &key)).await?;
    let stored = shared.objects.get(&key).await?;
    if !stored.is_some_and(|sink| filter.admits(&sink.spec().unwrap_or_default())) {
        return Err(ApiError::not_found(Kind::Sink));
    }
    Ok(shared.objects.delete(&key, None).await?)
}

pub(super) async fn delete_rule(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name, rule)): Path<(String, String, String)>,
) -> Result<(), ApiError> {
    let key = Key::new(Kind::Sink, &namespace, &name);
    caller.require(Right::on("update", &key)).await?;
    let mut backoff = AFTER_CONFLICT;
    for _ in 0..MOST_TRIES {
        let stored = shared.objects.get(&key).await?;
        let stored = stored.ok_or_else(|| ApiError::not_found(Kind::Sink))?;
        let mut spec = spec_of(&stored)?;
        let count = |spec: &Value| LISTS.map(|list| rules_in(spec, list).len());
        let before = count(&spec);
        for list in LISTS {
            if let Some(Value::Array(rules)) = spec.get_mut(list) {
                rules.retain(|stored| stored["name"] != rule);
            }
        }
        let outcome = match count(&spec) {
            after if after == before => {
                let message = "the sink has no such rule";
                return Err(ApiError::new(StatusCode::NOT_FOUND, message));
            }
            [0, 0] => {
                caller.require(Right::on("delete", &key)).await?;
                shared.objects.delete(&key, Some(&stored)).await
            }
            _ => shared.objects.write_spec(&key, Some(&stored), &spec).await,
        };
        match outcome {
            Err(error) if error.has_code(409) => tokio::time::sleep(backoff.next_delay()).await,
            outcome => return Ok(outcome?),
        }
    }
    Err(ApiError::overtaken())
}
