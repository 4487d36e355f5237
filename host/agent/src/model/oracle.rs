//! After each step, compares all that the agent has done with the accounts of each rule and log.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use pincer_spec::ModuleRef;
use pincer_spool::{Read, RuleId, Spool, Written, records};
use serde_json::Value;

use super::account::{Account, Fate, Marks, Stored};
use super::kubelet::{Id, Pod, ids};
use super::process::Process;
use super::receiver::{Arrival, OBJECT_BYTES};
use super::rules::{Kind, Rule};
use super::spy::Filtered;

/// What a rule's counters must say. They restart with the agent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub matched: u64,
    pub delivered: u64,
    pub set_aside: u64,
    pub lost: u64,
}

#[derive(Default)]
pub struct Oracle {
    /// By rule and pod.
    pub accounts: BTreeMap<(usize, usize), Account>,
    pub counts: BTreeMap<usize, Counts>,
    /// Those that are staged, by number.
    segments: BTreeMap<u64, Written>,
    /// How many of each rule's lines that are set aside have been looked at.
    set_aside: BTreeMap<usize, usize>,
    /// The pods for which this run must have reported a gap.
    gaps: BTreeSet<usize>,
    run: usize,
    /// The last run that has found delivered lines missing from the spool, and counts them as lost.
    damaged_run: usize,
}

/// The agent and the world around it.
#[derive(Clone, Copy)]
pub struct Scene<'a> {
    pub process: &'a Process,
    pub rules: &'a [Rule],
    pub pods: &'a [Pod],
}

impl Scene<'_> {
    fn number(&self, id: RuleId) -> usize {
        self.rules.iter().position(|rule| rule.id == id).unwrap()
    }

    /// `None` until the rule begins on the log. A log that the agent is done with is all passed.
    fn marks(&self, rule: usize, pod: usize) -> Option<Marks> {
        let folder = self.process.folders.get(&*self.pods[pod].key);
        let positions = folder.map_or(&[][..], |folder| &folder.positions);
        if positions.is_empty() && self.pods[pod].is_deleted() {
            return Some([u64::MAX; 2]);
        }
        let (_, position) = positions.iter().find(|it| it.0 == self.rules[rule].id)?;
        let stored = serde_json::to_value(position).unwrap();
        Some([0, 1].map(|stream| stored[stream].as_u64().unwrap()))
    }
}

impl Oracle {
    pub fn restart(&mut self, scene: Scene<'_>, waiting: Vec<Written>, is_damaged: bool) {
        self.accounts.retain(|&(rule, pod), account| {
            let marks = scene.marks(rule, pod);
            account.restore(&scene.pods[pod], marks);
            marks.is_some()
        });
        (self.counts, self.gaps, self.segments) = Default::default();
        (self.segments).extend(waiting.into_iter().map(|it| (it.segment.number, it)));
        self.run += 1;
        if is_damaged {
            self.damaged_run = self.run;
        }
    }

    pub fn commit(&mut self) {
        (self.accounts.values_mut()).for_each(|account| account.committed = account.staged);
    }

    fn account(&mut self, scene: Scene<'_>, rule: usize, pod: usize) -> &mut Account {
        let new = || Account::new(&scene.rules[rule], &scene.pods[pod]);
        self.accounts.entry((rule, pod)).or_insert_with(new)
    }

    /// `may_change_spool` says whether the step did more than reading can.
    pub fn check(&mut self, scene: Scene<'_>, arrivals: Vec<Arrival>, may_change_spool: bool) {
        let notes = std::mem::take(&mut *scene.process.notes.lock());
        notes.batches.iter().for_each(|it| self.filter(scene, it));
        arrivals.iter().for_each(|it| self.arrive(scene, it));
        for rule in 0..scene.rules.len() {
            self.check_rule(scene, rule, !notes.batches.is_empty(), may_change_spool);
        }
        let gaps = scene.process.parts.env.counters.gaps.load(Relaxed);
        assert!(
            gaps >= self.gaps.len() as u64,
            "pods {:?} need a gap each",
            self.gaps
        );

        for (folder, output) in &notes.staged {
            for (&(rule, pod), account) in &mut self.accounts {
                if scene.pods[pod].key == *folder {
                    account.staged = scene.marks(rule, pod).unwrap();
                }
            }
            (self.segments).extend(output.iter().map(|it| (it.segment.number, it.clone())));
        }
        if may_change_spool || !notes.staged.is_empty() {
            self.check_spool(scene);
        }
    }

