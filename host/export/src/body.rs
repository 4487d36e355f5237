//! An object's bytes, made from sealed segments without touching the disk.

use std::borrow::Cow;
use std::fmt;
use std::io::{self, BufWriter, Write};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use chrono_tz::Tz;
use flate2::Crc;
use flate2::write::GzEncoder;
use pincer_spec::{Compression, Format, Record, Source};
use sha2::{Digest, Sha256};

use crate::Formatter;

/// The largest body that is kept in memory. A compressed one costs more to make again.
const MEMORY_LIMIT: usize = 4 << 20;
const COMPRESSED_MEMORY_LIMIT: usize = 16 << 20;
const WRITE_SIZE: usize = 256 << 10;
const GZIP_LEVEL: u32 = 3;
/// On logs, level 3 takes nearly twice the time and makes nothing smaller.
const ZSTD_LEVEL: i32 = 1;

/// A sealed segment. It can be replayed any number of times, and gives the same records each time.
pub trait Records: Send + Sync + 'static {
    fn source(&self) -> Cow<'_, Source> {
        Cow::Owned(Source::default())
    }

    /// Blocks. Stops at the first error from `visit` and returns it.
    fn for_each(&self, visit: &mut dyn FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()>;
}

/// The bytes of one object. The same records and settings always give the same bytes.
///
/// Delivery must work on a full disk, so a body that is too large for memory is only measured at
/// first, and rendered again for each attempt. Clones are cheap.
#[derive(Clone)]
pub struct Body {
    recipe: Arc<Recipe>,
    /// Set by the first whole rendering.
    measured: Arc<OnceLock<Measured>>,
    /// Only S3 needs this, so it is worked out on demand unless that would mean compressing again.
    sha256: Arc<OnceLock<[u8; 32]>>,
    in_memory: Option<Bytes>,
}

#[derive(Clone, Copy, Default)]
struct Measured {
    len: u64,
    /// `None` for an unmeasured body, which is seldom rendered twice.
    crc32: Option<u32>,
}

/// How records become an object's bytes.
#[derive(Clone, Debug, Default)]
pub struct Rendering {
    pub format: Format,
    pub compression: Compression,
    pub zone: Option<Tz>,
    pub node: String,
}

struct Recipe {
    segments: Vec<Arc<dyn Records>>,
    rendering: Rendering,
}

impl Body {
    /// Blocks while it reads and renders the whole of each segment. It keeps at most `memory_bytes` of that.
    pub fn prepare(
        segments: Vec<Arc<dyn Records>>,
        rendering: Rendering,
        memory_bytes: usize,
    ) -> io::Result<Self> {
        let is_compressed = rendering.compression != Compression::None;
        let body = Self::unmeasured(segments, rendering);
        let mut keep = Keep {
            limit: memory_bytes.min(if is_compressed {
                COMPRESSED_MEMORY_LIMIT
            } else {
                MEMORY_LIMIT
            }),
            kept: Some(Vec::new()),
            sha256: is_compressed.then(Sha256::new),
        };
        body.measure(&mut keep, Some(Crc::new()))?;
        if let Some(hasher) = keep.sha256.filter(|_| keep.kept.is_none()) {
            body.sha256.get_or_init(|| hasher.finalize().into());
        }
        Ok(Self {
            in_memory: keep.kept.map(Bytes::from),
            ..body
        })
    }

    /// Renders nothing yet, for a bucket that need not [know the length first](crate::Bucket::needs_length).
    pub fn unmeasured(segments: Vec<Arc<dyn Records>>, rendering: Rendering) -> Self {
        Self {
            recipe: Arc::new(Recipe {
                segments,
                rendering,
            }),
            measured: Arc::default(),
            sha256: Arc::default(),
            in_memory: None,
        }
    }

