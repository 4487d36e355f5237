//! Which sealed segments of a rule with `groupBy` share an object.

use std::collections::{BTreeMap, HashMap};

use pincer_spec::GroupBy;

/// Each is read again for every attempt, and has a note of its own.
const MOST_MEMBERS: usize = 1024;

pub(crate) struct Member {
    pub number: u64,
    pub namespace: u64,
    pub bytes: u64,
    /// It shares no object with another namespace's.
    pub is_apart: bool,
    /// The name that it already has. All that have the same one stay together.
    pub key: Option<String>,
}

/// Takes and gives them in the order of their numbers. A namespace that fills much of an object gets
/// its own, so that the others' lines do not wait for its backlog.
pub(crate) fn group(
    members: Vec<Member>,
    by: GroupBy,
    most_bytes: u64,
    flood_bytes: u64,
) -> Vec<Vec<u64>> {
    let mut totals = HashMap::<u64, u64>::new();
    for member in members.iter().filter(|member| member.key.is_none()) {
        *totals.entry(member.namespace).or_default() += member.bytes;
    }
    // Each group with its bytes, and the last group of each name or namespace.
    let (mut groups, mut open) = (Vec::<(Vec<u64>, u64)>::new(), BTreeMap::new());
    for Member {
        number,
        namespace,
        bytes,
        is_apart,
        key,
    } in members
    {
        let is_named = key.is_some();
        let is_apart = !is_named
            && (is_apart || by == GroupBy::Namespace || totals[&namespace] >= flood_bytes);
        let place = (key, is_apart.then_some(namespace));
        let last = open.get(&place).map(|&index: &usize| &mut groups[index]);
        match last.filter(|(group, size)| {
            is_named || (group.len() < MOST_MEMBERS && size.saturating_add(bytes) <= most_bytes)
        }) {
            Some((group, size)) => {
                group.push(number);
                *size += bytes;
            }
            None => {
                open.insert(place, groups.len());
                groups.push((vec![number], bytes));
            }
        }
    }
    groups.into_iter().map(|(group, _)| group).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes each segment's namespace, bytes and name.
    fn groups(by: GroupBy, segments: &[(u64, u64, &str)]) -> Vec<Vec<u64>> {
        let members = (0..)
            .zip(segments)
            .map(|(number, &(namespace, bytes, key))| Member {
                number,
                namespace,
                bytes,
                is_apart: false,
                key: (!key.is_empty()).then(|| key.to_owned()),
            });
        group(members.collect(), by, 100, 25)
    }

    #[test]
    fn segments_share_an_object_by_rule_or_by_namespace() {
        let segments = [(1, 5, ""), (2, 5, ""), (1, 5, "")];
        assert_eq!(groups(GroupBy::Rule, &segments), [vec![0, 1, 2]]);
        assert_eq!(groups(GroupBy::Namespace, &segments), [vec![0, 2], vec![1]]);
    }

    #[test]
    fn a_flood_gets_objects_of_its_own_within_the_size() {
        let segments = [
            (1, 60, ""),
            (2, 5, ""),
            (1, 60, ""),
            (3, 5, ""),
            (1, 40, ""),
            (1, 500, ""),
        ];
        let expected = [vec![0], vec![1, 3], vec![2, 4], vec![5]];
        assert_eq!(groups(GroupBy::Rule, &segments), expected);
    }

    #[test]
    fn segments_that_have_a_name_stay_together_and_take_no_others() {
        let segments = [(1, 90, "a"), (1, 1, ""), (2, 90, "a"), (1, 1, "b")];
        let expected = [vec![0, 2], vec![1], vec![3]];
        assert_eq!(groups(GroupBy::Rule, &segments), expected);
    }
}
