//! Many of one tenant's include and exclude patterns in one instance, which sees a batch once.

use std::time::Duration;

use wasmtime::component::ComponentExportIndex;

use crate::account::Account;
use crate::bindings::{ConfigureReply, KeepEachReply};
use crate::builtin;
use crate::call::{CallOptions, complete};
use crate::error::{Fault, SetupError, Stage};
use crate::guest::{BASE_REPLY_BYTES, Guest};
use crate::lines::{Kept, Lines, check_indexes};
use crate::sandbox::Sandbox;

const INTERFACE: &str = "pincer:builtin/group";

/// Its methods take it by value, because a failure ends the instance with all of its members.
pub struct Group {
    guest: Guest,
    add: ComponentExportIndex,
    keep_each: ComponentExportIndex,
    /// By number.
    members: Vec<Account>,
    /// The part of the instance's memory that each member is shown to have.
    memory_each: usize,
}

impl Sandbox {
    /// An empty group, whose memory comes from the tenant's budget.
    pub fn group(&self, tenant: &str) -> Result<Box<Group>, SetupError> {
        let stage = Stage::Include;
        let module = self
            .include_exclude()
            .map_err(|error| SetupError::unloadable(stage, error))?;
        let component = module.compiled().linked.component();
        let export = |name| {
            component.get_export_index(Some(&component.get_export_index(None, INTERFACE)?), name)
        };
        let (add, keep_each) =
            export("add")
                .zip(export("keep-each"))
                .ok_or_else(|| SetupError {
                    stage,
                    cause: format!("the built-in filter lacks `{INTERFACE}`"),
                    mend: "rebuild it with `cargo xtask guests`".into(),
                    is_transient: false,
                })?;
        let account = self.account(tenant, "patterns");
        let guest = Guest::start(
            self.runtime(),
            &account,
            module,
            builtin::filter_config(None, None),
            stage,
        )?;
        Ok(Box::new(Group {
            guest,
            add,
            keep_each,
            members: Vec::new(),
            memory_each: 0,
        }))
    }
}

impl Group {
    /// Adds a rule, whose number is the count of those before it.
    pub fn add(
        mut self: Box<Self>,
        account: &Account,
        include: Option<&str>,
        exclude: Option<&str>,
    ) -> Result<Box<Self>, Fault> {
        let config = builtin::filter_config(include, exclude);
        let check = |(reply,): ConfigureReply| reply;
        let options = CallOptions::blocking(Duration::MAX);
        let call = self
            .guest
            .call(options, self.add, (&*config,), BASE_REPLY_BYTES, check);
        complete(call).map_err(|failure| failure.fault)?;
        self.show_memory(0);
        self.members.push(account.clone());
        Ok(self)
    }

    /// What each of the rules with these numbers keeps. The CPU time is divided among their accounts.
    ///
    /// # Panics
    /// If no rule has such a number.
    pub fn run(
        mut self: Box<Self>,
        rules: &[u32],
        lines: Lines<'_>,
        deadline: Duration,
    ) -> Result<(Box<Self>, Vec<Kept>), Fault> {
        let options = CallOptions::blocking(deadline);
        let reply_bytes = BASE_REPLY_BYTES + rules.len() * size_of_val(lines.ends);
        let check = |(reply,): KeepEachReply| {
            if reply.len() != rules.len() {
                return Err(format!(
                    "it answers for {} rules of {}",
                    reply.len(),
                    rules.len()
                ));
            }
            let checked = |(indexes, work): (Vec<u32>, f32)| {
                Ok((
                    Kept {
                        indexes: check_indexes(indexes, lines.len())?,
                        ..Kept::default()
                    },
                    f64::from(work).max(1.0),
                ))
            };
            reply
                .into_iter()
                .map(checked)
                .collect::<Result<(Vec<Kept>, Vec<f64>), String>>()
        };
        let before = self.guest.account.cpu_seconds();
        let params = (rules, lines.batch().text, lines.ends);
        let call = self
            .guest
            .call(options, self.keep_each, params, reply_bytes, check);
        let (kept, work) = complete(call).map_err(|failure| failure.fault)?;

        let seconds_per_work =
            (self.guest.account.cpu_seconds() - before) / work.iter().sum::<f64>();
        for (&rule, work) in rules.iter().zip(work) {
            self.members[rule as usize].count_cpu(
                Duration::try_from_secs_f64(work * seconds_per_work).unwrap_or_default(),
            );
        }
        self.show_memory(self.guest.account.memory_bytes() / self.members.len().max(1));
        Ok((self, kept))
    }

    fn show_memory(&mut self, each: usize) {
        if each != self.memory_each {
            self.members
                .iter()
                .for_each(|member| member.move_shared_memory(self.memory_each, each));
            self.memory_each = each;
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.show_memory(0);
    }
}
