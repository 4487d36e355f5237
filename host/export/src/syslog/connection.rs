//! A TCP or TLS connection to a receiver that never answers.
//!
//! A write succeeds as soon as this node's kernel has the bytes, even if the receiver is long gone.
//! So the connection is checked before each write, and a request ends only when the receiver's
//! host has acknowledged all of it, and the connection has stayed open for a while after that.

use std::io;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsConnector, TlsStream};

use super::Receiver;
use crate::error::Kind;
use crate::transport::root_cause;
use crate::{Backoff, DeliveryError};

/// Time for a new connection's peer to hang up, as a balancer without a backend does, or a TLS 1.3
/// server that wants a client certificate.
const SETTLING: Duration = Duration::from_millis(100);
/// A host acknowledges bytes that its receiver then hangs up on, as a TLS port does on plain text.
const PROBATION: Duration = Duration::from_secs(1);
/// Firewalls forget idle connections, and tell neither end.
const LONGEST_IDLE: Duration = Duration::from_secs(60);
const POLLS: Backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(16)).exact();
/// The most of a talkative peer's bytes that one look discards, in reads.
const READS_PER_LOOK: usize = 16;

trait Wire: tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin + Send {
    fn socket(&self) -> &TcpStream;
}

impl Wire for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl Wire for TlsStream<TcpStream> {
    fn socket(&self) -> &TcpStream {
        self.get_ref().0
    }
}

pub(super) struct Connection(Mutex<State>);

struct State {
    wire: Box<dyn Wire>,
    address: String,
    stall: Duration,
    last_used: Instant,
    /// How many writes there have been, and how many of them are known to be acknowledged.
    writes: u64,
    confirmed: u64,
    /// Set for good. Part of a frame may have been written, so nothing can follow it.
    failure: Option<DeliveryError>,
}

impl Connection {
    pub async fn open(receiver: &Receiver) -> Result<Self, DeliveryError> {
        let timeouts = receiver.transport.timeouts();
        let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in receiver.transport.resolve(&receiver.address).await? {
            let open = async { secure(TcpStream::connect(address).await?, receiver).await };
            let attempt = timeout(timeouts.connect, open).await;
            outcome = attempt.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
            if outcome.is_ok() {
                break;
            }
        }
        let mut connection = State {
            wire: outcome.map_err(|error| receiver.unreachable(&error))?,
            address: receiver.address.clone(),
            stall: timeouts.stall,
            last_used: Instant::now(),
            writes: 0,
            confirmed: 0,
            failure: None,
        };
        sleep(SETTLING).await;
        connection
            .look()
            .map_err(|error| receiver.unreachable(&error))?;
        Ok(Self(Mutex::new(connection)))
    }

    pub async fn is_usable(&self) -> bool {
        let mut state = self.0.lock().await;
        state.failure.is_none() && state.last_used.elapsed() < LONGEST_IDLE && state.look().is_ok()
    }

    /// Gives the number of writes so far.
    pub async fn write(&self, mut bytes: &[u8]) -> Result<u64, DeliveryError> {
        let state = &mut *self.0.lock().await;
        state.failure.clone().map_or(Ok(()), Err)?;
        let write = async {
            while !bytes.is_empty() {
                match timeout(state.stall, state.wire.write(bytes)).await?? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => bytes = &bytes[written..],
                }
            }
            timeout(state.stall, state.wire.flush()).await?
        };
        let outcome = write.await;
        state.writes += 1;
        state.record(outcome).map(|()| state.writes)
    }

    /// Waits until the first `writes` are acknowledged, and the connection has outlived that.
    pub async fn confirm(&self, writes: u64) -> Result<(), DeliveryError> {
        self.acknowledged(writes).await?;
        sleep(PROBATION).await;
        let mut state = self.0.lock().await;
        state.failure.clone().map_or(Ok(()), Err)?;
        let outcome = state.look();
        state.record(outcome)
    }

    async fn acknowledged(&self, writes: u64) -> Result<(), DeliveryError> {
        let (mut last, mut moved) = (usize::MAX, Instant::now());
        let mut polls = POLLS;
        loop {
            let mut state = self.0.lock().await;
            if state.confirmed >= writes {
                return Ok(());
            }
            state.failure.clone().map_or(Ok(()), Err)?;
            let outcome = match unacknowledged(state.wire.socket()) {
                Ok(0) => {
                    state.confirmed = state.writes;
                    return state.record(Ok(()));
                }
                Ok(left) if left != last => {
                    (last, moved) = (left, Instant::now());
                    state.look()
                }
                Ok(_) if moved.elapsed() > state.stall => Err(io::ErrorKind::TimedOut.into()),
                Ok(_) => state.look(),
                Err(error) => Err(error),
            };
            state.record(outcome)?;
            drop(state);
            sleep(polls.next_delay()).await;
        }
    }
}

impl State {
    /// Fails if the peer has closed the connection. Whatever else it has sent is discarded.
    fn look(&mut self) -> io::Result<()> {
        for _ in 0..READS_PER_LOOK {
            match unconstrained(self.wire.read(&mut [0; 4096]))
                .now_or_never()
                .transpose()?
            {
                None => break,
                Some(0) => return Err(io::Error::other("the receiver closed the connection")),
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn record(&mut self, outcome: io::Result<()>) -> Result<(), DeliveryError> {
        self.last_used = Instant::now();
        let Err(error) = outcome else { return Ok(()) };
        let (address, stall) = (&self.address, self.stall);
        let failure = match error.kind() {
            io::ErrorKind::TimedOut => DeliveryError::new(
                Kind::Timeout,
                format!("{address} took no data for {stall:?}"),
                "check the receiver and the network to it",
            ),
            _ => DeliveryError::new(
                Kind::Interrupted,
                format!("the connection to {address} broke ({})", root_cause(&error)),
                "check the receiver's log, and `protocol` and `framing` against what it expects",
            ),
        };
        Err(self.failure.insert(failure.arrived_if(true)).clone())
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // Unread bytes would turn the close into a reset. RFC 5425 asks for TLS's `close_notify`.
        let _ = self.look();
        let _ = unconstrained(self.wire.shutdown()).now_or_never();
    }
}

async fn secure(socket: TcpStream, receiver: &Receiver) -> io::Result<Box<dyn Wire>> {
    socket.set_nodelay(true)?;
    if !receiver.has_tls {
        return Ok(Box::new(socket));
    }
    let (host, _port) = receiver.address.rsplit_once(':').unwrap_or_default();
    let name =
        ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
    let config = receiver.transport.tls().await;
    let connector = TlsConnector::from(config.map_err(io::Error::other)?);
    Ok(Box::new(TlsStream::from(
        connector.connect(name, socket).await?,
    )))
}

/// The bytes written that the peer's host has not acknowledged.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "no safe wrapper has this request")]
fn unacknowledged(socket: &TcpStream) -> io::Result<usize> {
    use std::os::fd::AsRawFd;

    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open while `socket` is borrowed, and the request writes one `int`.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) } {
        0 => Ok(bytes.try_into().unwrap_or_default()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(not(target_os = "linux"))]
fn unacknowledged(_: &TcpStream) -> io::Result<usize> {
    Ok(0)
}
