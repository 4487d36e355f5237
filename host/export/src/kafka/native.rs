//! A thin producer on librdkafka's C interface.
//!
//! The `rdkafka` crate's producers cannot take a connect callback. That is the one place that sees
//! every address really connected to, those of advertised brokers included.

#![expect(unsafe_code, reason = "calls into librdkafka, and callbacks from it")]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::net::{IpAddr, Ipv4Addr};
use std::ptr;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rdkafka::client::Client;
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::metadata::Metadata;
use rdkafka::types::{RDKafka, RDKafkaMessage, RDKafkaRespErr, RDKafkaType};
use rdkafka::{ClientConfig, ClientContext, bindings};

use super::settings::Target;
use crate::DeliveryError;
use crate::transport::Transport;

const ANY_PARTITION: i32 = -1;
const OPENSSL_INIT_NO_ATEXIT: u64 = 0x0008_0000;

unsafe extern "C" {
    fn OPENSSL_init_crypto(options: u64, settings: *const c_void) -> c_int;
}

/// What the callbacks have reported.
#[derive(Default)]
pub(super) struct Events {
    /// Each record's number and result.
    pub deliveries: Vec<(usize, Code)>,
    /// The latest error of each of the few kinds that librdkafka raises, the latest last.
    pub errors: Vec<(Code, String)>,
    pub forbidden: Option<DeliveryError>,
}

struct Context {
    transport: Transport,
    events: Mutex<Events>,
}

impl ClientContext for Context {}

pub(super) struct Producer {
    client: Client<Context>,
}

impl Producer {
    pub fn new(config: &ClientConfig, transport: Transport) -> KafkaResult<Self> {
        let native = config.create_native_config()?;
        // SAFETY: `native` is a live configuration, and `Client::new` makes its opaque pointer the
        // `Context` that the callbacks expect. OpenSSL takes null for its default settings.
        unsafe {
            // Otherwise it frees its tables at exit, under librdkafka's running threads.
            OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, ptr::null());
            bindings::rd_kafka_conf_set_connect_cb(native.ptr(), Some(on_connect));
            bindings::rd_kafka_conf_set_dr_msg_cb(native.ptr(), Some(on_delivery));
            bindings::rd_kafka_conf_set_error_cb(native.ptr(), Some(on_error));
            bindings::rd_kafka_conf_set_log_cb(native.ptr(), None);
        }
        let context = Context {
            transport,
            events: Mutex::default(),
        };
        let client = Client::new(config, native, RDKafkaType::RD_KAFKA_PRODUCER, context)?;
        Ok(Self { client })
    }

    /// Do not hold it while calling anything else here.
    pub fn events(&self) -> MutexGuard<'_, Events> {
        self.client.context().events.lock()
    }

    /// False if the token has expired, or holds characters that no token may.
    pub fn set_token(
        &self,
        token: &str,
        expires_unix_millis: i64,
        extensions: &BTreeMap<String, String>,
    ) -> bool {
        let Ok(token) = CString::new(token) else {
            return false;
        };
        let words = extensions.iter().flat_map(|(key, value)| [key, value]);
        let Ok(words) = words
            .map(|word| CString::new(&**word))
            .collect::<Result<Vec<_>, _>>()
        else {
            return false;
        };
        let mut words: Vec<_> = words.iter().map(|word| word.as_ptr()).collect();
        let mut reason: [c_char; 256] = [0; 256];
        // SAFETY: the client is live, the strings are copied, and both arrays have the lengths given.
        let outcome = unsafe {
            bindings::rd_kafka_oauthbearer_set_token(
                self.client.native_ptr(),
                token.as_ptr(),
                expires_unix_millis,
                c"pincer".as_ptr(),
                words.as_mut_ptr(),
                words.len(),
                reason.as_mut_ptr(),
                reason.len(),
            )
        };
        outcome == RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR
    }

    /// Queues records, numbered from `first`, each with its key or an empty one. The result of each comes as an event.
    pub fn enqueue<'a>(
        &self,
        target: &Target,
        first: usize,
        values: impl Iterator<Item = (&'a str, &'a [u8])>,
    ) {
        let topic = CString::new(&*target.topic).map_or(ptr::null_mut(), |name| {
            // SAFETY: the client is live, the name is copied, and null means the client's settings.
            unsafe {
                bindings::rd_kafka_topic_new(
                    self.client.native_ptr(),
                    name.as_ptr(),
                    ptr::null_mut(),
                )
            }
        });
        if topic.is_null() {
            let failures = (first..)
                .zip(values)
                .map(|(number, _)| (number, Code::InvalidTopic));
            return self.events().deliveries.extend(failures);
        }
        for (number, (key, value)) in (first..).zip(values) {
            let key_pointer = if key.is_empty() {
                ptr::null()
            } else {
                key.as_ptr().cast()
            };
            // SAFETY: the topic is live. Key and value are only read, to be copied, and the opaque
            // pointer is never followed.
            let outcome = unsafe {
                bindings::rd_kafka_produce(
                    topic,
                    target.partition.unwrap_or(ANY_PARTITION),
                    bindings::RD_KAFKA_MSG_F_COPY,
                    value.as_ptr().cast_mut().cast(),
                    value.len(),
                    key_pointer,
                    key.len(),
                    ptr::without_provenance_mut(number),
                )
            };
            if outcome != 0 {
                // SAFETY: it reads a variable of this thread.
                let code = unsafe { bindings::rd_kafka_last_error() };
                self.events().deliveries.push((number, code.into()));
            }
        }
        // SAFETY: this is the one release of our reference. Queued records hold their own.
        unsafe { bindings::rd_kafka_topic_destroy(topic) };
    }

    /// Sends what is queued and runs the callbacks, until nothing is left or `limit` has passed.
    pub fn flush(&self, limit: Duration) {
        let millis = limit.as_millis().try_into().unwrap_or(c_int::MAX);
        // SAFETY: the client is live.
        unsafe { bindings::rd_kafka_flush(self.client.native_ptr(), millis) };
    }

    pub fn metadata(&self, topic: &str, limit: Duration) -> KafkaResult<Metadata> {
        self.client.fetch_metadata(Some(topic), limit)
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        let all = bindings::RD_KAFKA_PURGE_F_QUEUE | bindings::RD_KAFKA_PURGE_F_INFLIGHT;
        // SAFETY: the client is live.
        unsafe { bindings::rd_kafka_purge(self.client.native_ptr(), all) };
        self.flush(Duration::from_secs(1));
    }
}

