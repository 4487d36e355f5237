//! Compiles user modules in a child process, so that a hostile one can exhaust only that process.
//!
//! The child's standard input is one end of a socket pair. Each way goes one line of JSON and then
//! bytes: [`Request`] and the module, then the outcome and the machine code.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use wasmtime::Engine;

use crate::engine;
use crate::error::{LoadError, quote_error};
use crate::footprint::footprint;
use crate::inspect::{Names, componentize};
use crate::limits::{KIB, Limits, MIB, Size};

/// The child is limited by CPU time, and yields to the agent. This many times that limit by the
/// clock, or a minute if that is more, means that it is stuck or starved.
const PATIENCE: u32 = 10;
const NICENESS: i32 = 10;
const LONGEST_HEADER: u64 = 64 * KIB as u64;
/// Machine code may be this many times the module's size, plus a fixed allowance.
const CODE_GROWTH: usize = 16;
const CODE_ALLOWANCE: usize = 4 * MIB;

/// A command that does nothing but call [`compiler_main`], in this same build of Pincer.
#[derive(Clone, Debug)]
pub struct CompilerCommand {
    /// The executable.
    pub program: PathBuf,
    /// Its arguments.
    pub args: Vec<OsString>,
}

/// A compiled component.
pub(crate) struct Artifact {
    /// From [`Engine::precompile_component`], unchanged.
    pub code: Vec<u8>,
    pub footprint: usize,
}

#[derive(Serialize, Deserialize)]
struct Request {
    cpu_seconds: u64,
    heap_bytes: usize,
    guest_memory: usize,
}

#[derive(Serialize, Deserialize)]
struct Success {
    code_bytes: usize,
    footprint: usize,
}

/// Checks and compiles a module in this process.
pub(crate) fn compile(
    engine: &Engine,
    bytes: &[u8],
    guest_memory: usize,
) -> Result<Artifact, LoadError> {
    let component = componentize(bytes)?;
    Names::of(&component)?.check()?;
    let footprint = footprint(&component)?;
    if footprint > guest_memory {
        return Err(LoadError::new(
            format!(
                "the module's instances alone need more than its {} of memory",
                Size(guest_memory)
            ),
            "give it fewer instances, functions and globals",
        ));
    }
    let code = engine
        .precompile_component(&component)
        .map_err(LoadError::invalid)?;
    Ok(Artifact { code, footprint })
}

impl CompilerCommand {
    pub(crate) fn compile(&self, bytes: &[u8], limits: &Limits) -> Result<Artifact, LoadError> {
        let broken = |what: String| {
            LoadError::transient(
                format!("the compiler process `{}` {what}", self.program.display()),
                "check that the node has CPU and memory to spare, and that the agent may start processes",
            )
        };
        let (socket, mut child) = self
            .spawn()
            .map_err(|error| broken(format!("did not start: {error}")))?;
        let answer = converse(&socket, bytes, limits);
        // A process that has died keeps the signal that it died of.
        let _ = child.kill();
        let status = child.wait();
        answer.unwrap_or_else(|error| {
            let limit = status
                .as_ref()
                .ok()
                .and_then(|status| exceeded_limit(*status, limits));
            Err(limit.unwrap_or_else(|| match (error.kind(), status) {
                (io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut, _) => {
                    broken("got no CPU time".into())
                }
                (_, Ok(status)) => broken(format!("gave no answer ({status})")),
                (_, Err(error)) => broken(format!("was lost: {error}")),
            }))
        })
    }

    fn spawn(&self) -> io::Result<(UnixStream, std::process::Child)> {
        let (ours, theirs) = UnixStream::pair()?;
        let child = Command::new(&self.program)
            .args(&self.args)
            // The agent's environment may hold credentials.
            .env_clear()
            .envs(std::env::var_os("LD_LIBRARY_PATH").map(|path| ("LD_LIBRARY_PATH", path)))
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok((ours, child))
    }
}

fn converse(
    mut socket: &UnixStream,
    bytes: &[u8],
    limits: &Limits,
) -> io::Result<Result<Artifact, LoadError>> {
    let patience = limits
        .compile_time
        .saturating_mul(PATIENCE)
        .max(Duration::from_secs(60));
    socket.set_read_timeout(Some(patience))?;
    socket.set_write_timeout(Some(patience))?;
    let request = Request {
        cpu_seconds: cpu_seconds(limits),
        heap_bytes: limits.compile_memory,
        guest_memory: limits.guest_memory,
    };
    write_header(socket, &request)?;
    socket.write_all(bytes)?;
    socket.shutdown(Shutdown::Write)?;

    let mut reader = BufReader::new(socket);
    let success = match read_header::<Result<Success, LoadError>>(&mut reader)? {
        Ok(success) => success,
        Err(error) => return Ok(Err(error)),
    };
    let most = bytes
        .len()
        .saturating_mul(CODE_GROWTH)
        .saturating_add(CODE_ALLOWANCE);
    if success.code_bytes > most.min(limits.compile_memory / 4) {
        let cause = format!(
            "the module compiles to too much machine code ({})",
            Size(success.code_bytes)
        );
        return Ok(Err(LoadError::new(cause, MAKE_IT_SMALLER)));
    }
    let mut code = vec![0; success.code_bytes];
    reader.read_exact(&mut code)?;
    Ok(Ok(Artifact {
        code,
        footprint: success.footprint,
    }))
}

