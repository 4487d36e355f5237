//! An HTTP server on loopback that takes every upload.

use std::io::{self, BufRead, BufReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use pincer_testbed::receiver::{Request, serve};

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

pub struct Receiver {
    pub url: String,
    lines: Arc<AtomicU64>,
}

impl Receiver {
    /// Its threads last as long as the process.
    pub fn start() -> io::Result<Self> {
        let lines = Arc::<AtomicU64>::default();
        let shared = lines.clone();
        let url = serve(move |request| {
            shared.fetch_add(lines_in(&request).unwrap_or(0), SeqCst);
            Some((204, String::new()))
        })?;
        Ok(Self { url, lines })
    }

    /// The lines in the zstd files of the forms that have come since the last call.
    pub fn take_lines(&self) -> u64 {
        self.lines.swap(0, SeqCst)
    }
}

fn lines_in(Request { head, body }: &Request) -> Option<u64> {
    let is_form = head.iter().any(|line| line.contains("multipart/form-data"));
    let start = body.windows(4).position(|bytes| bytes == ZSTD_MAGIC);
    let file = zstd::Decoder::new(&body[start.filter(|_| is_form)?..]).ok()?;
    let text = BufReader::new(file.single_frame());
    Some(text.split(b'\n').map_while(Result::ok).count() as u64)
}
