//! A worker's instances of the built-in filter, each of which runs many rules of one tenant in one
//! call, and each tenant's share of the worker's time.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pincer_rules::{Clock, Plan, RuleHandle, Version};
use pincer_sandbox::{Group, Kept, Lines, Sandbox};

/// CPU time that one rule's patterns may take for a batch on a worker, which all tenants share.
const RULE_DEADLINE: Duration = Duration::from_millis(30);
/// After this long on one batch, a tenant's remaining rules read it again later.
const BATCH_BUDGET: Duration = Duration::from_millis(100);
/// Time that a tenant may use at once, ahead of its share.
const BURST: Duration = Duration::from_millis(40);
const RULES_PER_GROUP: usize = 64;
/// For this long after a group has failed, its rules are called one by one, to find the costly one.
const SUSPICION: Duration = Duration::from_secs(10);

pub(super) struct Patterns {
    sandbox: Sandbox,
    /// The part of the worker's time that a tenant may use while others wait. `None` for all of it.
    share: Option<f64>,
    tenants: HashMap<String, Tenant>,
}

#[derive(Default)]
struct Tenant {
    groups: Vec<RuleGroup>,
    /// The group and the place in it of each version, by its address. The group keeps that from reuse.
    places: HashMap<usize, (usize, u32)>,
    /// When its share will have paid for the time that it has used.
    paid_at: Option<Instant>,
}

#[derive(Default)]
struct RuleGroup {
    members: Vec<(Arc<RuleHandle>, Arc<Version>)>,
    /// With how many of the members it has. `None` before the first call, and after a failure.
    instance: Option<(Box<Group>, usize)>,
    failed: Option<Instant>,
}

/// A rule that wants a batch, and the place for its answer.
pub(super) struct Request<'a> {
    pub rule: &'a Arc<RuleHandle>,
    pub version: &'a Arc<Version>,
    pub answer: Answer,
}

pub(super) enum Answer {
    Kept(Kept),
    /// Only the guest pool can tell.
    Job,
    /// There was no time for it.
    Later,
}

impl Patterns {
    pub fn new(sandbox: Sandbox, workers: usize) -> Self {
        Self {
            share: sandbox
                .limits()
                .tenant_cores
                .map(|cores| cores / workers as f64),
            sandbox,
            tenants: HashMap::new(),
        }
    }

    /// For a tenant that is over its share, the time at which it no longer is.
    pub fn over_share_until(&self, tenant: &str, now: Instant) -> Option<Instant> {
        let paid_at = self.tenants.get(tenant)?.paid_at?;
        let credit = Duration::try_from_secs_f64(BURST.as_secs_f64() / self.share?).ok()?;
        paid_at.checked_sub(credit).filter(|&until| until > now)
    }

