//! Names and counts the files and folders that are left out.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pincer_rules::NodeCounters;
use pincer_tail::Notice;

const WINDOW: Duration = Duration::from_secs(60);
const WARNINGS_PER_WINDOW: u32 = 10;
const NAMES_PER_WARNING: usize = 8;

/// Each place has its own, so that one tenant's files cannot keep another's from being named.
#[derive(Default)]
pub(crate) struct Notices {
    /// When the window began, and the warnings since.
    window: Option<(Instant, u32)>,
}

impl Notices {
    pub fn report(&mut self, counters: &NodeCounters, mut notices: Vec<Notice>, now: Instant) {
        let skipped = notices.iter().filter(|it| it.reason.is_skip()).count();
        counters.skipped_files.fetch_add(skipped as u64, Relaxed);
        notices.sort();
        for alike in notices.chunk_by(|a, b| a.reason == b.reason) {
            self.window.take_if(|(began, _)| now >= *began + WINDOW);
            let (_, warnings) = self.window.get_or_insert((now, 0));
            *warnings = warnings.saturating_add(1);
            if *warnings <= WARNINGS_PER_WINDOW {
                let names = alike.iter().take(NAMES_PER_WARNING);
                let mut names = Vec::from_iter(names.map(|it| format!("{:?}", it.path))).join(", ");
                if alike.len() > NAMES_PER_WARNING {
                    names += &format!(" and {} more", alike.len() - NAMES_PER_WARNING);
                }
                tracing::warn!("{names}: {}", alike[0].reason);
            }
        }
    }
}
