//! Runs each export rule's sender in a task, for as long as the plan has the rule.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use pincer_rules::{Plans, RuleHandle};
use pincer_spool::{RuleId, Written};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use crate::attempt::Services;
use crate::limiter::Permit;
use crate::sender::Sender;

/// Segments of one commit, and whether an earlier run may have sent them.
type News = (Vec<Written>, bool);

pub struct Senders {
    services: Arc<Services>,
    plans: Arc<Plans>,
    is_finishing: Box<dyn Fn() -> bool + Send + Sync>,
    hurry_commit: Box<dyn Fn() + Send + Sync>,
    runtime: Handle,
    inboxes: Mutex<HashMap<RuleId, mpsc::UnboundedSender<News>>>,
    commits: watch::Sender<()>,
    plan_changes: watch::Sender<()>,
}

impl Senders {
    pub fn new(
        services: Arc<Services>,
        plans: Arc<Plans>,
        is_finishing: impl Fn() -> bool + Send + Sync + 'static,
        hurry_commit: impl Fn() + Send + Sync + 'static,
    ) -> Arc<Self> {
        let plan_changes = watch::Sender::new(());
        let listener = plan_changes.clone();
        plans.listen(move || listener.send_replace(()));
        Arc::new(Self {
            services,
            plans,
            is_finishing: Box::new(is_finishing),
            hurry_commit: Box::new(hurry_commit),
            runtime: Handle::current(),
            inboxes: Mutex::default(),
            commits: watch::Sender::new(()),
            plan_changes,
        })
    }

    /// Takes a commit's segments in the order of their numbers.
    pub fn deliver(self: &Arc<Self>, segments: Vec<Written>, is_recovered: bool) {
        let mut by_rule = HashMap::<RuleId, Vec<Written>>::new();
        for written in segments {
            by_rule
                .entry(written.segment.rule)
                .or_default()
                .push(written);
        }
        let (plan, mut inboxes) = (self.plans.current(), self.inboxes.lock());
        for (id, segments) in by_rule {
            // A rule stays in the plan for as long as it has anything in the spool.
            let Some(rule) = plan.rule(id) else { continue };
            let inbox = inboxes.entry(id).or_insert_with(|| {
                let (inbox, news) = mpsc::unbounded_channel();
                self.runtime
                    .spawn(self.clone().run(rule.handle.clone(), news));
                inbox
            });
            let _ = inbox.send((segments, is_recovered));
        }
        self.commits.send_replace(());
    }

    /// Ends every task at its next wake-up, and with it their hold on the state folder.
    pub fn stop(&self) {
        self.inboxes.lock().clear();
    }

    async fn run(self: Arc<Self>, rule: Arc<RuleHandle>, mut news: mpsc::UnboundedReceiver<News>) {
        let Services { spool, limiter, .. } = &*self.services;
        let (mut commits, mut plan_changes) =
            (self.commits.subscribe(), self.plan_changes.subscribe());
        let mut sender = Sender::new(self.services.clone(), rule.clone());
        let (mut attempts, mut request) =
            (JoinSet::new(), None::<(u64, oneshot::Receiver<Permit>)>);
        loop {
            let plan = self.plans.current();
            let Some(planned) = plan
                .rule(rule.id)
                .filter(|planned| Arc::ptr_eq(&planned.handle, &rule))
            else {
                break;
            };
            let (expires, now) = (planned.expires, Instant::now());
            sender.set_version(planned.sender.as_ref());
            drop(plan);
            sender.is_finishing = (self.is_finishing)();
            commits.mark_unchanged();
            sender.prepare(spool.synced(), now);
            sender.remove_delivered().await;
            let (mut wanted, mut wake) = (None, None);
            let time_left =
                expires.map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
            if time_left.is_some_and(|left| left.is_zero()) {
                sender.give_up().await;
            } else {
                attempts.extend(sender.start_naming(now));
                let expiry = time_left.and_then(|left| now.checked_add(left));
                (wanted, wake) = (
                    sender.wanted_permit(now),
                    sender.wake_at(now).into_iter().chain(expiry).min(),
                );
            }
            request.take_if(|(server, _)| wanted.is_none_or(|(wanted, _)| wanted != *server));
            request = request.or_else(|| {
                wanted.map(|(server, bytes)| (server, limiter.request(&rule, server, bytes)))
            });
            if sender.is_in_a_hurry() {
                (self.hurry_commit)();
            }
            tokio::select! {
                Some(Ok(finished)) = attempts.join_next() => sender.finish(finished, Instant::now()),
                Some(permit) = async { (&mut request.as_mut()?.1).await.ok() } => {
                    request = None;
                    attempts.extend(sender.start_delivery(permit, Instant::now()));
                }
                received = news.recv() => {
                    let Some((segments, is_recovered)) = received else { return };
                    segments.into_iter().for_each(|written| sender.add(written, is_recovered, Instant::now()));
                }
                _ = commits.changed(), if sender.awaits_commit() => {}
                _ = plan_changes.changed() => {}
                () = tokio::time::sleep_until(wake.unwrap_or(now).into()), if wake.is_some() => {}
            }
        }
        // A rule of the same id may have been added meanwhile, with segments of its own.
        self.inboxes.lock().remove(&rule.id);
        while let Ok((segments, is_recovered)) = news.try_recv() {
            self.deliver(segments, is_recovered);
        }
    }
}
