//! Follows a request's body on its way out: whether it still moves, and whether all of it went.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use aws_smithy_runtime_api::box_error::BoxError;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

/// Progress is seen in steps of this size.
const STEP: usize = 64 << 10;
/// A hesitant body pauses after each of its first steps. Servers commonly read up to 256 KiB more
/// before they send a refusal, and these steps go past that.
const HESITANT_STEPS: usize = 8;
const PAUSE: Duration = Duration::from_millis(100);

/// The sender's end. Dropping it stops and frees a body that is still being sent, which a connection
/// to a server that reads nothing would otherwise keep.
pub(super) struct Watch<B>(Arc<Mutex<Progress<B>>>);

struct Progress<B> {
    /// With what is left of its latest frame. Once this is `None`, `remaining` never changes.
    body: Option<(B, Bytes)>,
    moved_at: Instant,
    /// Bytes that the connection has not been given.
    remaining: u64,
    read_error: Option<String>,
}

impl<B> Watch<B> {
    /// Also returns the body to send, unless it is empty. `body` must know its length.
    pub fn new(body: B, is_hesitant: bool) -> (Self, Option<reqwest::Body>)
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin + Send + Sync + 'static,
    {
        let remaining = body.size_hint().lower();
        let progress = Progress {
            moved_at: Instant::now(),
            remaining,
            body: Some((body, Bytes::new())),
            read_error: None,
        };
        let progress = Arc::new(Mutex::new(progress));
        let watched = Watched {
            progress: progress.clone(),
            is_hesitant,
            sent: 0,
            pause: None,
        };
        (
            Self(progress),
            (remaining > 0).then(|| reqwest::Body::wrap(watched)),
        )
    }

    pub fn moved_at(&self) -> Instant {
        self.0.lock().moved_at
    }

    /// Says whether the connection was given the whole body, or why the body could not be read.
    pub fn stop(self) -> Result<bool, String> {
        let mut progress = self.0.lock();
        progress.body = None;
        progress
            .read_error
            .take()
            .map_or(Ok(progress.remaining == 0), Err)
    }
}

impl<B> Drop for Watch<B> {
    fn drop(&mut self) {
        self.0.lock().body = None;
    }
}

/// The connection's end.
struct Watched<B> {
    progress: Arc<Mutex<Progress<B>>>,
    is_hesitant: bool,
    sent: usize,
    pause: Option<Pin<Box<Sleep>>>,
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin> Body for Watched<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        if let Some(pause) = &mut this.pause {
            ready!(pause.as_mut().poll(context));
            this.pause = None;
        }
        let progress = &mut *this.progress.lock();
        let Some((body, unsent)) = &mut progress.body else {
            return Poll::Ready(Some(Err("the request was abandoned".into())));
        };
        while unsent.is_empty() {
            match ready!(Pin::new(&mut *body).poll_frame(context)) {
                None => return Poll::Ready(None),
                Some(Ok(frame)) => *unsent = frame.into_data().unwrap_or_default(),
                Some(Err(error)) => {
                    let error = error.into();
                    progress.read_error = Some(error.to_string());
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }

        // A copy, because a slice in the connection's queue would keep the whole body.
        let step = Bytes::copy_from_slice(&unsent.split_to(unsent.len().min(STEP)));
        progress.remaining = progress.remaining.saturating_sub(step.len() as u64);
        progress.moved_at = Instant::now();
        let steps_before = this.sent / STEP;
        this.sent += step.len();
        let ends_step = this.sent / STEP > steps_before;
        if this.is_hesitant && ends_step && steps_before < HESITANT_STEPS && progress.remaining > 0
        {
            this.pause = Some(Box::pin(sleep(PAUSE)));
        }
        Poll::Ready(Some(Ok(Frame::data(step))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.progress.lock().remaining)
    }
}
