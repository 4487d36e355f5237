//! Wasmtime's settings, and the clock that interrupts running guests.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::{Engine, WasmFeatures};

use crate::limits::KIB;

/// How often a running guest stops to have its CPU time read, and to let others run.
pub(crate) const TICK: Duration = Duration::from_millis(10);

const WASM_STACK: usize = 512 * KIB;
/// A yielding call has a stack of its own, which its instance keeps for the next one. This much of it
/// can be touched: the guest's part, and the host's frames around that.
pub(crate) const STACK_CHARGE: usize = WASM_STACK + 64 * KIB;

/// The same for the agent and its compiler process, or the agent would refuse the code.
pub(crate) fn settings() -> wasmtime::Config {
    let off = WasmFeatures::THREADS
        | WasmFeatures::GC
        | WasmFeatures::EXCEPTIONS
        | WasmFeatures::MEMORY64
        | WasmFeatures::CM_ASYNC;
    let mut config = wasmtime::Config::new();
    // Each memory keeps wasmtime's 4 GiB of address space, which spares guests all bounds checks.
    // `meter` bounds the number of memories.
    config
        .wasm_features(off, false)
        .concurrency_support(false)
        .epoch_interruption(true)
        .max_wasm_stack(WASM_STACK)
        .async_stack_size(2 * WASM_STACK)
        .wasm_backtrace_max_frames(None)
        .generate_address_map(false)
        .native_unwind_info(false);
    config
}

/// Advances the engine's epoch while guests run, and sleeps after one tick without any.
pub(crate) struct Ticker {
    state: Arc<State>,
    thread: Thread,
}

#[derive(Default)]
struct State {
    running: AtomicUsize,
    /// A guest has started since the last tick. Staying awake spares the next one a wake-up.
    was_used: AtomicBool,
    /// Set before the thread reads `running`, and read after a caller raises it. So one of the two
    /// sees the other, and no guest runs unwatched.
    is_asleep: AtomicBool,
    is_stopped: AtomicBool,
}

impl Ticker {
    pub fn start(engine: Engine) -> std::io::Result<Self> {
        let state = Arc::new(State::default());
        let shared = Arc::clone(&state);
        let builder = thread::Builder::new().name("guest-clock".into());
        let thread = builder
            .spawn(move || tick(&engine, &shared))?
            .thread()
            .clone();
        Ok(Self { state, thread })
    }

    /// The epoch advances for as long as the guard lives.
    pub fn watch(&self) -> Watch<'_> {
        self.state.running.fetch_add(1, SeqCst);
        self.state.was_used.store(true, Relaxed);
        if self.state.is_asleep.load(SeqCst) {
            self.thread.unpark();
        }
        Watch(&self.state)
    }
}

fn tick(engine: &Engine, state: &State) {
    while !state.is_stopped.load(SeqCst) {
        if !state.was_used.swap(false, Relaxed) {
            state.is_asleep.store(true, SeqCst);
            if state.running.load(SeqCst) == 0 {
                thread::park();
            }
            state.is_asleep.store(false, SeqCst);
        }
        thread::sleep(TICK);
        engine.increment_epoch();
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.state.is_stopped.store(true, SeqCst);
        self.thread.unpark();
    }
}

pub(crate) struct Watch<'a>(&'a State);

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::eventually;

    #[test]
    fn the_ticker_sleeps_without_guests_and_ends_with_its_owner() {
        let ticker = Ticker::start(Engine::new(&settings()).unwrap()).unwrap();
        let state = Arc::clone(&ticker.state);
        eventually(|| state.is_asleep.load(SeqCst));
        let watch = ticker.watch();
        eventually(|| !state.is_asleep.load(SeqCst));
        drop(watch);
        eventually(|| state.is_asleep.load(SeqCst));
        drop(ticker);
        eventually(|| Arc::strong_count(&state) == 1);
    }
}
