//! A rule across its edits: its identity, and what it has done.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pincer_sandbox::Account;
use pincer_spec::{Rule, Source};
use pincer_spool::{RuleId, SetAside, Usage};
use sha2::{Digest, Sha256};

use crate::health::{Health, Trouble};
use crate::metrics::{Describe, NodeCounters, RuleName};

/// Part of the state format. A rule that changes from counting to exporting is a new rule.
/// The digest is cryptographic, so that no tenant can name a rule into another's spool.
pub fn rule_id(rule: &Rule) -> RuleId {
    let sink = &rule.sink;
    let kind = if rule.export.is_some() {
        "export"
    } else {
        "metric"
    };
    let identity = serde_json::json!([sink.namespace, sink.name, sink.uid, rule.name, kind]);
    let digest: [u8; 32] = Sha256::digest(identity.to_string()).into();
    RuleId(
        digest[..16]
            .iter()
            .fold(0, |id, &byte| id << 8 | u128::from(byte)),
    )
}

/// What a rule keeps through its edits.
pub struct RuleHandle {
    pub id: RuleId,
    /// Stands for `id` in saved positions.
    pub number: u32,
    pub name: Arc<RuleName>,
    pub is_export: bool,
    pub account: Account,
    pub spool: Arc<Usage>,
    pub health: Health,
    pub counts: Counts,
    pub node: Arc<NodeCounters>,
}

#[derive(Default)]
pub struct Counts {
    pub matched_lines: AtomicU64,
    pub set_aside_lines: AtomicU64,
    pub lost_bytes: AtomicU64,
    pub delivered_lines: AtomicU64,
    pub delivery_failures: AtomicU64,
    pub lag_bytes: AtomicU64,
    /// Memory that its deliveries hold.
    pub buffer_bytes: AtomicU64,
    /// Cursors that may still write to the spool.
    pub active_cursors: AtomicU64,
    /// Cursors that wait because a guest has failed, or try again after that.
    pub suspended_cursors: AtomicU64,
}

impl RuleHandle {
    pub fn new(
        (id, number): (RuleId, u32),
        name: RuleName,
        is_export: bool,
        account: Account,
        spool: Arc<Usage>,
        node: Arc<NodeCounters>,
    ) -> Self {
        Self {
            id,
            number,
            health: Health::new(name.to_string()),
            name: Arc::new(name),
            is_export,
            account,
            spool,
            counts: Counts::default(),
            node,
        }
    }

    pub fn is_out_of_room(&self) -> bool {
        self.health.is_out_of_room(self.spool.bytes())
    }

    /// Each rule's loss is counted, so bytes that two rules miss count twice on the node.
    pub fn count_loss(&self, reason: &'static str, bytes: u64, place: &(impl Describe + ?Sized)) {
        if bytes > 0 {
            self.node.lost_bytes.add(reason, bytes);
            self.counts.lost_bytes.fetch_add(bytes, Relaxed);
            let message = format!("lost {bytes} bytes of {} ({reason})", place.describe());
            self.health.report(Trouble::Loss, message);
        }
    }

    pub fn count_refused(&self, reason: &'static str, lines: u64) {
        self.counts.set_aside_lines.fetch_add(lines, Relaxed);
        self.node.count_dropped(reason, lines);
    }

    /// Counts lines (each with its time and cause) as dropped, and keeps them for the rule's owner.
    /// Says what has become of them.
    pub fn set_aside(
        &self,
        store: &SetAside,
        reason: &'static str,
        source: &Source,
        lines: &[(i64, &[u8], &str)],
    ) -> String {
        self.count_refused(reason, lines.len() as u64);
        match store.keep(self.id, source, lines) {
            Ok(()) => format!("set aside in {}", store.path(self.id).display()),
            Err(error) => {
                let bytes = lines.iter().map(|(_, text, _)| text.len() as u64).sum();
                self.count_loss("disk_error", bytes, source);
                format!("lost, as the disk refused them ({error})")
            }
        }
    }
}
