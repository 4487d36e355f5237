//! What other clusters' agents and relays poll.

use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::Operator;
use super::error::ApiError;
use super::gate::{Caller, Right};
use crate::fetch::ModuleSource;
use crate::operator::Shared;
use crate::operator::objects::Kind;

const NOT_YET: &str = "the operator has not read the sinks yet; see its log";

pub(super) async fn sinks(
    State(shared): Operator,
    caller: Caller,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    caller
        .require(Right::on_all("list", Kind::Sink, ""))
        .await?;
    let catalog = match &shared.relay {
        Some(relay) => relay.catalog(),
        None => shared.catalog.get(&shared.mirror).await,
    };
    let catalog = catalog.ok_or_else(|| ApiError::unavailable(NOT_YET))?;
    // A proxy that compresses marks the tag as weak.
    let is_known = (headers.get_all(header::IF_NONE_MATCH).iter())
        .flat_map(|tags| tags.to_str().unwrap_or_default().split(','))
        .any(|tag| tag.trim().trim_start_matches("W/") == catalog.etag);
    let tag = [(header::ETAG, catalog.etag.clone())];
    Ok(if is_known {
        (StatusCode::NOT_MODIFIED, tag).into_response()
    } else if catalog.is_empty() {
        (StatusCode::NO_CONTENT, tag).into_response()
    } else {
        let json = [(header::CONTENT_TYPE, "application/json")];
        (tag, json, catalog.body).into_response()
    })
}

pub(super) async fn module(
    State(shared): Operator,
    caller: Caller,
    Path((namespace, sha256)): Path<(String, String)>,
) -> Result<Response, ApiError> {
    (caller.require(Right::on_all("list", Kind::Module, ""))).await?;
    let packed = match &shared.relay {
        Some(relay) => (relay.module(&namespace, &sha256).await).map_err(|cause| {
            ApiError::unavailable(format!(
                "cannot fetch it from the relayed operator: {cause}"
            ))
        })?,
        None => own_module(&shared, &namespace, &sha256).await?,
    };
    let packed = packed.ok_or_else(|| ApiError::not_found(Kind::Module))?;
    Ok(([(header::CONTENT_TYPE, "application/gzip")], packed).into_response())
}

async fn own_module(
    shared: &Shared,
    namespace: &str,
    sha256: &str,
) -> Result<Option<Vec<u8>>, ApiError> {
    if !shared.mirror.lock().is_listed() {
        return Err(ApiError::unavailable(NOT_YET));
    }
    let Some(key) = shared.mirror.lock().inline_module(namespace, sha256) else {
        return Ok(None);
    };
    let _permit = shared.request_permits.acquire().await;
    let module = shared.objects.get(&key).await?;
    Ok((module.and_then(|module| module.to_json()))
        .filter(|module| ModuleSource::from_object(module).sha256 == sha256)
        .and_then(|module| {
            let lines = module["spec"]["inline"].as_str()?.split_ascii_whitespace();
            STANDARD.decode(lines.collect::<String>()).ok()
        }))
}
