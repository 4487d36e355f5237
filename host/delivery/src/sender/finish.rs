//! What follows from an attempt's reports.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use pincer_rules::Trouble;

use super::{Finished, Sender};
use crate::attempt::{Attempt, Report, Step};
use crate::queue::Outcome;

impl Sender {
    pub fn finish(
        &mut self,
        Finished {
            taken,
            is_naming,
            version,
            reports,
        }: Finished,
        now: Instant,
    ) {
        self.attempts -= 1;
        let is_current = self
            .version
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, &version));
        if is_current && is_naming {
            self.is_naming = false;
        } else if is_current {
            self.deliveries -= 1;
        }
        if let Some(failure) = reports.iter().find_map(|report| report.failure.as_ref()) {
            let message = format!("cannot deliver, and keeps the data to try again: {failure}");
            self.has_logged_failure |= self.rule.health.report_and_tell(Trouble::Delivery, message);
            self.rule.counts.delivery_failures.fetch_add(1, Relaxed);
        }
        let attempt = Attempt {
            services: self.services.clone(),
            rule: self.rule.clone(),
            version,
        };
        let (mut outcomes, mut again) = (Vec::new(), Vec::new());
        for (&number, report) in taken.items.iter().zip(reports) {
            let is_done = self.apply(number, &report, &attempt, now);
            if is_done && !matches!(report.step, Step::Upload { .. }) {
                again.extend(self.release(number, &report));
            }
            outcomes.push(Outcome {
                is_done,
                has_advanced: report.has_advanced,
                has_failed: report.failure.is_some() && is_current,
                is_at_fault: report.is_at_fault,
            });
        }
        if is_naming {
            &mut self.naming
        } else {
            &mut self.sending
        }
        .settle(taken, &outcomes, now);
        for number in again {
            if self
                .segments
                .get(&number)
                .is_some_and(|waiting| waiting.bytes() > 0 || waiting.written.is_sealed)
            {
                self.schedule(number, true, now);
            }
        }
        if self.segments.values().all(|waiting| !waiting.is_scheduled) {
            self.naming.resume();
            self.sending.resume();
        }
        let failing_since = self
            .naming
            .failing_since
            .into_iter()
            .chain(self.sending.failing_since)
            .max();
        (self.rule.health).with(|condition| condition.delivery_failing_since = failing_since);
        // No more often than failures, since the rule may read this log.
        if failing_since.is_none() && std::mem::take(&mut self.has_logged_failure) {
            tracing::info!(rule = %self.rule.name, "delivery works again");
        }
    }

    /// True if the segment leaves the queue that it was taken from.
    fn apply(&mut self, number: u64, report: &Report, attempt: &Attempt, now: Instant) -> bool {
        let Some(waiting) = self.segments.get_mut(&number) else {
            return true;
        };
        waiting.start = report.start.unwrap_or(waiting.start);
        if report.failure.is_some() {
            attempt
                .series(&waiting.written.segment.source)
                .add_pair(0, 1);
        }
        match report.step {
            Step::Retry if waiting.bytes() > 0 => return false,
            Step::RetryUnsure => {
                waiting.may_have_arrived = true;
                return false;
            }
            Step::Upload { after, is_new } => {
                waiting.may_have_arrived &= !is_new;
                self.named.push_back((after, number));
                return true;
            }
            Step::Split(bytes) => {
                self.size_limit = Some((
                    self.size_limit.map_or(bytes, |(known, _)| known.min(bytes)),
                    now,
                ))
            }
            Step::Retry | Step::Name | Step::Separate => {}
        }
        true
    }

    /// Gives the segments of an item that has left the queues. They share the report's start.
    fn release(&mut self, first: u64, report: &Report) -> Vec<u64> {
        let numbers = self.merged.remove(&first).unwrap_or_else(|| vec![first]);
        for number in &numbers {
            if let Some(waiting) = self.segments.get_mut(number) {
                waiting.start = report.start.unwrap_or(waiting.start);
                waiting.is_scheduled = false;
                waiting.is_apart |= matches!(report.step, Step::Separate);
            }
        }
        numbers
    }

    /// Takes what is delivered out of the spool.
    pub async fn remove_delivered(&mut self) {
        self.remove(|_| {}).await;
    }

    /// For a deleted rule whose time is up. Does nothing while attempts are under way.
    pub async fn give_up(&mut self) {
        if self.attempts == 0 {
            self.remove_delivered().await;
            self.clear_queues();
            let sealed = self
                .segments
                .extract_if(.., |_, waiting| waiting.written.is_sealed);
            self.delivered
                .extend(sealed.map(|(_, waiting)| waiting.written.segment));
            let rule = self.rule.clone();
            self.remove(move |bytes| rule.count_loss("rule_deleted", bytes, "its spool"))
                .await;
        }
    }

    async fn remove(&mut self, count: impl FnOnce(u64) + Send + 'static) {
        if !self.delivered.is_empty() {
            let (segments, spool) = (
                std::mem::take(&mut self.delivered),
                self.services.spool.clone(),
            );
            self.services
                .blocking(&self.rule, move || spool.remove(&segments, count))
                .await;
        }
    }
}
