//! Reads generations that are compressed with gzip or zstd. Offsets count uncompressed bytes.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use flate2::bufread::MultiGzDecoder;
use zstd::stream::raw::{InBuffer, Operation, OutBuffer, WriteBuf};
use zstd::stream::zio;
use zstd::zstd_safe::{DCtx, DParameter};

use crate::clock::Nanos;
use crate::content::{Content, Fingerprint, WINDOW};
use crate::directory::Stat;

const BUFFER_BYTES: usize = 32 << 10;
const ZSTD_MAGIC: [u8; 4] = [0x28, 0xB5, 0x2F, 0xFD];
/// Enough for every level of zstd but those that must be asked for with `--ultra` or `--long`.
const MAX_ZSTD_WINDOW: usize = 8 << 20;
/// Both formats allow endless input without output. A file that is this far ahead is damaged.
const MAX_IDLE_INPUT: u64 = 1 << 20;
/// What a tenant's file may unpack to, and how much of its files is unpacked at one look.
const MAX_VOLUME_FILE_BYTES: u64 = 1 << 30;
const MAX_VOLUME_LOOK_BYTES: u64 = 16 << 20;
/// How many volumes of the node may keep a zstd window from one look to the next.
const MAX_UNFINISHED: usize = 2;

/// A decompressor part-way through a file. The file is lent to it for each call, so a stalled
/// reader keeps no deleted file on the disk.
pub(crate) struct Inflater {
    decoder: Decoder,
    offset: u64,
    is_damaged: bool,
    zstd_bytes: usize,
}

enum Decoder {
    Gzip(Box<MultiGzDecoder<BufReader<Input>>>),
    Zstd(zio::Reader<BufReader<Input>, Zstd>),
}

