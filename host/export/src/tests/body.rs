use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

/// Gives `first` for two reads, and after that `later`, or an error if there is none.
pub struct Fickle {
    first: Lines,
    later: Option<Lines>,
    reads: AtomicUsize,
}

impl Fickle {
    /// A large body whose segment is changed by `change` after it was measured and hashed.
    pub fn body(change: fn(Lines) -> Option<Lines>) -> Body {
        let lines = || numbered(4200);
        let records = Self {
            first: lines(),
            later: change(lines()),
            reads: AtomicUsize::new(0),
        };
        let body = prepare(records, Compression::None);
        body.sha256().unwrap();
        body
    }
}

impl Records for Fickle {
    fn for_each(&self, visit: &mut dyn FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()> {
        match (self.reads.fetch_add(1, Ordering::Relaxed), &self.later) {
            (0 | 1, _) => self.first.for_each(visit),
            (_, Some(later)) => later.for_each(visit),
            (_, None) => Err(io::Error::other("bad sector")),
        }
    }
}

pub fn flip_a_byte(mut lines: Lines) -> Option<Lines> {
    lines.0[7][7] ^= 1;
    Some(lines)
}

#[test]
fn bodies_up_to_four_mebibytes_stay_in_memory() {
    for (count, is_kept) in [(0, true), (4096, true), (4097, false)] {
        let body = prepare(numbered(count), Compression::None);
        assert_eq!(
            (body.len(), body.in_memory().is_some()),
            (count as u64 * 1024, is_kept)
        );
        let expected: Vec<_> = numbered(count)
            .0
            .into_iter()
            .map(|line| [line, vec![b'\n']].concat())
            .collect();
        assert!(bytes_of(&body) == expected.concat());
    }
}

#[test]
fn compressed_bodies_are_repeatable_and_unpack_to_the_plain_one() {
    // Noise does not shrink, so the larger one is rendered twice.
    let noise = |size| {
        let mut line = vec![0; size];
        fastrand::Rng::with_seed(3).fill(&mut line);
        Lines(vec![b"first".to_vec(), line])
    };
    for (size, is_kept) in [(1000, true), (16 << 20, false)] {
        let plain = bytes_of(&prepare(noise(size), Compression::None));
        for compression in [Compression::Gzip, Compression::Zstd] {
            let body = prepare(noise(size), compression);
            let packed = bytes_of(&body);
            assert_eq!(
                (body.len(), body.in_memory().is_some()),
                (packed.len() as u64, is_kept)
            );
            assert_eq!(
                body.sha256().unwrap()[..],
                <sha2::Sha256 as sha2::Digest>::digest(&packed)[..]
            );
            if is_kept {
                assert_eq!(packed, bytes_of(&prepare(noise(size), compression)));
            }

            let mut unpacked = Vec::new();
            match compression {
                Compression::Gzip => {
                    flate2::read::GzDecoder::new(&*packed).read_to_end(&mut unpacked)
                }
                _ => zstd::Decoder::new(&*packed)
                    .unwrap()
                    .read_to_end(&mut unpacked),
            }
            .unwrap();
            assert!(unpacked == plain, "{compression:?} of {size}");
        }
    }
}

#[test]
fn a_segment_that_changed_is_never_written_whole() {
    let changes: [fn(Lines) -> Option<Lines>; 4] = [
        flip_a_byte,
        |_| Some(numbered(4199)),
        |_| Some(numbered(4500)),
        |_| None,
    ];
    for change in changes {
        let body = Fickle::body(change);
        let mut written = Vec::new();
        assert!(body.write_to(&mut written).is_err());
        assert!((written.len() as u64) < body.len());
    }
}

#[test]
fn a_body_over_the_callers_limit_is_not_kept() {
    for (memory_bytes, is_kept) in [(2048, true), (2047, false)] {
        let body = Body::prepare(
            vec![Arc::new(numbered(2))],
            Default::default(),
            memory_bytes,
        )
        .unwrap();
        assert_eq!(
            (bytes_of(&body).len(), body.in_memory().is_some()),
            (2048, is_kept)
        );
    }
}
