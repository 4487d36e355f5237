//! `syslog`: RFC 5424 or RFC 3164 messages over TCP, TLS or UDP.

mod connection;
mod message;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use pincer_spec::resource;
use tokio::net::UdpSocket;

use self::connection::Connection;
use self::message::{Batches, Framing, Style};
use crate::error::Kind;
use crate::registry::Registry;
use crate::single_flight::SingleFlight;
use crate::transport::{Transport, root_cause};
use crate::{DeliveryError, Envelope, Part, Sent, Stream};

/// What rsyslog takes unless it is told otherwise.
const DEFAULT_MESSAGE_BYTES: usize = 8096;
const RFC3164_MESSAGE_BYTES: usize = 1024;
/// A request ends with the batch that takes it past this, so that others get to use the connection.
const REQUEST_BYTES: u64 = 2 << 20;
/// How much of a request is encoded at a time.
const BATCH_BYTES: usize = 64 << 10;
/// UDP has no flow control, so it goes in bursts that a receiver's usual buffer holds.
const BURST_BYTES: usize = 32 << 10;
const BURST_DATAGRAMS: usize = 64;
const PAUSE_AFTER_BURST: Duration = Duration::from_millis(1);
/// How long a UDP socket is used before the receiver's name is looked up again.
const SOCKET_LIFE: Duration = Duration::from_secs(60);

pub(crate) fn connect(
    syslog: &resource::Syslog,
    transport: Transport,
    registry: &Registry,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let is_rfc3164 = syslog.standard == "rfc3164";
    let framing = match (syslog.protocol.as_str(), syslog.framing.as_str()) {
        ("udp", _) => Framing::Datagram,
        (_, "newline") => Framing::Newline,
        (_, "") if is_rfc3164 => Framing::Newline,
        _ => Framing::OctetCounting,
    };
    let has_tls = syslog.protocol == "tls";
    let tls = syslog.tls();
    let transport = if has_tls {
        transport.with_tls(&tls, registry)?
    } else {
        transport
    };
    // A receiver may take a connection's framing from its first message.
    let wire = (&syslog.address, has_tls, framing as u8);
    let settings = (wire, tls, transport.is_admin);
    let receiver = registry.get(settings, || Receiver {
        address: syslog.address.clone(),
        has_tls,
        transport,
        connection: SingleFlight::default(),
        socket: SingleFlight::default(),
    });
    let max_bytes = syslog
        .max_message_bytes
        .and_then(|bytes| bytes.try_into().ok());
    Ok(Arc::new(Syslog {
        receiver,
        style: Style {
            framing,
            facility: syslog.facility_number(),
            app_name: syslog.app_name.clone(),
            is_rfc3164,
            max_bytes: max_bytes.unwrap_or(if is_rfc3164 {
                RFC3164_MESSAGE_BYTES
            } else {
                DEFAULT_MESSAGE_BYTES
            }),
        },
    }))
}

/// Shared by a tenant's rules that reach it in the same way.
struct Receiver {
    address: String,
    has_tls: bool,
    transport: Transport,
    /// The one that new requests use. It is locked while a request is written.
    connection: SingleFlight<Option<Arc<Connection>>>,
    /// With the time at which it was opened.
    socket: SingleFlight<Option<(UdpSocket, Instant)>>,
}

impl Receiver {
    fn unreachable(&self, error: &io::Error) -> DeliveryError {
        DeliveryError::new(
            Kind::Connect,
            format!("cannot connect to {} ({})", self.address, root_cause(error)),
            "check `address` and `protocol`, that the receiver is up, and its certificate if it has one",
        )
    }

    async fn open_socket(&self) -> Result<UdpSocket, DeliveryError> {
        let mut addresses = self.transport.resolve(&self.address).await?;
        // Nothing tells which address listens, and receivers often lack IPv6.
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let mut failure = io::ErrorKind::AddrNotAvailable.into();
        for address in addresses {
            let local: SocketAddr = match address {
                SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
                SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
            };
            let open = async {
                let socket = UdpSocket::bind(local).await?;
                socket.connect(address).await.map(|()| socket)
            };
            match open.await {
                Ok(socket) => return Ok(socket),
                Err(error) => failure = error,
            }
        }
        Err(self.unreachable(&failure))
    }

    async fn send_frames(&self, mut batches: Batches<'_>) -> Result<Sent, DeliveryError> {
        let mut current = self.connection.lock().await?;
        let write = async {
            // Taken out, so that nothing follows half a frame if this request is cancelled.
            let connection = match current.take() {
                Some(connection) if connection.is_usable().await => connection,
                _ => Arc::new(Connection::open(self).await?),
            };
            let mut writes = 0;
            while batches.sent.bytes < REQUEST_BYTES
                && let Some(batch) = batches.next(usize::MAX, BATCH_BYTES)
            {
                writes = connection.write(&batch.bytes).await?;
            }
            Ok((connection, writes))
        };
        let written = write.await;
        let (connection, writes) = current.share(written)?;
        *current = Some(connection.clone());
        // Other requests may write meanwhile, and then share the wait.
        drop(current);
        connection.confirm(writes).await.map(|()| batches.sent)
    }

    async fn send_datagrams(&self, mut batches: Batches<'_>) -> Result<Sent, DeliveryError> {
        let mut current = self.socket.lock().await?;
        let (socket, opened) = match current.take() {
            Some((socket, opened)) if opened.elapsed() < SOCKET_LIFE => (socket, opened),
            _ => {
                let socket = self.open_socket().await;
                (current.share(socket)?, Instant::now())
            }
        };
        let bursts = async {
            while batches.sent.bytes < REQUEST_BYTES
                && let Some(batch) = batches.next(BURST_DATAGRAMS, BURST_BYTES)
            {
                for datagram in batch.frames() {
                    socket.send(datagram).await?;
                }
                tokio::time::sleep(PAUSE_AFTER_BURST).await;
                // A host may say, by ICMP, that nothing listens.
                socket.take_error()?.map_or(Ok(()), Err)?;
            }
            Ok(())
        };
        bursts.await.map_err(|error| self.unreachable(&error))?;
        *current = Some((socket, opened));
        Ok(batches.sent)
    }
}

struct Syslog {
    receiver: Arc<Receiver>,
    style: Style,
}

impl Stream for Syslog {
    fn send<'a>(&'a self, parts: &'a [Part<'a>]) -> BoxFuture<'a, Result<Sent, DeliveryError>> {
        let batches = Batches::new(&self.style, parts);
        if self.style.framing == Framing::Datagram {
            Box::pin(self.receiver.send_datagrams(batches))
        } else {
            Box::pin(self.receiver.send_frames(batches))
        }
    }

    fn probe<'a>(&'a self, _: Envelope<'a>) -> BoxFuture<'a, Result<String, DeliveryError>> {
        Box::pin(async move {
            let address = &self.receiver.address;
            if self.style.framing == Framing::Datagram {
                self.receiver.open_socket().await?;
                return Ok(format!(
                    "there is a route to {address}; UDP cannot show whether anything listens"
                ));
            }
            Connection::open(&self.receiver).await?;
            Ok(if self.receiver.has_tls {
                format!("{address} takes TLS connections")
            } else {
                format!("{address} takes connections")
            })
        })
    }
}