    fn filter(&mut self, scene: Scene<'_>, batch: &Filtered) {
        let (rule, definition) = (scene.number(batch.rule), &batch.version.rule);
        let module = match definition.modules.first().map(|used| &used.module) {
            Some(ModuleRef::Named(name)) => name,
            _ => "",
        };
        let version = [definition.include.as_deref().unwrap_or(""), module];
        for (line, is_kept) in &batch.lines {
            let (pods, numbers): (Vec<_>, Vec<_>) = ids(line).into_iter().unzip();
            let account = self.account(scene, rule, pods[0]);
            account.filter(&scene.pods[pods[0]], &numbers, version, *is_kept);
            self.counts.entry(rule).or_default().matched += u64::from(*is_kept);
        }
    }

    fn check_rule(
        &mut self,
        scene: Scene<'_>,
        rule: usize,
        has_read: bool,
        may_change_spool: bool,
    ) {
        let counts = &scene.process.rule(scene.rules[rule].id).counts;
        let counted = Counts {
            matched: counts.matched_lines.load(Relaxed),
            delivered: counts.delivered_lines.load(Relaxed),
            set_aside: counts.set_aside_lines.load(Relaxed),
            lost: counts.lost_bytes.load(Relaxed),
        };
        if counted.set_aside != self.counts.entry(rule).or_default().set_aside {
            self.read_set_aside(scene, rule);
        }
        let mut losses = Vec::new();
        for pod in 0..scene.pods.len() {
            let Some(marks) = scene.marks(rule, pod) else {
                assert!(
                    !self.accounts.contains_key(&(rule, pod)),
                    "a cursor has vanished"
                );
                continue;
            };
            let account = self.account(scene, rule, pod);
            if has_read || !account.is_at(marks) {
                let (lost, owes_gap) = account.pass(&scene.pods[pod], marks);
                losses.extend(lost.into_iter().filter(|sums| *sums != [0]));
                self.gaps.extend(owes_gap.then_some(pod));
            }
        }
        let expected = self.counts.entry(rule).or_default();
        let lost = counted.lost - expected.lost;
        let is_damage = self.damaged_run > 0 && may_change_spool && losses.is_empty();
        assert!(
            is_damage || is_sum(lost, &losses),
            "rule {rule} counts {lost} lost bytes for {losses:?}"
        );
        expected.lost = counted.lost;
        assert_eq!(counted, *expected, "the counters of rule {rule}");
    }

    fn read_set_aside(&mut self, scene: Scene<'_>, rule: usize) {
        let store = scene.process.parts.spool.set_aside();
        let file = std::fs::read_to_string(store.path(scene.rules[rule].id)).unwrap();
        let known = self.set_aside.insert(rule, file.lines().count());
        for entry in file.lines().skip(known.unwrap_or(0)) {
            let entry: Value = serde_json::from_str(entry).unwrap();
            let [line, cause] = ["message", "cause"].map(|name| entry[name].as_str().unwrap());
            for (pod, number) in ids(line) {
                let is_excused = cause.contains("413") && line.len() >= OBJECT_BYTES
                    || cause.contains("its log is gone") && scene.pods[pod].is_deleted();
                self.account(scene, rule, pod).set_aside(number, is_excused);
            }
            self.counts.entry(rule).or_default().set_aside += 1;
        }
    }

