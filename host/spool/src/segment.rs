//! One rule's output from one source: a frame with a label, then frames of lines.

use std::io;
use std::sync::Arc;

use pincer_spec::Source;
use serde::{Deserialize, Serialize};

use crate::store::Store;
use crate::{Frames, RuleId};

/// Part of the state format.
#[derive(Serialize, Deserialize)]
pub(crate) struct Label {
    pub source: Arc<Source>,
    pub origin: String,
}

pub struct Segment {
    pub rule: RuleId,
    /// Rises with the time of creation.
    pub number: u64,
    pub source: Arc<Source>,
    /// Tells this segment from all others, on any node. Without one, its hash must serve.
    pub id: Option<u128>,
    pub(crate) label_len: u64,
    pub(crate) store: Arc<Store>,
}

/// A segment, and how much of it is written.
#[derive(Clone)]
pub struct Written {
    pub segment: Arc<Segment>,
    pub len: u64,
    /// Nothing more will be added.
    pub is_sealed: bool,
}

/// The end of a segment that is still growing.
pub struct Writer {
    segment: Arc<Segment>,
    len: u64,
    /// The length when it was last staged.
    staged: u64,
}

impl Writer {
    pub(crate) fn create(segment: Segment, label: &[u8], first: &mut Frames) -> io::Result<Self> {
        let Segment {
            rule,
            number,
            label_len,
            ..
        } = segment;
        let mut writer = Self {
            segment: Arc::new(segment),
            len: 0,
            staged: 0,
        };
        let outcome = writer.write(label).and_then(|()| writer.append(first));
        let mut index = writer.segment.store.index.lock();
        match outcome {
            Ok(()) => {
                index.attribute(rule, number, &writer.segment.source.namespace);
                index.bound(rule, number, label_len, label_len..writer.len);
            }
            Err(_) => index.remove(number),
        }
        drop(index);
        outcome.map(|()| writer)
    }

    /// After an error the segment is as it was, and must be sealed.
    pub fn append(&mut self, frames: &mut Frames) -> io::Result<()> {
        self.write(frames.finish())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Segment {
            rule,
            number,
            store,
            ..
        } = &*self.segment;
        store.append(*rule, *number, self.len, bytes)?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    pub fn bytes(&self) -> u64 {
        self.len
    }

    /// What there is to stage, if it has grown since the last call.
    pub fn growth(&mut self) -> Option<Written> {
        (std::mem::replace(&mut self.staged, self.len) < self.len).then(|| Written {
            segment: self.segment.clone(),
            len: self.len,
            is_sealed: false,
        })
    }

    pub fn seal(self) -> Written {
        Written {
            segment: self.segment,
            len: self.len,
            is_sealed: true,
        }
    }
}
