//! Reads compressed generations. Offsets count uncompressed bytes.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use flate2::bufread::MultiGzDecoder;

use crate::content::{Content, Fingerprint, WINDOW};

const BUFFER_BYTES: usize = 32 << 10;

/// A decompressor part-way through a file. The file is lent to it for each call, so a stalled
/// reader keeps no deleted file on the disk.
#[derive(Debug)]
pub(crate) struct Inflater {
    decoder: MultiGzDecoder<BufReader<Input>>,
    offset: u64,
    is_damaged: bool,
}

#[derive(Debug)]
struct Input {
    file: Option<Arc<File>>,
    offset: u64,
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let file = self.file.as_ref().ok_or(io::ErrorKind::WouldBlock)?;
        let count = file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl Inflater {
    pub fn new() -> Self {
        let input = Input {
            file: None,
            offset: 0,
        };
        Self {
            decoder: MultiGzDecoder::new(BufReader::with_capacity(BUFFER_BYTES, input)),
            offset: 0,
            is_damaged: false,
        }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged
    }

    /// Fills `buffer`, or less of it where the content ends or the damage starts. After an error
    /// the inflater is of no more use.
    pub fn read(&mut self, file: &Arc<File>, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.get_mut().get_mut().file = Some(Arc::clone(file));
        let mut filled = 0;
        while filled < buffer.len() && !self.is_damaged {
            // The decoder withholds what it wrote in a call that fails, so ask for little at once.
            let end = buffer.len().min(filled + BUFFER_BYTES);
            match self.decoder.read(&mut buffer[filled..end]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.raw_os_error().is_some() => return Err(error),
                Err(_) => self.is_damaged = true,
            }
        }
        self.decoder.get_mut().get_mut().file = None;
        self.offset += filled as u64;
        Ok(filled)
    }
}

/// The first `WINDOW` bytes of the content.
pub(crate) fn head(file: &Arc<File>) -> io::Result<Vec<u8>> {
    let mut head = vec![0; WINDOW];
    let count = Inflater::new().read(file, &mut head)?;
    head.truncate(count);
    Ok(head)
}

/// The content's length modulo 2³², if the file of `len` bytes is whole.
pub(crate) fn trailer_len(file: &File, len: u64) -> io::Result<u32> {
    let mut trailer = [0; 4];
    if let Some(offset) = len.checked_sub(4) {
        file.read_exact_at(&mut trailer, offset)?;
    }
    Ok(u32::from_le_bytes(trailer))
}

#[derive(Debug)]
pub(crate) struct Measured {
    /// As far as it can be read.
    pub content: Content,
    pub is_damaged: bool,
    /// Those of the given fingerprints that match, shortest first.
    pub matches: Vec<Fingerprint>,
}

/// Decompresses the whole file, which starts with `head`.
pub(crate) fn measure(
    file: &Arc<File>,
    head: &[u8],
    prints: &[Fingerprint],
) -> io::Result<Measured> {
    let mut inflater = Inflater::new();
    let mut buffer = vec![0; BUFFER_BYTES];
    let (mut tail, mut matches) = (Vec::new(), Vec::new());
    loop {
        let ahead = prints.iter().map(|p| p.len.saturating_sub(inflater.offset));
        let step = ahead
            .filter(|&len| len > 0)
            .fold(BUFFER_BYTES as u64, u64::min) as usize;
        let count = inflater.read(file, &mut buffer[..step])?;
        tail.extend_from_slice(&buffer[count.saturating_sub(WINDOW)..count]);
        tail.drain(..tail.len().saturating_sub(WINDOW));
        let content = Content::new(inflater.offset, &head[..tail.len().min(head.len())], &tail);
        if prints.contains(&content.print) {
            matches.push(content.print);
        }
        if count < step {
            return Ok(Measured {
                content,
                is_damaged: inflater.is_damaged,
                matches,
            });
        }
    }
}
