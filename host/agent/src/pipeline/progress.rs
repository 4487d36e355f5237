//! What the spool keeps for one folder. All of this is part of the state format.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use pincer_rules::{Labels, NUMBERS_KEY, Numbers, Plan, PlannedRule};
use pincer_spec::Workload;
use pincer_spool::RuleId;
use pincer_tail::{FolderState, Multiline, Place, Position};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::discovery::Owner;

#[derive(Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(super) place: Arc<Place>,
    pub(super) owner: Arc<Owner>,
    pub(super) pod: Option<Arc<PodFacts>>,
    /// The namespace's labels, if a rule has needed them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) namespace: Option<Arc<Labels>>,
    pub(super) folder: FolderState,
    pub(super) logs: BTreeMap<String, Vec<SavedCursor>>,
}

/// The last that was known of a pod. It outlives the pod until its files are drained.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct PodFacts {
    pub labels: BTreeMap<String, String>,
    pub multiline: Option<Multiline>,
    /// This and the fields after it are there only if a rule wants them.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub image: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload: Option<Workload>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

/// The rules that resume at one place in a log.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct SavedCursor {
    pub at: Position,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history_end: Option<Position>,
    pub rules: Vec<SavedRules>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum SavedRules {
    /// The first and the last number.
    Range(u32, u32),
    /// As format 1 has it.
    Id(RuleId),
}

impl SavedCursor {
    /// Numbers come in ascending order.
    pub fn add(&mut self, number: u32) {
        match self.rules.last_mut() {
            Some(SavedRules::Range(_, last)) if *last + 1 == number => *last = number,
            _ => self.rules.push(SavedRules::Range(number, number)),
        }
    }

    pub fn rules_in<'a>(&self, plan: &'a Plan) -> Vec<&'a PlannedRule> {
        let mut found = Vec::new();
        for &rules in &self.rules {
            match rules {
                SavedRules::Range(first, last) => found.extend(plan.numbered(first, last)),
                SavedRules::Id(id) => found.extend(plan.rule(id)),
            }
        }
        found
    }
}

/// All positions of the last commit.
#[derive(Default)]
pub(crate) struct Saved {
    pub folders: BTreeMap<String, Progress>,
    pub numbers: Numbers,
}

impl Saved {
    /// What cannot be understood is left out, with a finding.
    pub fn parse(values: BTreeMap<String, Box<RawValue>>, findings: &mut Vec<String>) -> Self {
        let mut saved = Self::default();
        for (key, value) in values {
            let parsed = match key == NUMBERS_KEY {
                true => serde_json::from_str(value.get()).map(|numbers| saved.numbers = numbers),
                false => serde_json::from_str(value.get())
                    .map(|folder| drop(saved.folders.insert(key.clone(), folder))),
            };
            if parsed.is_err() {
                findings.push(format!(
                    "the checkpoint has unexpected content for {key:?}; its rules start anew"
                ));
            }
        }
        saved
    }

    /// The rules that have a position.
    pub fn rules(&self) -> HashSet<RuleId> {
        let ids: BTreeMap<u32, RuleId> = self
            .numbers
            .ids
            .iter()
            .map(|(&id, &number)| (number, id))
            .collect();
        let cursors = self
            .folders
            .values()
            .flat_map(|folder| folder.logs.values().flatten());
        let mut found = HashSet::new();
        for &rules in cursors.flat_map(|cursor| &cursor.rules) {
            match rules {
                SavedRules::Range(first, last) => {
                    found.extend(ids.range(first..=last.max(first)).map(|(_, id)| id))
                }
                SavedRules::Id(id) => drop(found.insert(id)),
            }
        }
        found
    }
}
