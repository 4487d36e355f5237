//! One configured instance of a module, rebuilt whenever it has failed.

use std::sync::Arc;
use std::time::Duration;

use wasmtime::component::{ComponentExportIndex, ComponentNamedList, Instance, Lift, Lower};
use wasmtime::{Store, Trap};

use crate::account::{Account, Charge, Shortage};
use crate::bindings::{ConfigureParams, ConfigureReply};
use crate::call::{CallOptions, complete};
use crate::cpu::thread_time;
use crate::diagnostics::printable;
use crate::error::{Fault, FaultKind, SetupError, Stage, quote_error};
use crate::limits::{MIB, Size};
use crate::meter::{Meter, Refusal, Stop};
use crate::module::Module;
use crate::sandbox::Runtime;

/// What any call may hand to the host at once, be it a message or a write to standard error.
pub(crate) const BASE_REPLY_BYTES: usize = 2 * MIB;

/// Live resource handles. Their tables are on the host's heap, outside the guest's memory.
const MOST_HANDLES: usize = 4096;

const LIGHT_START: Duration = Duration::from_millis(15);

/// A failed call.
pub(crate) struct Failure {
    pub fault: Fault,
    pub blame: Blame,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Blame {
    /// The input never reached the guest, or a budget ran out.
    NotInput,
    /// The instance had served other calls, which may have worn it out.
    InputOrHistory,
    Input,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Start,
    Configure,
    Work,
}

pub(crate) struct Guest {
    pub runtime: Arc<Runtime>,
    pub account: Account,
    pub module: Module,
    pub stage: Stage,
    config: String,
    /// For a module's code.
    code_charge: Option<Arc<Charge>>,
    /// `None` while it rests, and after a failure: wasmtime never enters a trapped instance again.
    live: Option<Live>,
    /// Built in, and so quick to configure that it need not keep its instance.
    pub is_light: bool,
}

struct Live {
    store: Store<Meter>,
    instance: Instance,
    is_used: bool,
}

impl Live {
    async fn invoke<P, R>(
        &mut self,
        options: CallOptions<'_>,
        export: ComponentExportIndex,
        params: P,
    ) -> wasmtime::Result<R>
    where
        P: ComponentNamedList + Lower,
        R: ComponentNamedList + Lift + 'static,
    {
        let store = &mut self.store;
        Meter::begin(store, options)?;
        let function = self.instance.get_typed_func::<P, R>(&mut *store, export)?;
        match options.yields() {
            true => function.call_async(store, params).await,
            false => function.call(store, params),
        }
    }
}

impl Guest {
    pub fn start(
        runtime: &Arc<Runtime>,
        account: &Account,
        module: Module,
        config: String,
        stage: Stage,
    ) -> Result<Self, SetupError> {
        let (runtime, account) = (Arc::clone(runtime), account.clone());
        let mut guest = Self {
            runtime,
            account,
            module,
            stage,
            config,
            code_charge: None,
            live: None,
            is_light: false,
        };
        if let Some(code) = &guest.module.compiled().code_memory {
            let charge = code.claim(&guest.runtime.budgets, &guest.account);
            let charge = charge.map_err(|shortage| guest.setup_error(&guest.shortage(shortage)))?;
            guest.code_charge = Some(charge);
        }
        let started = thread_time();
        let live = complete(guest.build(CallOptions::blocking(guest.runtime.limits.call)));
        guest.live = Some(live.map_err(|fault| guest.setup_error(&fault))?);
        guest.is_light = !guest.module.compiled().is_user_code()
            && thread_time().saturating_sub(started) < LIGHT_START;
        Ok(guest)
    }

    /// Frees a light guest's memory until its next call.
    pub fn rest(&mut self) {
        self.live.take_if(|_| self.is_light);
    }

    /// The built-in components end a refusal with a mend, which is better than a general one.
    fn setup_error(&self, fault: &Fault) -> SetupError {
        let has_own_mend = fault.is(FaultKind::Refused) && !self.module.compiled().is_user_code();
        let own = fault.cause().rsplit_once("; ").filter(|_| has_own_mend);
        let (cause, mend) = own.unwrap_or((fault.cause(), fault.mend()));
        SetupError {
            stage: self.stage,
            cause: cause.into(),
            mend: mend.into(),
            is_transient: fault.is_transient(),
        }
    }

