//! The sandbox: one engine, and the modules that it has compiled.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use wasmtime::Engine;
use wasmtime::component::Component;

use crate::account::{Account, Budgets};
use crate::builtin;
use crate::cache::{COPIES, Cache, Loaded};
use crate::code::CodeMemory;
use crate::compiler::{self, Artifact, CompilerCommand};
use crate::engine::{self, Ticker};
use crate::error::{LoadError, StartError, quote_error};
use crate::inspect::{digest, kind_of};
use crate::limits::{KIB, Limits, Size};
use crate::module::{Compiled, Module};
use crate::pool::Pool;

/// Digests that are remembered before those of dropped and refused modules are forgotten.
const MOST_REMEMBERED: usize = 1024;

/// How to set up a [`Sandbox`].
#[derive(Clone, Debug)]
pub struct Config {
    /// What guests may use.
    pub limits: Limits,
    /// A folder of its own for compiled code; it is made private to this user. If it cannot be used,
    /// the sandbox warns and goes without.
    pub cache_dir: Option<PathBuf>,
    /// How to start the process that compiles user modules.
    pub compiler: CompilerCommand,
}

/// Compiles and runs guests. A process needs one; clones share everything.
#[derive(Clone)]
pub struct Sandbox(Arc<Shared>);

/// What a running guest needs.
pub(crate) struct Runtime {
    pub engine: Engine,
    pub ticker: Ticker,
    pub limits: Limits,
    pub budgets: Budgets,
}

struct Shared {
    runtime: Arc<Runtime>,
    pool: Pool,
    cache: Option<Cache>,
    /// Held while code is read and not yet charged, so that there is one such copy at most.
    reading: Mutex<()>,
    compiler: CompilerCommand,
    compilers_running: Mutex<usize>,
    compiler_ended: Condvar,
    /// By digest. An entry is locked while its module loads, so that a module compiles once.
    modules: Mutex<HashMap<String, Arc<Mutex<Known>>>>,
    include_exclude: OnceLock<Result<Module, LoadError>>,
    path_template: OnceLock<Result<Module, LoadError>>,
}

#[derive(Default)]
struct Known {
    module: Weak<Compiled>,
    /// Kept so that a module that exhausts the compiler does so only once.
    refusal: Option<LoadError>,
}

impl Sandbox {
    /// Compiles nothing yet.
    pub fn new(config: Config) -> Result<Self, StartError> {
        let Config {
            limits,
            cache_dir,
            compiler,
        } = config;
        if limits
            .tenant_cores
            .is_some_and(|cores| !cores.is_finite() || cores <= 0.0)
        {
            return Err(StartError(
                "a tenant's CPU share must be a number above 0".into(),
            ));
        }
        let engine =
            Engine::new(&engine::settings()).map_err(|error| StartError(quote_error(error)))?;
        let ticker =
            Ticker::start(engine.clone()).map_err(|error| StartError(error.to_string()))?;
        let cache = cache_dir.and_then(|folder| {
            let cache = Cache::open(&folder, limits.cache_bytes, &engine).inspect_err(|error| {
                tracing::warn!(folder = %folder.display(), %error, "cannot cache compiled code; each start will be slower");
            });
            cache.ok()
        });
        Ok(Self(Arc::new(Shared {
            pool: Pool::new(),
            runtime: Arc::new(Runtime {
                budgets: Budgets::new(&limits),
                engine,
                ticker,
                limits,
            }),
            cache,
            reading: Mutex::default(),
            compiler,
            compilers_running: Mutex::new(0),
            compiler_ended: Condvar::new(),
            modules: Mutex::default(),
            include_exclude: OnceLock::new(),
            path_template: OnceLock::new(),
        })))
    }

    /// The limits that it was given.
    pub fn limits(&self) -> &Limits {
        &self.0.runtime.limits
    }

    /// Opens an account for one rule of a tenant. The label names the rule in the log.
    pub fn account(&self, tenant: &str, rule_label: &str) -> Account {
        self.runtime()
            .budgets
            .open(tenant, rule_label, Instant::now())
    }

    /// Runs `job` on the guest pool. An account's jobs run one at a time, in order.
    ///
    /// A job must not block its thread. If it panics, the process aborts. Jobs that remain when the
    /// last clone of the sandbox goes are dropped.
    pub fn spawn(&self, account: &Account, job: impl Future<Output = ()> + Send + 'static) {
        self.0.pool.spawn(account, job);
    }

    /// Whether a tenant other than this account's has a job that is running or could run now. It
    /// takes no lock.
    pub fn is_contended(&self, account: &Account) -> bool {
        self.0.pool.is_contended(account)
    }

