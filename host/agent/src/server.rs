//! The agent's HTTP routes.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Json, Router, middleware};
use serde::Deserialize;

use crate::status::{Observer, Reporter};

/// Only the page's own files load, and its script cannot turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// Serves on a thread of its own until `stop` ends, so that no delivery can delay a probe.
pub(crate) fn serve(
    listener: TcpListener,
    observer: Observer,
    stop: impl Future + Send + 'static,
) -> io::Result<()> {
    // One page is rendered at a time, which bounds their memory.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(1)
        .enable_all()
        .build()?;
    listener.set_nonblocking(true)?;
    let listener = {
        let _entered = runtime.enter();
        tokio::net::TcpListener::from_std(listener)?
    };
    let serve = async move {
        tokio::select! {
            _ = axum::serve(listener, routes(observer)) => {}
            _ = stop => {}
        }
    };
    std::thread::Builder::new()
        .name("http".into())
        .spawn(move || runtime.block_on(serve))
        .map(drop)
}

fn routes(observer: Observer) -> Router {
    Router::new()
        .route(
            "/",
            file("text/html; charset=utf-8", include_str!("page/index.html")),
        )
        .route(
            "/page.css",
            file("text/css; charset=utf-8", include_str!("page/page.css")),
        )
        .route(
            "/page.js",
            file(
                "text/javascript; charset=utf-8",
                include_str!("page/page.js"),
            ),
        )
        .route(
            "/icon.svg",
            file("image/svg+xml", include_str!("page/icon.svg")),
        )
        .route("/status", get(status))
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .route("/readyz", get(ready))
        .layer(middleware::map_response(guard))
        .with_state(Reporter::start(observer))
}

fn file(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<Reporter>> {
    get(move || std::future::ready(([(header::CONTENT_TYPE, content_type)], text)))
}

async fn guard(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

#[derive(Deserialize)]
struct Filter {
    namespace: Option<String>,
}

async fn status(State(reporter): State<Arc<Reporter>>, Query(filter): Query<Filter>) -> Response {
    let render = move || Json(reporter.report(filter.namespace.as_deref())).into_response();
    tokio::task::spawn_blocking(render)
        .await
        .unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

async fn metrics(State(reporter): State<Arc<Reporter>>) -> Response {
    match tokio::task::spawn_blocking(move || reporter.observer.metrics()).await {
        Ok(Ok(text)) => (
            [(
                header::CONTENT_TYPE,
                "text/plain; version=0.0.4; charset=utf-8",
            )],
            text,
        )
            .into_response(),
        _ => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

async fn health(State(reporter): State<Arc<Reporter>>) -> (StatusCode, String) {
    match reporter.observer.stall() {
        None => (StatusCode::OK, "ok\n".into()),
        Some(stall) => (StatusCode::SERVICE_UNAVAILABLE, stall + "\n"),
    }
}

async fn ready(State(reporter): State<Arc<Reporter>>) -> (StatusCode, &'static str) {
    if reporter.observer.is_ready() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "starting\n")
    }
}