    /// Calls an export. At most `reply_bytes` are copied out of the guest, and then checked.
    pub async fn call<P, R, T>(
        &mut self,
        options: CallOptions<'_>,
        export: ComponentExportIndex,
        params: P,
        reply_bytes: usize,
        check: impl FnOnce(R) -> Result<T, String>,
    ) -> Result<T, Failure>
    where
        P: ComponentNamedList + Lower,
        R: ComponentNamedList + Lift + 'static,
    {
        let options = CallOptions {
            deadline: options.deadline.min(self.runtime.limits.call),
            ..options
        };
        let mut live = match self.live.take() {
            Some(live) => live,
            None => self.build(options).await.map_err(|fault| Failure {
                fault,
                blame: Blame::NotInput,
            })?,
        };
        live.store.set_hostcall_fuel(reply_bytes);
        let timer = live.store.data().timer.clone();
        let call = async {
            let reply = live.invoke(options, export, params).await?;
            Ok(check(reply).map_err(Stop::BadReply)?)
        };
        let outcome = timer.run(&self.runtime.ticker, options, call).await;
        let outcome = self.report(live.store.data_mut(), outcome, options, Phase::Work);
        match outcome {
            Ok(reply) => {
                self.live = Some(Live {
                    is_used: true,
                    ..live
                });
                Ok(reply)
            }
            Err(fault) => {
                let blame = match live.is_used {
                    _ if fault.is_transient() => Blame::NotInput,
                    true => Blame::InputOrHistory,
                    false => Blame::Input,
                };
                Err(Failure { fault, blame })
            }
        }
    }

    /// Counts a fault that the caller found.
    pub fn fault(&self, kind: FaultKind, cause: String, mend: &'static str) -> Fault {
        self.account.count_fault(kind);
        Fault::new(kind, self.stage, cause, mend)
    }

    pub fn shortage(&self, shortage: Shortage) -> Fault {
        let (cause, mend) = shortage.explain(&self.runtime.limits);
        self.fault(FaultKind::Budget, cause, mend)
    }

    async fn build(&self, options: CallOptions<'_>) -> Result<Live, Fault> {
        let compiled = self.module.compiled();
        let memory_limit = self.runtime.limits.guest_memory;
        let meter = Meter::new(&self.account, compiled.is_user_code(), memory_limit);
        let (timer, ticker) = (meter.timer.clone(), &self.runtime.ticker);
        let mut store = Store::new(&self.runtime.engine, meter);
        store.limiter(|meter| meter);
        store.set_max_component_handles(MOST_HANDLES);
        store.set_hostcall_fuel(BASE_REPLY_BYTES);
        store.epoch_deadline_callback(|store| store.data().on_tick());

        let start = async {
            Meter::begin(&mut store, options)?;
            wasmtime::ensure!(
                store.data_mut().take_memory(compiled.footprint),
                "too large"
            );
            match options.yields() {
                true => compiled.linked.instantiate_async(&mut store).await,
                false => compiled.linked.instantiate(&mut store),
            }
        };
        let outcome = timer.run(ticker, options, start).await;
        let instance = self.report(store.data_mut(), outcome, options, Phase::Start)?;
        let mut live = Live {
            store,
            instance,
            is_used: false,
        };

        let configure = live.invoke::<ConfigureParams<'_>, ConfigureReply>(
            options,
            compiled.configure,
            (&self.config,),
        );
        let outcome = timer.run(ticker, options, configure).await;
        let (answer,) = self.report(live.store.data_mut(), outcome, options, Phase::Configure)?;
        if let Err(message) = answer {
            let mend = match self.stage {
                _ if compiled.is_user_code() => "correct the module's `config`",
                Stage::Path => "use the syntax of Go's templates and time layouts",
                _ => "use the syntax of Go's regular expressions (RE2)",
            };
            return Err(self.fault(FaultKind::Refused, printable(&message), mend));
        }
        Ok(live)
    }