    /// Loads a user module: a component, or a core module built with the SDK.
    ///
    /// It blocks while the module compiles, which can take minutes. Few modules compile at once, so
    /// load a tenant's modules one after another.
    pub fn load(&self, bytes: &[u8]) -> Result<Module, LoadError> {
        let limit = self.limits().module_bytes;
        if bytes.len() > limit {
            return Err(LoadError::new(
                format!(
                    "the module has {} bytes, over the limit of {}",
                    bytes.len(),
                    Size(limit)
                ),
                "build it in release mode and strip its debug information, or have the agent's memory limit or --max-module raised",
            ));
        }
        kind_of(bytes)?;
        let digest = digest(bytes);
        let known = self.known(&digest);
        let mut known = known.lock();
        if let Some(refusal) = &known.refusal {
            return Err(refusal.clone());
        }
        if let Some(compiled) = known.module.upgrade() {
            return Ok(Module(compiled));
        }
        let loaded = self.obtain(&digest, bytes, true);
        match &loaded {
            Ok(module) => known.module = Arc::downgrade(&module.0),
            Err(error) if error.is_transient => {}
            Err(error) => known.refusal = Some(error.clone()),
        }
        loaded
    }

    fn known(&self, digest: &str) -> Arc<Mutex<Known>> {
        let mut modules = self.0.modules.lock();
        if modules.len() >= MOST_REMEMBERED {
            modules.retain(|_, known| {
                Arc::strong_count(known) > 1 || known.lock().module.strong_count() > 0
            });
        }
        Arc::clone(modules.entry(digest.to_owned()).or_default())
    }

    /// Runs `work` as one of [`Limits::compilers`].
    fn as_compiler<R>(&self, work: impl FnOnce() -> R) -> R {
        let (shared, most) = (&self.0, self.limits().compilers.max(1));
        {
            let mut running = shared.compilers_running.lock();
            shared
                .compiler_ended
                .wait_while(&mut running, |running| *running == most);
            *running += 1;
        }
        let result = work();
        *shared.compilers_running.lock() -= 1;
        shared.compiler_ended.notify_one();
        result
    }

    pub(crate) fn runtime(&self) -> &Arc<Runtime> {
        &self.0.runtime
    }

    pub(crate) fn include_exclude(&self) -> Result<Module, LoadError> {
        self.0
            .include_exclude
            .get_or_init(|| self.load_builtin(builtin::INCLUDE_EXCLUDE))
            .clone()
    }

    pub(crate) fn path_template(&self) -> Result<Module, LoadError> {
        self.0
            .path_template
            .get_or_init(|| self.load_builtin(builtin::PATH_TEMPLATE))
            .clone()
    }

    fn load_builtin(&self, bytes: &[u8]) -> Result<Module, LoadError> {
        self.obtain(&digest(bytes), bytes, false)
    }

    fn obtain(&self, digest: &str, bytes: &[u8], is_user_code: bool) -> Result<Module, LoadError> {
        let cached = || {
            let _reading = self.0.reading.lock();
            let loaded = self.0.cache.as_ref()?.get(digest)?;
            Some(self.link(digest, &loaded, is_user_code))
        };
        let store = |artifact: Artifact| {
            if let Some(cache) = &self.0.cache {
                cache.put(digest, &artifact);
            }
            // Read back, because a large entry is then mapped from the file.
            cached().unwrap_or_else(|| self.link(digest, &self.adopt(&artifact)?, is_user_code))
        };
        if let Some(module) = cached() {
            return module;
        }
        let in_child = || self.0.compiler.compile(bytes, self.limits());
        let here = || compiler::compile(&self.runtime().engine, bytes, usize::MAX);
        // The code that a compiler returns is part of its memory, so it is stored within its turn.
        match (is_user_code, self.limits().compilers > 1) {
            (false, true) => store(here()?),
            // The limits on tenants' modules must not keep the built-in components from running.
            (false, false) => self.as_compiler(|| store(in_child().or_else(|_| here())?)),
            (true, has_others) => {
                if !has_others {
                    // First, or every tenant's patterns and templates would wait for this module.
                    _ = (self.include_exclude(), self.path_template());
                }
                self.as_compiler(|| store(in_child()?))
            }
        }
    }

    fn link(&self, digest: &str, loaded: &Loaded, is_user_code: bool) -> Result<Module, LoadError> {
        let charge = || CodeMemory::new(&self.runtime().budgets, loaded.memory_bytes);
        let code_memory = is_user_code.then(charge).transpose().map_err(|_| {
            LoadError::transient(
                format!("there is no room in guest memory for the module's {} of machine code", Size(loaded.memory_bytes.next_multiple_of(KIB))),
                "use fewer or smaller modules, or have the agent's memory limit raised (--max-tenant-memory and --max-node-memory follow it)",
            )
        })?;
        Module::link(digest, &loaded.component, loaded.footprint, code_memory)
    }

    fn adopt(&self, artifact: &Artifact) -> Result<Loaded, LoadError> {
        #[expect(unsafe_code, reason = "wasmtime cannot verify machine code")]
        // SAFETY: an artifact's code is the unchanged output of `Engine::precompile_component`, in
        // this process or in the compiler process that it started.
        let component = unsafe { Component::deserialize(&self.runtime().engine, &artifact.code) };
        let component = component.map_err(|error| {
            LoadError::transient(
                format!("the compiled code cannot be loaded: {}", quote_error(error)),
                "if Pincer's binary was replaced, restart it",
            )
        })?;
        Ok(Loaded {
            component,
            footprint: artifact.footprint,
            memory_bytes: artifact.code.len() * COPIES,
        })
    }
}