    /// Answers the requests that say `Later`. Time that nobody else wants `is_free`.
    pub fn run(
        &mut self,
        requests: &mut [Request<'_>],
        lines: Lines<'_>,
        clock: &dyn Clock,
        is_free: bool,
    ) {
        let mut waiting = Vec::new();
        for request in requests
            .iter_mut()
            .filter(|request| matches!(request.answer, Answer::Later))
        {
            match request.version.rule.include.is_none() && request.version.rule.exclude.is_none() {
                true => request.answer = Answer::Kept(Kept::all(lines.ends.len())),
                false => waiting.push(request),
            }
        }
        waiting.sort_by(|a, b| a.rule.name.namespace.cmp(&b.rule.name.namespace));
        for requests in waiting.chunk_by_mut(|a, b| a.rule.name.namespace == b.rule.name.namespace)
        {
            let tenant = self
                .tenants
                .entry(requests[0].rule.name.namespace.clone())
                .or_default();
            let started = clock.now();
            tenant.run(
                &self.sandbox,
                requests,
                lines,
                clock,
                started + BATCH_BUDGET,
            );
            if let Some(share) = self.share.filter(|_| !is_free) {
                let cost = (clock.now() - started).as_secs_f64() / share;
                let owed_from = tenant
                    .paid_at
                    .map_or(started, |paid_at| paid_at.max(started));
                tenant.paid_at = Some(owed_from + Duration::from_secs_f64(cost.min(3600.0)));
            }
        }
    }

    /// Drops the instances of each tenant that has a rule which no longer runs.
    pub fn replan(&mut self, plan: &Plan) {
        let runs = |(rule, version): &(Arc<RuleHandle>, Arc<Version>)| plan.runs(rule.id, version);
        (self.tenants).retain(|_, tenant| {
            tenant
                .groups
                .iter()
                .flat_map(|group| &group.members)
                .all(runs)
        });
    }
}

impl Tenant {
    fn run(
        &mut self,
        sandbox: &Sandbox,
        requests: &mut [&mut Request<'_>],
        lines: Lines<'_>,
        clock: &dyn Clock,
        deadline: Instant,
    ) {
        let mut placed: Vec<_> = requests
            .iter_mut()
            .map(|request| (self.place(request), &mut request.answer))
            .collect();
        placed.sort_by_key(|&(place, _)| place);
        for members in placed.chunk_by_mut(|(a, _), (b, _)| a.0 == b.0) {
            let group = &mut self.groups[members[0].0.0];
            let is_suspect = group
                .failed
                .is_some_and(|failed| clock.now() < failed + SUSPICION);
            for call in members.chunks_mut(if is_suspect { 1 } else { RULES_PER_GROUP }) {
                let numbers: Vec<u32> = call.iter().map(|&((_, number), _)| number).collect();
                let answers = group.run(sandbox, &numbers, lines, clock, deadline);
                call.iter_mut()
                    .zip(answers)
                    .for_each(|((_, place), answer)| **place = answer);
                if clock.now() >= deadline {
                    return;
                }
            }
        }
    }

    fn place(&mut self, &Request { rule, version, .. }: &Request<'_>) -> (usize, u32) {
        *self
            .places
            .entry(Arc::as_ptr(version).addr())
            .or_insert_with(|| {
                if self
                    .groups
                    .last()
                    .is_none_or(|group| group.members.len() == RULES_PER_GROUP)
                {
                    self.groups.push(RuleGroup::default());
                }
                let group = self.groups.len() - 1;
                let members = &mut self.groups[group].members;
                members.push((rule.clone(), version.clone()));
                (group, members.len() as u32 - 1)
            })
    }
}

impl RuleGroup {
    /// Gives no answers if the instance is not whole by `deadline`, or a call for several fails.
    fn run(
        &mut self,
        sandbox: &Sandbox,
        numbers: &[u32],
        lines: Lines<'_>,
        clock: &dyn Clock,
        deadline: Instant,
    ) -> Vec<Answer> {
        let group = match self.prepare(sandbox, clock, deadline) {
            Ok(Some(group)) => group,
            Ok(None) => return Vec::new(),
            // The rules' own instances may work, or will say why not.
            Err(()) => return numbers.iter().map(|_| Answer::Job).collect(),
        };
        let deadline = (RULE_DEADLINE * numbers.len() as u32).min(BATCH_BUDGET);
        let Ok((group, kept)) = group.run(numbers, lines, deadline) else {
            self.failed = Some(clock.now());
            let &[number] = numbers else {
                return Vec::new();
            };
            self.members[number as usize]
                .1
                .is_heavy
                .store(true, Relaxed);
            return vec![Answer::Job];
        };
        self.instance = Some((group, self.members.len()));
        kept.into_iter().map(Answer::Kept).collect()
    }

    fn prepare(
        &mut self,
        sandbox: &Sandbox,
        clock: &dyn Clock,
        deadline: Instant,
    ) -> Result<Option<Box<Group>>, ()> {
        let (mut group, mut added) = match self.instance.take() {
            Some(instance) => instance,
            None => (
                sandbox
                    .group(&self.members[0].0.name.namespace)
                    .map_err(drop)?,
                0,
            ),
        };
        while let Some((rule, version)) = self.members.get(added) {
            let (include, exclude) = (
                version.rule.include.as_deref(),
                version.rule.exclude.as_deref(),
            );
            group = group.add(&rule.account, include, exclude).map_err(drop)?;
            added += 1;
            if added < self.members.len() && clock.now() >= deadline {
                self.instance = Some((group, added));
                return Ok(None);
            }
        }
        Ok(Some(group))
    }
}