    /// Logs what the guest printed in a call, and explains and counts a failure.
    fn report<R>(
        &self,
        meter: &mut Meter,
        outcome: wasmtime::Result<R>,
        options: CallOptions<'_>,
        phase: Phase,
    ) -> Result<R, Fault> {
        if let Some(what) = meter.denial.take() {
            self.account
                .log(self.stage, format_args!("the module {what}"));
        }
        let output = meter.output.take();
        if let Some(output) = &output {
            self.account
                .log(self.stage, format_args!("the module printed: {output}"));
        }
        outcome.map_err(|error| {
            let (kind, what, mend) = self.explain(&error, meter.refusal, options, phase);
            let when = match phase {
                Phase::Start => " while starting",
                Phase::Configure => " in `configure`",
                Phase::Work => "",
            };
            let cause = format!("failed{when}: {what}");
            // To outlast a deadline that the caller shortened breaks no limit.
            if kind == FaultKind::Deadline && options.deadline < self.runtime.limits.call {
                return Fault::new(kind, self.stage, cause, mend).quoting(output);
            }
            self.fault(kind, cause, mend).quoting(output)
        })
    }

    fn explain(
        &self,
        error: &wasmtime::Error,
        refusal: Option<Refusal>,
        options: CallOptions<'_>,
        phase: Phase,
    ) -> (FaultKind, String, &'static str) {
        const FIND_THE_BUG: &str = "reproduce it with `pincer test`, and mend the module";
        const MEND_THE_REPLY: &str =
            "return no more and nothing other than the `pincer:sink` interface describes";
        let limits = &self.runtime.limits;
        let is_user_code = self.module.compiled().is_user_code();
        let advise = |for_module| match self.stage {
            _ if is_user_code => for_module,
            Stage::Path => "simplify the template",
            _ => "simplify the pattern",
        };
        match (
            error.downcast_ref::<Stop>(),
            refusal,
            error.downcast_ref::<Trap>(),
        ) {
            (Some(stop @ Stop::Cancelled), ..) => (FaultKind::Cancelled, stop.to_string(), ""),
            (Some(Stop::Deadline), ..) => (
                FaultKind::Deadline,
                format!(
                    "it used more than {:?} of CPU time in one call",
                    options.deadline
                ),
                advise("look for an endless loop, or do less work"),
            ),
            (Some(Stop::NoCpuCredit), ..) => (
                FaultKind::Budget,
                "the tenant's modules have used up their CPU share".into(),
                "wait, or make the tenant's modules do less work",
            ),
            (Some(stop @ Stop::Denied(_)), ..) => (
                FaultKind::Denied,
                stop.to_string(),
                "remove the call: modules have no files or network, and take their data from `config`",
            ),
            (_, Some(Refusal::OwnLimit), _) => (
                FaultKind::Memory,
                format!(
                    "it needs more than its {} of memory",
                    Size(limits.guest_memory)
                ),
                advise(
                    "use less memory and keep less between calls, or have the agent's memory limit or --max-guest-memory raised",
                ),
            ),
            (_, Some(Refusal::Budget(shortage)), _) => {
                let (cause, mend) = shortage.explain(limits);
                (FaultKind::Budget, cause, mend)
            }
            (Some(stop @ Stop::Exit), ..) => (FaultKind::Trap, stop.to_string(), FIND_THE_BUG),
            (_, _, Some(Trap::StackOverflow)) => (
                FaultKind::Stack,
                "its stack overflowed".into(),
                advise("look for endless recursion"),
            ),
            (_, _, Some(Trap::UnreachableCodeReached)) => (
                FaultKind::Trap,
                "it panicked or aborted (`unreachable`)".into(),
                advise(FIND_THE_BUG),
            ),
            (_, _, Some(trap)) => (FaultKind::Trap, trap.to_string(), advise(FIND_THE_BUG)),
            _ if phase == Phase::Start => (
                FaultKind::Memory,
                quote_error(error),
                "give the module fewer instances and memories, and the agent 4 GiB of address space for each memory",
            ),
            // What remains comes from checking a reply, here or as wasmtime copies it out.
            _ => (
                FaultKind::BadReply,
                format!("its reply was refused: {}", quote_error(error)),
                advise(MEND_THE_REPLY),
            ),
        }
    }
}
