//! Accepts connections, and bounds how many there are and how long each may last.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

/// Each agent that polls keeps one open.
const MOST_CONNECTIONS: u32 = 16_384;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a request's head, and so also for an idle connection.
const HEAD: Duration = Duration::from_secs(30);
const HEAD_BYTES: usize = 32 << 10;
/// Ends a client that reads slowly, and spreads agents over replicas that came later.
const LIFETIME: Duration = Duration::from_secs(300);
/// For requests under way at a shutdown.
const GRACE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Server {
    pub routes: Router,
    pub tls: Option<TlsAcceptor>,
    pub request_timeout: Duration,
    /// It changes once, when the server is to stop.
    pub stop: watch::Receiver<()>,
}

impl Server {
    pub async fn run(mut self, listener: TcpListener) {
        let permits = Arc::new(Semaphore::new(MOST_CONNECTIONS as usize));
        loop {
            let next = async {
                (
                    Arc::clone(&permits).acquire_owned().await,
                    listener.accept().await,
                )
            };
            let (permit, accepted) = tokio::select! {
                next = next => next,
                _ = self.stop.changed() => break,
            };
            let Ok((stream, _)) = accepted else {
                // Most likely out of file descriptors, until a connection ends.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let server = self.clone();
            tokio::spawn(async move {
                let _permit = permit;
                match server.tls.clone() {
                    None => server.converse(stream).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) = timeout(HANDSHAKE, tls.accept(stream)).await {
                            server.converse(stream).await;
                        }
                    }
                }
            });
        }
        drop(listener);
        let _ = timeout(GRACE, permits.acquire_many(MOST_CONNECTIONS)).await;
    }

    /// A connection's errors are its client's business.
    async fn converse(mut self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD)
            .max_buf_size(HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(self.routes));
        let mut connection = std::pin::pin!(connection);
        tokio::select! {
            _ = connection.as_mut() => return,
            _ = self.stop.changed() => {}
            () = sleep(LIFETIME) => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = timeout(self.request_timeout + HEAD, connection).await;
    }
}
