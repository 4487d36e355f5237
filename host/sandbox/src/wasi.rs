//! The WASI 0.2 imports that ordinary toolchains add, present and empty.
//!
//! The few functions that language runtimes call on their own are answered here; every other one
//! fails the call. So no code that opens a file or a socket is linked to a guest, and nothing blocks.

use std::time::{SystemTime, UNIX_EPOCH};

use wasmtime::component::types::ComponentItem;
use wasmtime::component::{
    Component, ComponentNamedList, ComponentType, InstancePre, Lift, Linker, LinkerInstance, Lower,
    Resource, ResourceType, Val, WasmList,
};
use wasmtime::{Result, StoreContextMut};

use crate::diagnostics::{Output, printable};
use crate::limits::KIB;
use crate::meter::{Meter, Stop};

/// Clocks are coarse, to make timing the node's other work harder.
const RESOLUTION_NANOS: u32 = 1_000_000;
const MOST_RANDOM_BYTES: u64 = 64 * KIB as u64;
const WRITE_PERMIT: u64 = 64 * KIB as u64;

/// No resource has any state, so one type stands for them all.
type Handle = Resource<()>;
type Context<'a> = StoreContextMut<'a, Meter>;

#[derive(ComponentType, Lower)]
#[component(variant)]
enum StreamError {
    #[component(name = "last-operation-failed")]
    #[expect(dead_code, reason = "the type must have all of WASI's cases")]
    LastOperationFailed(Handle),
    #[component(name = "closed")]
    Closed,
}

#[derive(ComponentType, Lower)]
#[component(record)]
struct Datetime {
    seconds: u64,
    nanoseconds: u32,
}

/// Defines exactly what the component imports, under its own names, so any 0.2.x version fits.
pub(crate) fn link(component: &Component) -> Result<InstancePre<Meter>> {
    let engine = component.engine();
    let mut linker = Linker::new(engine);
    for (name, import) in component.component_type().imports(engine) {
        let ComponentItem::ComponentInstance(items) = import.ty else {
            continue;
        };
        let interface = name
            .split_once('@')
            .map_or(name, |(interface, _)| interface);
        let mut instance = linker.instance(name)?;
        for (name, item) in items.exports(engine) {
            match item.ty {
                ComponentItem::Resource(_) => {
                    instance.resource(name, ResourceType::host::<()>(), |_, _| Ok(()))?;
                }
                ComponentItem::ComponentFunc(_) => {
                    define(
                        Import {
                            instance: &mut instance,
                            name,
                        },
                        interface,
                    )?;
                }
                _ => {}
            }
        }
    }
    linker.instantiate_pre(component)
}

fn define(import: Import<'_, '_>, interface: &str) -> Result<()> {
    let (package, _) = interface.split_once('/').unwrap_or_default();
    let function = import.name.strip_prefix("[method]").unwrap_or(import.name);
    match (package, function) {
        ("wasi:cli", "get-environment") => import.answer(|_, ()| Vec::<(String, String)>::new()),
        ("wasi:cli", "get-arguments") => import.answer(|_, ()| Vec::<String>::new()),
        ("wasi:cli", "initial-cwd") => import.answer(|_, ()| None::<String>),
        ("wasi:cli", "exit" | "exit-with-code") => import.stop(|| Stop::Exit),
        ("wasi:cli", "get-stdin" | "get-stdout" | "get-stderr")
        | ("wasi:sockets", "instance-network") => import.answer(|_, ()| handle()),
        ("wasi:cli", "get-terminal-stdin" | "get-terminal-stdout" | "get-terminal-stderr") => {
            import.answer(|_, ()| None::<Handle>)
        }
        ("wasi:filesystem", "get-directories") => {
            import.answer(|_, ()| Vec::<(Handle, String)>::new())
        }
        ("wasi:sockets", "create-tcp-socket" | "create-udp-socket") => import.refuse_socket(),
        ("wasi:io", _) => define_io(import, interface, function),
        ("wasi:clocks", _) => define_clocks(import, interface),
        ("wasi:random", _) => define_random(import, interface),
        _ => import.deny(interface),
    }
}

/// Input has ended, output goes to diagnostics, and everything is always ready.
fn define_io(import: Import<'_, '_>, interface: &str, function: &str) -> Result<()> {
    const DONE: Result<(), StreamError> = Ok(());
    match function {
        "input-stream.read" | "input-stream.blocking-read" => {
            import.answer(|_, _: (Handle, u64)| Err::<Vec<u8>, _>(StreamError::Closed))
        }
        "input-stream.skip" | "input-stream.blocking-skip" => {
            import.answer(|_, _: (Handle, u64)| Err::<u64, _>(StreamError::Closed))
        }
        "output-stream.splice" | "output-stream.blocking-splice" => {
            import.answer(|_, _: (Handle, Handle, u64)| Err::<u64, _>(StreamError::Closed))
        }
        "input-stream.subscribe" | "output-stream.subscribe" => {
            import.answer(|_, _: (Handle,)| handle())
        }
        "output-stream.check-write" => {
            import.answer(|_, _: (Handle,)| Ok::<_, StreamError>(WRITE_PERMIT))
        }
        "output-stream.write" | "output-stream.blocking-write-and-flush" => {
            import.answer(|mut context, (_, bytes): (Handle, WasmList<u8>)| {
                let end = Output::end_of(bytes.as_le_slice(&context)).to_vec();
                context.data_mut().output.write(&end);
                DONE
            })
        }
        "output-stream.flush" | "output-stream.blocking-flush" => {
            import.answer(|_, _: (Handle,)| DONE)
        }
        "output-stream.write-zeroes" | "output-stream.blocking-write-zeroes-and-flush" => {
            import.answer(|_, _: (Handle, u64)| DONE)
        }
        "pollable.ready" => import.answer(|_, _: (Handle,)| true),
        "pollable.block" => import
            .instance
            .func_wrap(import.name, |_, _: (Handle,)| Ok(())),
        "poll" => {
            import.answer(|_, (all,): (WasmList<Handle>,)| Vec::from_iter(0..all.len() as u32))
        }
        _ => import.deny(interface),
    }
}

