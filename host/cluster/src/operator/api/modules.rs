//! Routes that upload, show and delete modules.

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use serde_json::{Map, Value, json};

use super::error::{ApiError, Remark, accept};
use super::gate::{Caller, Right};
use super::{Operator, read_body};
use crate::fetch::ModuleSource;
use crate::operator::Shared;
use crate::operator::objects::{AFTER_CONFLICT, Key, Kind, MOST_TRIES, Object};
use crate::operator::scheduler::Work;
use crate::upload::Upload;

/// No real component this large compresses to what an object holds.
const MOST_BODY_BYTES: usize = 8 << 20;

fn summary(module: &Object) -> Value {
    let mut summary = json!(ModuleSource::from_object(
        &module.to_json().unwrap_or_default()
    ));
    summary["name"] = json!(module.metadata.name);
    summary["namespace"] = json!(module.metadata.namespace);
    summary["status"] = json!(module.status);
    summary
}

pub(super) async fn list(
    State(shared): Operator,
    caller: Caller,
    Path(namespace): Path<String>,
) -> Result<Json<Vec<Value>>, ApiError> {
    (caller.require(Right::on_all("list", Kind::Module, &namespace))).await?;
    let modules = shared.objects.list(Kind::Module, &namespace).await?;
    Ok(Json(modules.iter().map(summary).collect()))
}

pub(super) async fn get(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name)): Path<(String, String)>,
) -> Result<Json<Value>, ApiError> {
    let key = Key::new(Kind::Module, &namespace, &name);
    caller.require(Right::on("get", &key)).await?;
    let module = shared.objects.get(&key).await?;
    (module.map(|module| Json(summary(&module)))).ok_or_else(|| ApiError::not_found(Kind::Module))
}

pub(super) async fn put(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name)): Path<(String, String)>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Vec<Remark>>), ApiError> {
    let key = Key::new(Kind::Module, &namespace, &name);
    caller.require_create_or_update(&key).await?;
    let body = read_body(body, MOST_BODY_BYTES).await?;
    let content_type = headers.get(header::CONTENT_TYPE);
    let spec = if content_type.is_some_and(|name| name.as_bytes().starts_with(b"application/json"))
    {
        let spec = serde_json::from_slice::<Map<_, _>>(&body).map_err(|error| {
            ApiError::invalid("", format!("the body is not a JSON object: {error}"))
        })?;
        spec.into()
    } else {
        pack(&shared, &namespace, body).await?
    };
    let warnings = accept(&shared.validator.validate(&key, Some(spec.clone())).await)?;
    let mut backoff = AFTER_CONFLICT;
    for _ in 0..MOST_TRIES {
        let stored = shared.objects.get(&key).await?;
        caller.require_write(&key, stored.is_some()).await?;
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

async fn pack(shared: &Shared, tenant: &str, component: Vec<u8>) -> Result<Value, ApiError> {
    let pack = move || Upload::inline(&component);
    let upload = shared
        .validator
        .scheduler
        .run(tenant, Work::BuiltIn, pack)
        .await?;
    upload.map(|upload| upload.0).map_err(|error| {
        let mend = "push it to a registry, and send JSON with `image` and `sha256`";
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, format!("{error}; {mend}"))
    })
}

pub(super) async fn delete(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, name)): Path<(String, String)>,
) -> Result<(), ApiError> {
    let key = Key::new(Kind::Module, &namespace, &name);
    caller.require(Right::on("delete", &key)).await?;
    Ok(shared.objects.delete(&key, None).await?)
}
