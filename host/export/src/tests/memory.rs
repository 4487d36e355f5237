//! What a request holds while its destination does not answer, and afterwards.

#![expect(unsafe_code, reason = "an allocator that counts")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::pin::pin;
use std::time::Duration;

use pincer_spec::{Destination, resource};
use tokio::time::{sleep, timeout};

use super::mock::bound_socket;
use super::*;
use crate::service::testing::{Sender, lines};
use crate::transport::Timeouts;

thread_local! {
    /// Each test's runtime has one thread, so this is the test's own.
    static HELD: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get() + layout.size().cast_signed());
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size().cast_signed());
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn destinations(address: &str) -> [Destination; 3] {
    [
        Destination::Elasticsearch(Box::new(resource::Elasticsearch {
            destination: address.into(),
            ..Default::default()
        })),
        Destination::CloudWatch(Box::new(resource::CloudWatch {
            destination: address.into(),
            region: "eu-west-1".into(),
            access_key: "access".into(),
            secret_key: "secret".into(),
            ..Default::default()
        })),
        Destination::Syslog(Box::new(resource::Syslog {
            address: address.into(),
            ..Default::default()
        })),
    ]
}

#[tokio::test]
async fn a_request_stays_within_its_charge_and_a_timeout_frees_it() {
    let socket = bound_socket();
    socket.set_recv_buffer_size(4096).unwrap();
    let silent = socket.listen(64).unwrap();
    let timeouts = Timeouts {
        stall: Duration::from_millis(200),
        ..Timeouts::default()
    };
    let connector = Connector::with_timeouts(AddressPolicy::default(), timeouts);
    let mut sender = Sender::new(&["logs", "web"]);
    sender.source.labels = (0..50)
        .map(|number| (format!("key-{number}"), "v".repeat(63)))
        .collect();

    for destination in destinations(&silent.local_addr().unwrap().to_string()) {
        let stream = connector.stream(&destination, "shop", true).unwrap();
        for (round, (byte, length, count, format)) in [
            // The first request also sets up the client.
            (b'x', 100, 1000, None),
            (b'x', 200, 10_000, None),
            (b'x', 1, 10_000, None),
            (b'x', 1, 10_000, Some(Format::Entry)),
            (1, 1000, 128, None),
            (1, 400_000, 1, None),
        ]
        .into_iter()
        .enumerate()
        {
            let messages = vec![vec![byte; length]; count];
            let lines = lines(&messages);
            let mut part = sender.part(&lines);
            part.envelope.format = format;
            let (parts, before, mut most) = ([part], HELD.get(), 0);
            let mut call = pin!(stream.send(&parts));
            let error = loop {
                match timeout(Duration::from_millis(10), &mut call).await {
                    Ok(outcome) => break outcome.unwrap_err(),
                    Err(_) => most = most.max(HELD.get() - before),
                }
            };
            let case = format!("{} in round {round}", destination.key());
            assert_eq!(error.kind(), "timeout", "{case}: {error}");
            // The connection's own queue goes when the kernel ends it.
            for _ in 0..if round > 0 { 1000 } else { 200 } {
                if HELD.get() - before < 32 << 10 {
                    break;
                }
                sleep(Duration::from_millis(10)).await;
            }
            let (charge, left) = (
                3 * (length * count).max(128 << 10) + (256 << 10),
                HELD.get() - before,
            );
            println!("{case}: held {most} of {charge} bytes, and then {left}");
            // The AWS SDK doubles its buffer after one long line, and never writes to that half.
            if count == 1 && matches!(destination, Destination::CloudWatch(_)) {
                most /= 2;
            }
            if round > 0 {
                assert!(most <= charge.cast_signed(), "{case}: {most}");
                assert!(left < 32 << 10, "{case}: {left}");
            }
        }
    }
}
