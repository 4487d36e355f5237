//! The limits that every command which runs rules has, so that a dry run judges as the agent does.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use pincer_sandbox::{CompilerCommand, Config, Limits, Sandbox};
use pincer_spec::Policy;

use crate::units::{duration, size};

pub const COMPILER_COMMAND: &str = "internal-compiler";

#[derive(clap::Args)]
#[command(next_help_heading = "Limits on rules")]
pub struct RuleLimits {
    /// One manifest file
    #[arg(long, env = "PINCER_MAX_MANIFEST", value_name = "SIZE", default_value = "4MiB", value_parser = size)]
    max_manifest: usize,
    /// Rules in a sink
    #[arg(
        long,
        env = "PINCER_MAX_SINK_RULES",
        value_name = "N",
        default_value_t = 50
    )]
    max_sink_rules: usize,
    /// Modules in a rule
    #[arg(
        long,
        env = "PINCER_MAX_RULE_MODULES",
        value_name = "N",
        default_value_t = 8
    )]
    max_rule_modules: usize,
    /// One module's file [default: 64MiB, or less in an agent with little memory]
    #[arg(long, env = "PINCER_MAX_MODULE", value_name = "SIZE", value_parser = size)]
    max_module: Option<usize>,
    /// One instance's memory [default: 64MiB, or less in an agent with little memory]
    #[arg(long, env = "PINCER_MAX_GUEST_MEMORY", value_name = "SIZE", value_parser = size)]
    max_guest_memory: Option<usize>,
    /// CPU time of one call into a guest
    #[arg(long, env = "PINCER_MAX_CALL", value_name = "TIME", default_value = "1s", value_parser = duration)]
    max_call: Duration,
    /// CPU time to compile one module
    #[arg(long, env = "PINCER_MAX_COMPILE", value_name = "TIME", default_value = "60s", value_parser = duration)]
    max_compile: Duration,
    /// Memory to compile one module [default: 1GiB, or less in an agent with little memory]
    #[arg(long, env = "PINCER_MAX_COMPILE_MEMORY", value_name = "SIZE", value_parser = size)]
    max_compile_memory: Option<usize>,
    /// Where compiled code is kept [default: pincer/code in the user's cache folder]
    #[arg(long, env = "PINCER_CACHE_DIR", value_name = "DIR")]
    cache_dir: Option<PathBuf>,
}

impl RuleLimits {
    pub fn policy(&self) -> Policy {
        Policy {
            is_admin: true,
            max_manifest_bytes: self.max_manifest,
            max_rules_per_sink: self.max_sink_rules,
            max_modules_per_rule: self.max_rule_modules,
        }
    }

    /// With no CPU share, as for a command that ends by itself.
    pub fn sandbox_limits(&self) -> Limits {
        self.sandbox_limits_for_lines(0)
    }

    /// With room for a transform to double a line of `max_line` bytes.
    pub fn sandbox_limits_for_lines(&self, max_line: usize) -> Limits {
        self.sandbox_limits_over(Limits::default(), max_line)
    }

    /// The same, with `defaults` for the flags that are not given.
    pub fn sandbox_limits_over(&self, defaults: Limits, max_line: usize) -> Limits {
        Limits {
            call: self.max_call,
            guest_memory: self.max_guest_memory.unwrap_or(defaults.guest_memory),
            module_bytes: self.max_module.unwrap_or(defaults.module_bytes),
            compile_time: self.max_compile,
            compile_memory: self.max_compile_memory.unwrap_or(defaults.compile_memory),
            rewritten_line_bytes: defaults
                .rewritten_line_bytes
                .max(max_line.saturating_mul(2)),
            tenant_cores: None,
            ..defaults
        }
    }

    /// Bounded by these flags alone.
    pub fn plain_sandbox(&self) -> anyhow::Result<Sandbox> {
        self.sandbox(self.sandbox_limits(), None)
    }

    /// `spare_cache` serves a user who has no cache folder.
    pub fn sandbox(&self, limits: Limits, spare_cache: Option<PathBuf>) -> anyhow::Result<Sandbox> {
        let user_cache = || {
            user_folder("XDG_CACHE_HOME", ".cache")
                .map(|folder| folder.join("code"))
                .filter(|folder| std::fs::create_dir_all(folder).is_ok())
        };
        let cache_dir = self.cache_dir.clone().or_else(user_cache).or(spare_cache);
        // This link still leads to the running build after an upgrade has replaced the file.
        let running = PathBuf::from("/proc/self/exe");
        let program = if running.exists() {
            running
        } else {
            std::env::current_exe().context("cannot find Pincer's own executable")?
        };
        Ok(Sandbox::new(Config {
            limits,
            cache_dir,
            compiler: CompilerCommand {
                program,
                args: vec![COMPILER_COMMAND.into()],
            },
        })?)
    }
}

/// `None` for root, whose state belongs under `/var/lib`.
pub fn user_state_folder() -> Option<PathBuf> {
    user_folder("XDG_STATE_HOME", ".local/state").filter(|_| !rustix::process::geteuid().is_root())
}

/// Pincer's folder under an XDG base directory.
fn user_folder(variable: &str, under_home: &str) -> Option<PathBuf> {
    let absolute = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    Some(
        absolute(variable)
            .or_else(|| Some(absolute("HOME")?.join(under_home)))?
            .join("pincer"),
    )
}