    fn arrive(&mut self, scene: Scene<'_>, arrival: &Arrival) {
        let (rule, run, damaged_run) = (arrival.rule, self.run, self.damaged_run);
        let is_mixed = scene.rules[rule].has_changed_kind;
        let mut last = [None; 2];
        for (line, is_stored) in &arrival.lines {
            for (pod, number) in ids(line) {
                let (account, records) = (self.account(scene, rule, pod), &scene.pods[pod].records);
                let stream = records[number].line.stream;
                let is_in_order = match arrival.key {
                    Some(_) => last[stream].replace((pod, number)) < Some((pod, number)),
                    None => (account.entries.iter().zip(&records[..number])).all(|(it, record)| {
                        record.line.stream != stream || !it.is_kept || it.was_sent || is_mixed
                    }),
                };
                assert!(is_in_order, "{pod}.{number} is out of order in {arrival:?}");

                let entry = account.entry(number);
                assert_eq!(
                    entry.fate,
                    Some(Fate::Kept),
                    "{pod}.{number} in {arrival:?}"
                );
                // The manual allows a repeat after an edit, if the reply to the upload was lost.
                let may_repeat = |first: &Stored| {
                    first.key == arrival.key
                        || first.place != arrival.place && (first.run < run || !first.is_confirmed)
                        || first.run < damaged_run
                };
                assert!(
                    is_mixed || entry.stored.as_ref().is_none_or(may_repeat),
                    "{pod}.{number} is repeated in {arrival:?}: {entry:?}"
                );
                entry.was_sent = true;
                if *is_stored {
                    entry.stored = Some(Stored {
                        key: arrival.key.clone(),
                        place: arrival.place,
                        run,
                        is_confirmed: arrival.is_confirmed,
                    });
                }
            }
            self.counts.entry(rule).or_default().delivered +=
                u64::from(*is_stored && arrival.is_confirmed);
        }
    }

    /// Reads the spool back: each kept record that is staged must be there once, or delivered.
    fn check_spool(&mut self, scene: Scene<'_>) {
        let mut waiting = BTreeSet::new();
        self.segments.retain(|_, written| {
            let rule = scene.number(written.segment.rule);
            let found = read_back(&scene.process.parts.spool, written);
            for &(pod, number) in &found {
                let fate = self
                    .accounts
                    .get_mut(&(rule, pod))
                    .map(|it| it.entry(number).fate);
                assert_eq!(
                    fate,
                    Some(Some(Fate::Kept)),
                    "{pod}.{number} waits for rule {rule}"
                );
                assert!(
                    waiting.insert((rule, pod, number)),
                    "{pod}.{number} waits twice"
                );
            }
            !found.is_empty()
        });
        for (&(rule, pod), account) in &self.accounts {
            let is_export = scene.rules[rule].spec.kind != Kind::Metric;
            for number in account.with(Fate::Kept).filter(|_| is_export) {
                let (entry, record) = (&account.entries[number], &scene.pods[pod].records[number]);
                assert!(
                    entry.stored.is_some()
                        || entry.is_set_aside
                        || scene.pods[pod].offset(record) >= account.staged[record.line.stream]
                        || waiting.contains(&(rule, pod, number)),
                    "{pod}.{number} of rule {rule} is neither delivered nor waiting"
                );
            }
        }
    }
}

/// From where its delivery has got to. A segment that is removed reads as damage.
fn read_back(spool: &Spool, written: &Written) -> Vec<Id> {
    let mut reader = written.read_from(spool.progress::<()>(&written.segment).0);
    let (mut buffer, mut found) = (Vec::new(), Vec::new());
    loop {
        let is_label = reader.offset().bytes == 0;
        match reader.read(&mut buffer).unwrap() {
            Some(Read::Lines(payload)) if !is_label => {
                for record in records(&buffer[payload]) {
                    found.extend(ids(str::from_utf8(record.message).unwrap()));
                }
            }
            Some(_) => {}
            None => return found,
        }
    }
}

/// Whether `total` is a sum of one number from each list.
fn is_sum(total: u64, lists: &[Vec<u64>]) -> bool {
    let subtract = |rests: BTreeSet<u64>, list: &Vec<u64>| {
        let of = |rest: u64| list.iter().filter_map(move |&it| rest.checked_sub(it));
        rests.into_iter().flat_map(of).collect()
    };
    lists.iter().fold([total].into(), subtract).contains(&0)
}