    /// The size as it is sent, after compression. An unmeasured body has 0 until it has been written.
    pub fn len(&self) -> u64 {
        self.measured.get().map_or(0, |measured| measured.len)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Writes the body, blocking. If the segment no longer gives the bytes that were measured, this
    /// fails before the last byte, so no destination ever receives a whole wrong object.
    pub fn write_to(&self, out: &mut dyn Write) -> io::Result<()> {
        if let Some(bytes) = &self.in_memory {
            return out.write_all(bytes);
        }
        let Some(measured) = self.measured.get() else {
            return self.measure(out, None);
        };
        let mut verify = Verify {
            out,
            remaining: measured.len,
            crc: Crc::new(),
            last_byte: None,
        };
        self.recipe.render(&mut verify)?;
        match verify.last_byte {
            Some(byte) if measured.crc32.is_none_or(|crc32| crc32 == verify.crc.sum()) => {
                out.write_all(&[byte])
            }
            _ => Err(changed()),
        }
    }

    fn measure(&self, out: &mut dyn Write, crc: Option<Crc>) -> io::Result<()> {
        let mut measure = Measure { out, len: 0, crc };
        self.recipe.render(&mut measure)?;
        self.measured.get_or_init(|| Measured {
            len: measure.len,
            crc32: measure.crc.map(|crc| crc.sum()),
        });
        Ok(())
    }

    pub(crate) fn in_memory(&self) -> Option<&Bytes> {
        self.in_memory.as_ref()
    }

    pub(crate) fn crc32(&self) -> u32 {
        self.measured
            .get()
            .and_then(|measured| measured.crc32)
            .unwrap_or(0)
    }

    /// May block for another rendering.
    pub(crate) fn sha256(&self) -> io::Result<[u8; 32]> {
        if let Some(known) = self.sha256.get() {
            return Ok(*known);
        }
        let mut hash = Hash(Sha256::new());
        self.write_to(&mut hash)?;
        Ok(*self.sha256.get_or_init(|| hash.0.finalize().into()))
    }

    pub(crate) fn content_type(&self) -> &'static str {
        match (
            self.recipe.rendering.compression,
            self.recipe.rendering.format,
        ) {
            (Compression::Gzip, _) => "application/gzip",
            (Compression::Zstd, _) => "application/zstd",
            (Compression::None, Format::Entry | Format::Json) => "application/x-ndjson",
            (Compression::None, Format::Raw | Format::Message) => "text/plain; charset=utf-8",
        }
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}

impl Recipe {
    fn render(&self, out: &mut dyn Write) -> io::Result<()> {
        match self.rendering.compression {
            Compression::None => self.format_into(out),
            Compression::Gzip => {
                let mut encoder = GzEncoder::new(out, flate2::Compression::new(GZIP_LEVEL));
                self.format_into(&mut encoder)?;
                encoder.try_finish()
            }
            Compression::Zstd => {
                let mut encoder = zstd::Encoder::new(out, ZSTD_LEVEL)?;
                encoder.include_checksum(true)?;
                self.format_into(&mut encoder)?;
                encoder.do_finish()
            }
        }
    }

    fn format_into(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut buffer = BufWriter::with_capacity(WRITE_SIZE, out);
        let Rendering {
            format, zone, node, ..
        } = &self.rendering;
        for records in &self.segments {
            let formatter = Formatter::new(&records.source(), node, *format, *zone);
            records.for_each(&mut |record| formatter.write(&mut buffer, record))?;
        }
        // Not `flush`, which would make a compressor end its block.
        buffer
            .into_inner()
            .map(drop)
            .map_err(io::IntoInnerError::into_error)
    }
}

/// Passes the first rendering on.
struct Measure<'a> {
    out: &'a mut dyn Write,
    len: u64,
    crc: Option<Crc>,
}

impl Write for Measure<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.len += bytes.len() as u64;
        if let Some(crc) = &mut self.crc {
            crc.update(bytes);
        }
        self.out.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Keeps a rendering, or once that is over the limit, its digest.
struct Keep {
    limit: usize,
    kept: Option<Vec<u8>>,
    sha256: Option<Sha256>,
}

impl Write for Keep {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let overflow = self
            .kept
            .take_if(|kept| kept.len() + bytes.len() > self.limit);
        if let Some(kept) = &mut self.kept {
            // Left to itself, the vector's doubling could take it to twice the limit.
            if kept.capacity() - kept.len() < bytes.len() {
                kept.reserve_exact(bytes.len().max(kept.len()).min(self.limit - kept.len()));
            }
            kept.extend_from_slice(bytes);
        } else if let Some(hasher) = &mut self.sha256 {
            hasher.update(overflow.unwrap_or_default());
            hasher.update(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Passes a later rendering on, all but its last byte.
struct Verify<'a> {
    out: &'a mut dyn Write,
    remaining: u64,
    crc: Crc,
    /// Set once `remaining` is zero.
    last_byte: Option<u8>,
}

impl Write for Verify<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.remaining = self
            .remaining
            .checked_sub(bytes.len() as u64)
            .ok_or_else(changed)?;
        self.crc.update(bytes);
        match bytes {
            [rest @ .., last] if self.remaining == 0 => {
                self.last_byte = Some(*last);
                self.out.write_all(rest)?;
            }
            _ => self.out.write_all(bytes)?,
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Hash(Sha256);

impl Write for Hash {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn changed() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the segment gave different bytes when it was read again",
    )
}
