//! A rule's guests in order: the built-in filter, then its user modules.

use std::sync::Arc;
use std::time::Duration;

use wasmtime::component::ComponentExportIndex;

use crate::account::{Account, Charge};
use crate::bindings::{KeepReply, RewriteReply};
use crate::builtin;
use crate::call::{CallOptions, complete};
use crate::error::{Fault, SetupError, Stage};
use crate::guest::{BASE_REPLY_BYTES, Blame, Failure, Guest};
use crate::lines::{Kept, Lines, Messages, Source, check_indexes, check_rewritten};
use crate::module::Module;
use crate::sandbox::Sandbox;

/// What a rule does to its lines.
#[derive(Clone, Default)]
pub struct ChainSpec {
    /// Keep only the lines that match. An empty pattern is no pattern.
    pub include: Option<String>,
    /// Then drop those that match.
    pub exclude: Option<String>,
    /// Then run these, each with its configuration as JSON.
    pub modules: Vec<(Module, String)>,
}

/// A rule's configured guests. A guest that fails is rebuilt at its next call.
pub struct Chain {
    pub(crate) guests: Vec<Guest>,
    steps: Vec<Step>,
    /// The most lines that [`Chain::process`] offers at once. It falls when a guest fails on a
    /// piece but on none of its lines, so that a slow guest does not time out on every batch.
    pub(crate) stride: usize,
}

/// One call per batch. A module that is both a filter and a transform has two.
#[derive(Clone, Copy)]
struct Step {
    guest: usize,
    action: Action,
    export: ComponentExportIndex,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Match,
    Keep,
    Rewrite,
}

/// One try at a batch.
pub(crate) struct Attempt {
    pub outcome: Result<Kept, Failure>,
    /// How many steps, from the first, handled a line. After a failure, also the step that failed.
    pub steps_passed: usize,
}

impl Sandbox {
    /// Instantiates and configures a rule's guests.
    ///
    /// That runs guest code, so it can take two deadlines per guest. The first chain with a pattern
    /// also compiles the built-in filter, unless that is cached.
    pub fn chain(&self, account: &Account, spec: &ChainSpec) -> Result<Chain, SetupError> {
        let mut chain = Chain {
            guests: Vec::new(),
            steps: Vec::new(),
            stride: usize::MAX,
        };
        if let Some(guest) = self.patterns(account, spec)? {
            let keep = guest.module.compiled().keep;
            chain.add(guest, &[(Action::Match, keep)]);
        }
        for (index, (module, config)) in spec.modules.iter().enumerate() {
            let stage = Stage::Module(index);
            if !module.is_filter() && !module.is_transform() {
                return Err(SetupError {
                    stage,
                    cause: "the module is neither a filter nor a transform".into(),
                    mend: "it chooses paths, so name it under `pathModule`".into(),
                    is_transient: false,
                });
            }
            let guest = Guest::start(
                self.runtime(),
                account,
                module.clone(),
                config.clone(),
                stage,
            )?;
            let compiled = module.compiled();
            chain.add(
                guest,
                &[
                    (Action::Keep, compiled.keep),
                    (Action::Rewrite, compiled.rewrite),
                ],
            );
        }
        chain.rest();
        Ok(chain)
    }

    fn patterns(&self, account: &Account, spec: &ChainSpec) -> Result<Option<Guest>, SetupError> {
        let is_set =
            |pattern: &Option<String>| pattern.as_ref().is_some_and(|text| !text.is_empty());
        let stage = match (is_set(&spec.include), is_set(&spec.exclude)) {
            (true, _) => Stage::Include,
            (false, true) => Stage::Exclude,
            (false, false) => return Ok(None),
        };
        let module = self
            .include_exclude()
            .map_err(|error| SetupError::unloadable(stage, error))?;
        let config = builtin::filter_config(spec.include.as_deref(), spec.exclude.as_deref());
        Guest::start(self.runtime(), account, module, config, stage)
            .map(Some)
            .map_err(|error| {
                let (stage, cause) = match error.cause.split_once(": ") {
                    Some(("include", cause)) => (Stage::Include, cause.to_owned()),
                    Some(("exclude", cause)) => (Stage::Exclude, cause.to_owned()),
                    _ => return error,
                };
                SetupError {
                    stage,
                    cause,
                    ..error
                }
            })
    }
}

impl Chain {
    fn add(&mut self, guest: Guest, actions: &[(Action, Option<ComponentExportIndex>)]) {
        for &(action, export) in actions {
            self.steps.extend(export.map(|export| Step {
                guest: self.guests.len(),
                action,
                export,
            }));
        }
        self.guests.push(guest);
    }

    /// One try at a batch, with no waiting for the CPU share.
    ///
    /// Each call into a guest, a rebuild included, gets `deadline` or the sandbox's limit if that is
    /// shorter. A guest may overrun it by some 10 ms.
    pub fn run(
        &mut self,
        source: &Source,
        lines: Lines<'_>,
        deadline: Duration,
    ) -> Result<Kept, Fault> {
        let attempt = complete(self.attempt(source, lines, CallOptions::blocking(deadline)));
        attempt.outcome.map_err(|failure| failure.fault)
    }

