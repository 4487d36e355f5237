//! Which log a name in a volume or a glob belongs to.

use std::collections::HashSet;

use crate::names::{self, Age, Role};
use crate::tree::{Branch, Layout};

pub(super) struct Roles<'a> {
    pub layout: &'a Layout,
    pub branches: &'a [Branch],
    /// Of the logs that are followed.
    pub keys: &'a HashSet<&'a str>,
}

impl Roles<'_> {
    pub fn of(&self, branch: &Branch, name: &[u8]) -> Option<Role> {
        let mut role = self.by_name(branch, name)?;
        // It may be rotated from a file of that folder, which no rule selects.
        role.is_aside = !branch.holds_logs && !role.is_guess;
        role.is_guess |= role.is_aside;
        Some(role)
    }

    fn by_name(&self, branch: &Branch, name: &[u8]) -> Option<Role> {
        if matches!(self.layout, Layout::Container) {
            return names::container_role(name);
        }
        let plain = names::unpacked(name);
        let is_packed = plain.len() < name.len();
        let is_wanted = self.wants(branch, name) && !is_packed && !name.ends_with(b".tmp");
        // `syslog.1` is a log of its own under `syslog*` only if `syslog` is none.
        let looks_above = !self.is_followed(branch, name);
        let of_a_log = |(base, age)| Some(Role::new(self.find(branch, base, looks_above)?, age));
        if let Some(role) = names::rotated_forms(plain).find_map(of_a_log) {
            return Some(role);
        }
        if is_wanted {
            return Some(Role {
                is_stamped: self.stamped(branch, name, false).is_some(),
                ..Role::new(key(branch, name), Age::Live)
            });
        }
        if let Some((base, age)) = names::rotated_forms(plain).find(|it| self.wants(branch, it.0)) {
            return Some(Role::new(key(branch, base), age));
        }
        self.stamped(branch, plain, is_packed).or_else(|| {
            (is_packed && self.is_followed(branch, plain)).then(|| Role {
                is_guess: true,
                ..Role::new(key(branch, plain), Age::Dated)
            })
        })
    }

    /// The stamp may come before the extension. But `app-2.log` may be another program's log.
    fn stamped(&self, branch: &Branch, plain: &[u8], is_packed: bool) -> Option<Role> {
        let (stem, extension) = plain.split_at(memchr::memrchr(b'.', plain)?);
        names::rotated_forms(stem).find_map(|(base, age)| {
            Some(Role {
                is_guess: !is_packed || age != Age::Dated && stem[base.len()] != b'.',
                ..Role::new(self.find(branch, &[base, extension].concat(), true)?, age)
            })
        })
    }

    /// The key of the log with this name, in `branch` or else the nearest above it.
    fn find<'b>(
        &'b self,
        mut branch: &'b Branch,
        name: &[u8],
        looks_above: bool,
    ) -> Option<String> {
        while !branch.has(name) && !self.is_followed(branch, name) {
            branch = &self.branches[branch.parent.filter(|_| looks_above)?];
        }
        self.wants(branch, name).then(|| key(branch, name))
    }

    fn wants(&self, branch: &Branch, name: &[u8]) -> bool {
        branch.holds_logs && self.layout.wants(name)
    }

    fn is_followed(&self, branch: &Branch, name: &[u8]) -> bool {
        self.keys.contains(key(branch, name).as_str())
    }
}

fn key(branch: &Branch, name: &[u8]) -> String {
    branch.directory.prefix.clone() + &names::printable(name)
}
