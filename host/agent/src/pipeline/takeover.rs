//! Carries positions from one folder to another that holds the same files: after a glob was edited,
//! or from a version that followed each directory of a volume or glob apart.

use std::collections::BTreeMap;
use std::sync::Arc;

use pincer_rules::{Plan, PlannedRule};
use pincer_tail::Place;

use super::progress::{Progress, SavedCursor};
use crate::discovery::Listing;

/// Adds to `own` those of the donor's logs that lie in the listed place, with the cursors of the
/// rules that may read them there. True if there were any.
pub(super) fn take_over(
    own: &mut Option<Progress>,
    listing: &Listing,
    donor: &Progress,
    (plan, cluster): (&Plan, &str),
) -> bool {
    let may_read = |rule: &&PlannedRule| match (&listing.place, &rule.version) {
        (Place::NodeFiles { .. }, Some(version)) => (version.rule.selector.node_files(cluster))
            .any(|glob| Place::node_files(glob) == listing.place),
        _ => true,
    };
    let carry = |cursor: &SavedCursor| {
        let mut carried = SavedCursor {
            rules: Vec::new(),
            ..*cursor
        };
        let mut numbers = Vec::from_iter(
            cursor
                .rules_in(plan)
                .into_iter()
                .filter(may_read)
                .map(|rule| rule.handle.number),
        );
        numbers.sort_unstable();
        numbers.into_iter().for_each(|number| carried.add(number));
        (!carried.rules.is_empty()).then_some(carried)
    };
    let (rename, mut has_taken) = (listing.place.keys_from(&donor.place), false);
    for (key, cursors) in &donor.logs {
        let cursors = Vec::from_iter(cursors.iter().filter_map(carry));
        let Some(new_key) = rename(key).filter(|_| !cursors.is_empty()) else {
            continue;
        };
        let own = own.get_or_insert_with(|| Progress {
            place: Arc::new(listing.place.clone()),
            owner: donor.owner.clone(),
            pod: donor.pod.clone(),
            namespace: donor.namespace.clone(),
            folder: Default::default(),
            logs: BTreeMap::new(),
        });
        if own.folder.take_over(&donor.folder, key, &new_key) {
            own.logs.insert(new_key, cursors);
            has_taken = true;
        }
    }
    if let Some(own) = own.as_mut().filter(|_| has_taken) {
        own.folder.take_over_retired(&donor.folder);
    }
    has_taken
}

/// Drops the logs that lie in `place`, where their positions go on.
pub(super) fn give_up(donor: &mut Progress, place: &Place) {
    let rename = place.keys_from(&donor.place);
    let keys = donor.folder.keys().filter(|key| rename(key).is_some());
    for key in Vec::from_iter(keys.map(String::from)) {
        donor.folder.remove(&key);
        donor.logs.remove(&key);
    }
}