    /// Whether it has only patterns that are quick to set up, which may as well run in a
    /// [`Group`](crate::Group).
    pub fn is_light(&self) -> bool {
        self.guests.iter().all(|guest| guest.is_light)
    }

    /// Frees a light chain's memory until its next call. A new chain starts so.
    pub fn rest(&mut self) {
        if self.is_light() {
            self.guests.iter_mut().for_each(Guest::rest);
        }
    }

    pub(crate) fn step_count(&self) -> usize {
        self.steps.len()
    }

    pub(crate) async fn attempt(
        &mut self,
        source: &Source,
        lines: Lines<'_>,
        options: CallOptions<'_>,
    ) -> Attempt {
        let mut kept = Kept::default();
        // The built-in filter makes the first list of indexes itself.
        if self
            .steps
            .first()
            .is_none_or(|step| step.action != Action::Match)
        {
            kept.indexes.extend(0..lines.len() as u32);
        }
        let mut steps_passed = 0;
        let mut has_lines = lines.len() > 0;
        while has_lines && let Some(&step) = self.steps.get(steps_passed) {
            let guest = &mut self.guests[step.guest];
            if let Err(failure) = step.apply(guest, options, source, lines, &mut kept).await {
                return Attempt {
                    outcome: Err(failure),
                    steps_passed,
                };
            }
            steps_passed += 1;
            has_lines = !kept.indexes.is_empty();
        }
        Attempt {
            outcome: Ok(kept),
            steps_passed,
        }
    }
}

impl Step {
    async fn apply(
        self,
        guest: &mut Guest,
        options: CallOptions<'_>,
        source: &Source,
        lines: Lines<'_>,
        kept: &mut Kept,
    ) -> Result<(), Failure> {
        let (no_source, mut copies) = (Source::default(), Copies::default());
        let (source, input) = match self.action {
            Action::Match => (
                &no_source,
                Lines {
                    times: &[],
                    streams: &[],
                    ..lines
                },
            ),
            Action::Keep | Action::Rewrite => (source, copies.kept_so_far(lines, kept)),
        };
        let labels = source.label_refs();
        let params = (source.to_wit(&labels), input.batch());

        if self.action == Action::Rewrite {
            let limits = &guest.runtime.limits;
            let unchanged_bytes = input.text.len() + 2 * size_of_val(input.ends);
            let reply_bytes = limits.reply_bytes.saturating_add(unchanged_bytes);
            let line_bytes = limits.rewritten_line_bytes;
            let check = |(reply,): RewriteReply| check_rewritten(reply, input, line_bytes);
            let (positions, messages) = guest
                .call(options, self.export, params, reply_bytes, check)
                .await?;
            kept.rewritten = None;
            kept.narrow(positions);
            kept.rewritten = Some(messages);
            kept.growth.0.clear();
            if kept.rewritten_bytes() > lines.text.len() {
                let charge = Charge::of(&guest.account, kept.rewritten_bytes() - lines.text.len());
                let charge = charge.map_err(|shortage| Failure {
                    fault: guest.shortage(shortage),
                    blame: Blame::NotInput,
                })?;
                kept.growth.0.push(Arc::new(charge));
            }
        } else {
            let reply_bytes = BASE_REPLY_BYTES + size_of_val(input.ends);
            let check = |(indexes,): KeepReply| check_indexes(indexes, input.len());
            let positions = guest
                .call(options, self.export, params, reply_bytes, check)
                .await?;
            match self.action {
                Action::Match => kept.indexes = positions,
                _ => kept.narrow(positions),
            }
        }
        Ok(())
    }
}

/// The columns of a step's input that differ from the batch's.
#[derive(Default)]
struct Copies {
    messages: Messages,
    times: Vec<i64>,
    streams: Vec<u8>,
}

impl Copies {
    /// The lines kept so far, with their latest text, as a batch.
    fn kept_so_far<'a>(&'a mut self, lines: Lines<'a>, kept: &'a Kept) -> Lines<'a> {
        let count = kept.indexes.len();
        let mut input = match &kept.rewritten {
            Some(messages) => messages.lines(),
            None if count == lines.len() => lines,
            None => {
                self.messages = Messages::select(lines, &kept.indexes);
                self.messages.lines()
            }
        };
        if [lines.len(), lines.times.len(), lines.streams.len()] == [count; 3] {
            (input.times, input.streams) = (lines.times, lines.streams);
        } else {
            let indexes = kept.indexes.iter().map(|&index| index as usize);
            self.times = indexes.clone().map(|index| lines.time(index)).collect();
            self.streams = indexes.map(|index| lines.stream(index)).collect();
            (input.times, input.streams) = (&self.times, &self.streams);
        }
        input
    }
}