/// Unlike the crate's own decoder, a bare context tells how much memory its frames have asked for.
struct Zstd(DCtx<'static>);

impl Operation for Zstd {
    fn run<C: WriteBuf + ?Sized>(
        &mut self,
        input: &mut InBuffer<'_>,
        output: &mut OutBuffer<'_, C>,
    ) -> io::Result<usize> {
        (self.0.decompress_stream(output, input)).map_err(|_| io::ErrorKind::InvalidData.into())
    }

    fn finish<C: WriteBuf + ?Sized>(
        &mut self,
        _: &mut OutBuffer<'_, C>,
        finished_frame: bool,
    ) -> io::Result<usize> {
        (finished_frame.then_some(0)).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }
}

struct Input {
    file: Option<Arc<File>>,
    offset: u64,
    limit: u64,
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let file = self.file.as_ref().ok_or(io::ErrorKind::WouldBlock)?;
        if self.offset > self.limit {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let count = file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl std::fmt::Debug for Inflater {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "Inflater at {}", self.offset)
    }
}

impl Inflater {
    pub fn new(file: &File) -> io::Result<Self> {
        let input = Input {
            file: None,
            offset: 0,
            limit: 0,
        };
        let input = BufReader::with_capacity(BUFFER_BYTES, input);
        let mut magic = [0; 4];
        file.read_at(&mut magic, 0)?;
        let decoder = if magic == ZSTD_MAGIC {
            let mut context = DCtx::try_create().ok_or(io::ErrorKind::OutOfMemory)?;
            (context.set_parameter(DParameter::WindowLogMax(MAX_ZSTD_WINDOW.ilog2())))
                .map_err(|_| io::ErrorKind::InvalidInput)?;
            Decoder::Zstd(zio::Reader::new(input, Zstd(context)))
        } else {
            Decoder::Gzip(Box::new(MultiGzDecoder::new(input)))
        };
        Ok(Self {
            decoder,
            offset: 0,
            is_damaged: false,
            zstd_bytes: 0,
        })
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged
    }

    /// About the most that its window and its buffers take.
    pub fn held_bytes(&self) -> usize {
        match self.decoder {
            Decoder::Gzip(_) => 128 << 10,
            Decoder::Zstd(_) => {
                self.zstd_bytes.min(self.offset as usize + (512 << 10)) + BUFFER_BYTES
            }
        }
    }

    /// Fills `buffer`, or less of it where the content ends or the damage starts. After an error
    /// the inflater is of no more use.
    pub fn read(&mut self, file: &Arc<File>, buffer: &mut [u8]) -> io::Result<usize> {
        self.input().limit = (self.offset + buffer.len() as u64) * 2 + MAX_IDLE_INPUT;
        self.input().file = Some(Arc::clone(file));
        let mut filled = 0;
        while filled < buffer.len() && !self.is_damaged {
            // The decoder withholds what it wrote in a call that fails, so ask for little at once.
            let end = buffer.len().min(filled + BUFFER_BYTES);
            let read = match &mut self.decoder {
                Decoder::Gzip(decoder) => decoder.read(&mut buffer[filled..end]),
                Decoder::Zstd(decoder) => decoder.read(&mut buffer[filled..end]),
            };
            match read {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.raw_os_error().is_some() => return Err(error),
                Err(_) => self.is_damaged = true,
            }
        }
        if let Decoder::Zstd(decoder) = &mut self.decoder {
            self.zstd_bytes = decoder.operation_mut().0.sizeof();
        }
        self.input().file = None;
        self.offset += filled as u64;
        Ok(filled)
    }

    fn input(&mut self) -> &mut Input {
        match &mut self.decoder {
            Decoder::Gzip(decoder) => decoder.get_mut().get_mut(),
            Decoder::Zstd(decoder) => decoder.reader_mut().get_mut(),
        }
    }
}

/// The first `WINDOW` bytes of the content.
pub(crate) fn head(file: &Arc<File>) -> io::Result<Vec<u8>> {
    let mut head = vec![0; WINDOW];
    let count = Inflater::new(file)?.read(file, &mut head)?;
    head.truncate(count);
    Ok(head)
}

/// The content's length modulo 2³², if the file of `len` bytes is a whole gzip file.
pub(crate) fn trailer_len(file: &File, len: u64) -> io::Result<u32> {
    let (mut magic, mut trailer) = ([0; 4], [0; 4]);
    file.read_at(&mut magic, 0)?;
    if let Some(offset) = len.checked_sub(4).filter(|_| magic != ZSTD_MAGIC) {
        file.read_exact_at(&mut trailer, offset)?;
    }
    Ok(u32::from_le_bytes(trailer))
}

#[derive(Clone, Debug)]
pub(crate) struct Measured {
    /// As far as it can be read.
    pub content: Content,
    pub is_damaged: bool,
    pub is_too_large: bool,
    /// The longest of the given fingerprints that it starts with.
    pub matched: Option<Fingerprint>,
}

/// A file as it stands, and the fingerprints that it is searched for.
type Question = ((u64, u64), u64, Nanos, Vec<Fingerprint>);

/// Unpacks whole files to learn their content. A tenant's are unpacked a little at each look, so
/// that they cannot hold up a worker.
#[derive(Debug, Default)]
pub(crate) struct Measurer {
    answers: HashMap<(u64, u64), (Question, Measured)>,
    unfinished: Option<Box<Unfinished>>,
    spent: u64,
    permits: Permits,
    /// It took more than one look, and there was no permit to go on.
    waiting: Option<Question>,
}

/// Counts the node's unfinished measurements of zstd files.
#[derive(Clone, Debug, Default)]
pub(crate) struct Permits(Arc<AtomicUsize>);

#[derive(Debug)]
struct Permit(Permits);

impl Permits {
    fn take(&self) -> Option<Permit> {
        let add = |count| (count < MAX_UNFINISHED).then_some(count + 1);
        let taken = self
            .0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
        taken.ok().map(|_| Permit(self.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}

#[derive(Debug)]
struct Unfinished {
    question: Question,
    inflater: Inflater,
    /// The last `WINDOW` bytes so far.
    tail: Vec<u8>,
    matched: Option<Fingerprint>,
    permit: Option<Permit>,
}

impl Measurer {
    pub fn new(permits: Permits) -> Self {
        Self {
            permits,
            ..Self::default()
        }
    }

    pub fn abandon(&mut self) {
        self.unfinished = None;
    }

    pub fn begin_look(&mut self) {
        self.spent = 0;
    }

    /// Whether it has done all that one look may do.
    pub fn is_spent(&self) -> bool {
        self.spent >= MAX_VOLUME_LOOK_BYTES
    }

    /// After a look that was completed, forgets all files but these.
    pub fn retain(&mut self, keeps: impl Fn(&(u64, u64)) -> bool) {
        self.answers.retain(|id, _| keeps(id));
        self.unfinished = None;
    }

    /// The file starts with `head`. `None` if another look is needed.
    pub fn measure(
        &mut self,
        (file, stat): (&Arc<File>, &Stat),
        head: &[u8],
        prints: Vec<Fingerprint>,
        is_untrusted: bool,
    ) -> io::Result<Option<Measured>> {
        let question = (stat.id(), stat.len, stat.modified_at, prints);
        if let Some((_, answer)) = self.answers.get(&stat.id()).filter(|it| it.0 == question) {
            return Ok(Some(answer.clone()));
        }
        let mut work = match self.unfinished.take() {
            Some(unfinished) if unfinished.question == question => unfinished,
            other => {
                drop(other);
                // The first try needs no permit, so that small files never wait for large ones.
                let has_tried = self.waiting.as_ref() == Some(&question);
                let permit = has_tried.then(|| self.permits.take()).flatten();
                if has_tried && permit.is_none() {
                    self.spent = MAX_VOLUME_LOOK_BYTES;
                    return Ok(None);
                }
                Box::new(Unfinished {
                    question,
                    inflater: Inflater::new(file)?,
                    tail: Vec::new(),
                    matched: None,
                    permit,
                })
            }
        };
        let Unfinished {
            question,
            inflater,
            tail,
            matched,
            ..
        } = &mut *work;
        let had_whole_look = self.spent == 0;
        let mut buffer = vec![0; BUFFER_BYTES];
        while !self.is_spent() {
            let ahead = question
                .3
                .iter()
                .map(|p| p.len.saturating_sub(inflater.offset));
            let step = ahead
                .filter(|&len| len > 0)
                .fold(BUFFER_BYTES as u64, u64::min) as usize;
            let count = inflater.read(file, &mut buffer[..step])?;
            self.spent += if is_untrusted { BUFFER_BYTES as u64 } else { 0 };
            tail.extend_from_slice(&buffer[count.saturating_sub(WINDOW)..count]);
            tail.drain(..tail.len().saturating_sub(WINDOW));
            let content = Content::new(inflater.offset, &head[..tail.len().min(head.len())], tail);
            if question.3.contains(&content.print) {
                *matched = Some(content.print);
            }
            let is_too_large = is_untrusted && inflater.offset > MAX_VOLUME_FILE_BYTES;
            if count < step || is_too_large {
                let is_damaged = inflater.is_damaged;
                let answer = Measured {
                    content,
                    is_damaged,
                    is_too_large,
                    matched: *matched,
                };
                self.answers
                    .insert(stat.id(), (work.question, answer.clone()));
                return Ok(Some(answer));
            }
        }
        if matches!(work.inflater.decoder, Decoder::Zstd(_)) && work.permit.is_none() {
            work.permit = self.permits.take();
            if work.permit.is_none() {
                // One that came at the end of a look's work has not had its try.
                self.waiting = had_whole_look.then_some(work.question);
                return Ok(None);
            }
        }
        self.unfinished = Some(work);
        Ok(None)
    }
}