fn define_clocks(import: Import<'_, '_>, interface: &str) -> Result<()> {
    fn skip_sleep(meter: &mut Meter, nanos: u64) -> Handle {
        if nanos > 0 {
            meter.slept_nanos = meter.slept_nanos.saturating_add(nanos);
            meter.deny("asked to sleep; modules cannot, so it went on at once");
        }
        handle()
    }
    match (interface.trim_start_matches("wasi:clocks/"), import.name) {
        ("wall-clock", "now") => import.answer(|_, ()| {
            let now = SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            Datetime {
                seconds: now.as_secs(),
                nanoseconds: now.subsec_millis() * RESOLUTION_NANOS,
            }
        }),
        ("wall-clock", "resolution") => import.answer(|_, ()| Datetime {
            seconds: 0,
            nanoseconds: RESOLUTION_NANOS,
        }),
        ("monotonic-clock", "now") => import.answer(|context, ()| context.data().monotonic_nanos()),
        ("monotonic-clock", "resolution") => import.answer(|_, ()| u64::from(RESOLUTION_NANOS)),
        ("monotonic-clock", "subscribe-duration") => {
            import.answer(|mut context, (nanos,): (u64,)| skip_sleep(context.data_mut(), nanos))
        }
        ("monotonic-clock", "subscribe-instant") => {
            import.answer(|mut context, (when,): (u64,)| {
                let nanos = when.saturating_sub(context.data().monotonic_nanos());
                skip_sleep(context.data_mut(), nanos)
            })
        }
        _ => import.deny(interface),
    }
}

fn define_random(import: Import<'_, '_>, interface: &str) -> Result<()> {
    let failed = |error: getrandom::Error| wasmtime::format_err!("no random numbers: {error}");
    match import.name {
        "get-random-u64" | "get-insecure-random-u64" => {
            import.try_answer(move |_, ()| getrandom::u64().map_err(failed))
        }
        "insecure-seed" => import.try_answer(move |_, ()| {
            Ok((
                getrandom::u64().map_err(failed)?,
                getrandom::u64().map_err(failed)?,
            ))
        }),
        "get-random-bytes" | "get-insecure-random-bytes" => {
            import.try_answer(move |_, (count,): (u64,)| {
                if count > MOST_RANDOM_BYTES {
                    return Err(Stop::Denied(format!("get-random-bytes({count})")).into());
                }
                let mut bytes = vec![0; count as usize];
                getrandom::fill(&mut bytes).map_err(failed)?;
                Ok(bytes)
            })
        }
        _ => import.deny(interface),
    }
}

fn handle() -> Handle {
    Resource::new_own(0)
}

/// One imported function that awaits its definition.
struct Import<'a, 'linker> {
    instance: &'a mut LinkerInstance<'linker, Meter>,
    name: &'a str,
}

impl Import<'_, '_> {
    fn answer<P, R>(self, body: impl Fn(Context<'_>, P) -> R + Send + Sync + 'static) -> Result<()>
    where
        P: ComponentNamedList + Lift + 'static,
        R: Lower + 'static,
    {
        self.try_answer(move |context, params| Ok(body(context, params)))
    }

    fn try_answer<P, R>(
        self,
        body: impl Fn(Context<'_>, P) -> Result<R> + Send + Sync + 'static,
    ) -> Result<()>
    where
        P: ComponentNamedList + Lift + 'static,
        R: Lower + 'static,
    {
        self.instance
            .func_wrap(self.name, move |context: Context<'_>, params| {
                context.data().timer.check_deadline()?;
                Ok((body(context, params)?,))
            })
    }

    fn refuse_socket(self) -> Result<()> {
        self.instance
            .func_new(self.name, |mut context, _, _, results| {
                context.data().timer.check_deadline()?;
                context
                    .data_mut()
                    .deny("asked for a socket; modules have no network");
                results.fill(Val::Result(Err(Some(Box::new(Val::Enum(
                    "access-denied".into(),
                ))))));
                Ok(())
            })
    }

    fn stop(self, why: impl Fn() -> Stop + Send + Sync + 'static) -> Result<()> {
        self.instance
            .func_new(self.name, move |_, _, _, _| Err(why().into()))
    }

    fn deny(self, interface: &str) -> Result<()> {
        let function = printable(&format!("{interface}#{}", self.name));
        self.stop(move || Stop::Denied(function.clone()))
    }
}