/// A broker may send any number, so it is never taken for the enum unchecked.
fn code_of(number: c_int) -> Code {
    RDKafkaRespErr::try_from(number).map_or(Code::Unknown, Code::from)
}

/// Connects a socket that does not block. Gives 0, or an `errno`.
unsafe extern "C" fn on_connect(
    socket: c_int,
    address: *const libc::sockaddr,
    length: c_int,
    _name: *const c_char,
    opaque: *mut c_void,
) -> c_int {
    // SAFETY: the client holds its context until its threads have ended. `address` is a whole
    // socket address of the family that it starts with.
    let (context, host) = unsafe {
        let host = match c_int::from((*address).sa_family) {
            libc::AF_INET => {
                let address = address.cast::<libc::sockaddr_in>().read_unaligned();
                IpAddr::from(Ipv4Addr::from(u32::from_be(address.sin_addr.s_addr)))
            }
            libc::AF_INET6 => IpAddr::from(
                address
                    .cast::<libc::sockaddr_in6>()
                    .read_unaligned()
                    .sin6_addr
                    .s6_addr,
            ),
            _ => return libc::EAFNOSUPPORT,
        };
        (&*opaque.cast::<Context>(), host)
    };
    if let Err(refusal) = context.transport.permit(host) {
        context.events.lock().forbidden = Some(refusal);
        return libc::EACCES;
    }
    // SAFETY: these are the arguments that librdkafka would itself pass.
    if unsafe { libc::connect(socket, address, length.cast_unsigned()) } == 0 {
        return 0;
    }
    match std::io::Error::last_os_error().raw_os_error() {
        Some(libc::EINPROGRESS) => 0,
        errno => errno.unwrap_or(libc::EIO),
    }
}

unsafe extern "C" fn on_delivery(
    _: *mut RDKafka,
    message: *const RDKafkaMessage,
    opaque: *mut c_void,
) {
    // SAFETY: the context outlives the client, the message lives through the call, and its `err`
    // is a C enum, which is an `int`.
    let (context, index, code) = unsafe {
        let code = (&raw const (*message).err).cast::<c_int>().read();
        (&*opaque.cast::<Context>(), (*message)._private.addr(), code)
    };
    context
        .events
        .lock()
        .deliveries
        .push((index, code_of(code)));
}

unsafe extern "C" fn on_error(
    _: *mut RDKafka,
    code: c_int,
    reason: *const c_char,
    opaque: *mut c_void,
) {
    // SAFETY: the context outlives the client, and the reason is a string that lives through the call.
    let (context, reason) = unsafe { (&*opaque.cast::<Context>(), CStr::from_ptr(reason)) };
    let code = code_of(code);
    let errors = &mut context.events.lock().errors;
    errors.retain(|(earlier, _)| *earlier != code);
    errors.push((code, reason.to_string_lossy().into_owned()));
}
