//! What guests may use.

use std::fmt;
use std::time::Duration;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

/// The limits of a sandbox. Sizes are in bytes, and times are CPU time.
#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    /// One call into a guest. Instantiation and `configure` are a call each. Default 1 s.
    pub call: Duration,
    /// One instance's memories, tables and bookkeeping together, but not its code. Default 64 MiB.
    pub guest_memory: usize,
    /// A module's file. Default 64 MiB.
    pub module_bytes: usize,
    /// Compiling one user module, rounded up to whole seconds. Default 60 s.
    pub compile_time: Duration,
    /// The heap of the process that compiles a user module. Default 1 GiB.
    pub compile_memory: usize,
    /// Such processes at once. With two, the default, one slow module holds up no other. One is for
    /// little memory: the built-in components are then compiled there too, and not in this process.
    pub compilers: usize,
    /// The instances of all of a tenant's rules, and its modules' code. Default 512 MiB.
    pub tenant_memory: usize,
    /// Those of all tenants. Default 2 GiB.
    pub node_memory: usize,
    /// The part of those two that is kept free for each rule. Default 4 MiB.
    pub rule_memory_reserve: usize,
    /// The cores that a tenant's own modules may use over time; `None` for no limit. Default 0.5.
    pub tenant_cores: Option<f64>,
    /// How much larger than its batch a transform's reply may be. Default 16 MiB.
    pub reply_bytes: usize,
    /// The length to which a transform may grow a line. Default 2 MiB.
    pub rewritten_line_bytes: usize,
    /// The folder of compiled code. The entries unused for longest go first. Default 1 GiB.
    pub cache_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            call: Duration::from_secs(1),
            guest_memory: 64 * MIB,
            module_bytes: 64 * MIB,
            compile_time: Duration::from_secs(60),
            compile_memory: 1024 * MIB,
            compilers: 2,
            tenant_memory: 512 * MIB,
            node_memory: 2048 * MIB,
            rule_memory_reserve: 4 * MIB,
            tenant_cores: Some(0.5),
            reply_bytes: 16 * MIB,
            rewritten_line_bytes: 2 * MIB,
            cache_bytes: 1024 * MIB,
        }
    }
}

/// Shows a size in the largest unit that keeps it exact.
pub(crate) struct Size(pub usize);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            bytes if bytes >= MIB && bytes % MIB == 0 => write!(f, "{} MiB", bytes / MIB),
            bytes if bytes >= KIB && bytes % KIB == 0 => write!(f, "{} KiB", bytes / KIB),
            bytes => write!(f, "{bytes} bytes"),
        }
    }
}
