//! The operator's routes: Lobster's API, modules, search and `/sync`.

mod error;
mod gate;
mod merge;
mod modules;
mod openapi;
mod search;
mod sinks;
mod sync;

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use futures_util::StreamExt;

use self::error::ApiError;
use self::gate::CallerName;
pub(super) use self::gate::Gate;
use super::Shared;

type Operator = State<Arc<Shared>>;

/// Each is also in `openapi.yaml`. A handler that takes no `Caller` is open to everyone.
fn routes() -> Vec<(&'static str, MethodRouter<Arc<Shared>>)> {
    vec![
        ("/health", get(async || "ok")),
        ("/openapi.json", get(openapi::serve)),
        ("/sync", get(sync::sinks)),
        ("/sync/modules/{namespace}/{sha256}", get(sync::module)),
        ("/api/v1/namespaces/{namespace}/sinks", get(sinks::list)),
        (
            "/api/v1/namespaces/{namespace}/sinks/{name}",
            get(sinks::get).put(sinks::put).delete(sinks::delete),
        ),
        (
            "/api/v1/namespaces/{namespace}/sinks/{name}/validate",
            post(sinks::validate),
        ),
        (
            "/api/v1/namespaces/{namespace}/sinks/{name}/rules/{rule}",
            axum::routing::delete(sinks::delete_rule),
        ),
        (
            "/api/v1/namespaces/{namespace}/sinks/{name}/rules/{rule}/search",
            get(search::page),
        ),
        ("/api/v1/namespaces/{namespace}/modules", get(modules::list)),
        (
            "/api/v1/namespaces/{namespace}/modules/{name}",
            get(modules::get).put(modules::put).delete(modules::delete),
        ),
    ]
}

pub(super) fn router(shared: Arc<Shared>) -> Router {
    let unknown = async || {
        let message = "there is no such route; /openapi.json lists them";
        ApiError::new(StatusCode::NOT_FOUND, message)
    };
    (routes().into_iter())
        .fold(Router::new(), |all, (path, route)| all.route(path, route))
        .fallback(unknown)
        .layer(middleware::from_fn_with_state(Arc::clone(&shared), observe))
        .with_state(shared)
}

/// Times, counts and logs a request. Its query, headers and body may hold keys, and are left out.
async fn observe(State(shared): Operator, mut request: Request, next: Next) -> Response {
    let started = Instant::now();
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("other", MatchedPath::as_str);
    let path: String = match matched {
        Some(_) => request.uri().path().chars().take(512).collect(),
        None => String::new(),
    };
    let method = match *request.method() {
        Method::GET => "GET",
        Method::PUT => "PUT",
        Method::POST => "POST",
        Method::DELETE => "DELETE",
        _ => "other",
    };
    let caller = CallerName::default();
    request.extensions_mut().insert(caller.clone());

    let answered = tokio::time::timeout(shared.request_timeout, next.run(request)).await;
    let response = answered.unwrap_or_else(|_| {
        let message = "the request took too long; a module goes on compiling, so try again";
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, message).into_response()
    });

    let (status, seconds) = (response.status(), started.elapsed().as_secs_f64());
    let metrics = &shared.metrics;
    (metrics
        .requests
        .with_label_values(&[route, method, status.as_str()]))
    .inc();
    (metrics.request_seconds.with_label_values(&[route])).observe(seconds);
    let (code, user) = (status.as_u16(), caller.get());
    // Every agent asks every few seconds.
    if status == StatusCode::NOT_MODIFIED || route == "/health" {
        tracing::debug!(method, path, code, user, seconds, "request");
    } else {
        tracing::info!(method, path, code, user, seconds, "request");
    }
    response
}

/// Handlers call this after they have checked the caller, so that only known callers take memory.
async fn read_body(body: Body, limit: usize) -> Result<Vec<u8>, ApiError> {
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| ApiError::invalid("", "the body was cut short"))?;
        if bytes.len() + chunk.len() > limit {
            let message = format!("the body is larger than the limit of {limit} bytes");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}