const MAKE_IT_SMALLER: &str =
    "build it with optimisation, and split or remove its largest functions";

fn cpu_seconds(limits: &Limits) -> u64 {
    (limits.compile_time.as_secs_f64().ceil() as u64).max(1)
}

fn exceeded_limit(status: ExitStatus, limits: &Limits) -> Option<LoadError> {
    match Signal::from_named_raw(status.signal()?)? {
        Signal::XCPU => Some(LoadError::new(
            format!(
                "compiling the module takes more than {} s of CPU time",
                cpu_seconds(limits)
            ),
            MAKE_IT_SMALLER,
        )),
        // Rust aborts when an allocation fails or the stack overflows.
        Signal::ABORT | Signal::SEGV => Some(out_of_memory(limits.compile_memory)),
        _ => None,
    }
}

fn out_of_memory(limit: usize) -> LoadError {
    LoadError::new(
        format!(
            "compiling the module takes more than {} of memory",
            Size(limit)
        ),
        format!(
            "{MAKE_IT_SMALLER}, or have the agent's memory limit or --max-compile-memory raised"
        ),
    )
}

/// The whole of the compiler process: see [`CompilerCommand`].
pub fn compiler_main() -> ExitCode {
    let socket = io::stdin()
        .as_fd()
        .try_clone_to_owned()
        .map(UnixStream::from);
    match socket.and_then(|socket| serve(&socket)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("this command is for Pincer's own use, and got no request from it: {error}");
            ExitCode::FAILURE
        }
    }
}

pub(crate) fn serve(mut socket: &UnixStream) -> io::Result<()> {
    let mut reader = BufReader::new(socket);
    let request: Request = read_header(&mut reader)?;
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes)?;
    // The limit on memory counts spare capacity too.
    bytes.shrink_to_fit();
    confine_this_process(&request)?;

    let outcome = std::panic::catch_unwind(|| {
        // On one thread, so that a module takes at most one core.
        let engine =
            Engine::new(engine::settings().parallel_compilation(false)).map_err(|error| {
                LoadError::transient(
                    format!("the compiler did not start: {}", quote_error(error)),
                    "try again",
                )
            })?;
        compile(&engine, &bytes, request.guest_memory)
    });
    match outcome.unwrap_or_else(|_| Err(LoadError::invalid("the compiler cannot handle it"))) {
        Ok(Artifact { code, footprint }) => {
            write_header(
                socket,
                &Ok::<_, LoadError>(Success {
                    code_bytes: code.len(),
                    footprint,
                }),
            )?;
            socket.write_all(&code)
        }
        Err(error) => write_header(socket, &Err::<Success, _>(error)),
    }
}

fn confine_this_process(request: &Request) -> io::Result<()> {
    // The soft CPU limit sends SIGXCPU, which tells the parent why; the hard one is a backstop.
    let seconds = request.cpu_seconds;
    lower_limit(Resource::Cpu, seconds, seconds.saturating_add(2))?;
    lower_limit(
        Resource::Data,
        request.heap_bytes as u64,
        request.heap_bytes as u64,
    )?;
    lower_limit(Resource::Core, 0, 0)?;
    // The rest are courtesies, which a container may forbid.
    let _ = rustix::process::nice(NICENESS);
    #[cfg(target_os = "linux")]
    {
        let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
        // If the container runs out of memory after all, the kernel ends this and not the agent.
        let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    }
    Ok(())
}

fn lower_limit(resource: Resource, soft: u64, hard: u64) -> io::Result<()> {
    let hard = getrlimit(resource)
        .maximum
        .map_or(hard, |present| present.min(hard));
    Ok(setrlimit(
        resource,
        Rlimit {
            current: Some(soft.min(hard)),
            maximum: Some(hard),
        },
    )?)
}

fn write_header(mut socket: &UnixStream, header: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(header)?;
    line.push(b'\n');
    socket.write_all(&line)
}

fn read_header<T: DeserializeOwned>(reader: &mut impl BufRead) -> io::Result<T> {
    let mut line = Vec::new();
    reader.take(LONGEST_HEADER).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}
