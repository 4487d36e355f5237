//! Lines that a module failed on or a destination refused, kept for the rule's owner: one JSON
//! object a line, in two files a rule.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use parking_lot::Mutex;
use pincer_spec::Source;
use serde_json::json;

use crate::RuleId;
use crate::durable::{ignore_missing, private_file};

/// A file that has reached this becomes the older one, and the former older one is dropped.
const ROLL_BYTES: u64 = 1 << 20;
const SYNCS_PER_COMMIT: usize = 4;
const OLDER: &str = "jsonl.1";

pub struct SetAside {
    folder: PathBuf,
    /// The rules whose files have yet to be synced, oldest first. Held while a file is written.
    unsynced: Mutex<VecDeque<RuleId>>,
}

impl SetAside {
    pub(crate) fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            unsynced: Mutex::default(),
        }
    }

    pub fn path(&self, rule: RuleId) -> PathBuf {
        self.folder.join(format!("{rule}.jsonl"))
    }

    /// Takes each line's time, text and cause. Text that is not UTF-8 is kept as
    /// `hex` in place of `message`.
    pub fn keep(
        &self,
        rule: RuleId,
        source: &Source,
        lines: &[(i64, &[u8], &str)],
    ) -> io::Result<()> {
        let (mut lines, source) = (lines.iter().peekable(), source.without_metadata());
        let path = self.path(rule);
        let mut unsynced = self.unsynced.lock();
        if !unsynced.contains(&rule) {
            unsynced.push_back(rule);
        }
        while lines.peek().is_some() {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&self.folder)?;
            if fs::metadata(&path).is_ok_and(|metadata| metadata.len() >= ROLL_BYTES) {
                fs::rename(&path, path.with_extension(OLDER))?;
            }
            let mut file = private_file().create(true).append(true).open(&path)?;
            let whole_len = file.metadata()?.len();
            let mut entries = String::new();
            while let Some(&(unix_nanos, message, cause)) =
                lines.next_if(|_| whole_len + (entries.len() as u64) < ROLL_BYTES)
            {
                let (key, text) = match str::from_utf8(message) {
                    Ok(text) => ("message", text.to_owned()),
                    Err(_) => ("hex", hex::encode(message)),
                };
                entries += &format!(
                    "{}\n",
                    json!({ "unixNanos": unix_nanos, "source": source, "cause": cause, key: text })
                );
            }
            file.write_all(entries.as_bytes())
                .or_else(|error| file.set_len(whole_len).and(Err(error)))?;
        }
        Ok(())
    }

    pub(crate) fn has_unsynced(&self) -> bool {
        !self.unsynced.lock().is_empty()
    }

    /// Syncs a few files, so that a tenant with many failing rules cannot slow the commit.
    pub(crate) fn sync_some(&self) -> io::Result<()> {
        for _ in 0..SYNCS_PER_COMMIT {
            let Some(rule) = self.unsynced.lock().pop_front() else {
                break;
            };
            ignore_missing(File::open(self.path(rule)).and_then(|file| file.sync_data()))?;
        }
        Ok(())
    }

    pub fn forget(&self, rule: RuleId) -> io::Result<()> {
        let path = self.path(rule);
        ignore_missing(fs::remove_file(path.with_extension(OLDER)))?;
        ignore_missing(fs::remove_file(path))
    }
}
