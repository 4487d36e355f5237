//! Divides the agent's memory limit among everything that tenants and their logs can make grow.

use pincer_agent::{MODULE_BUILDERS, Settings};
use pincer_sandbox::{Limits, MOST_GUEST_THREADS};

const MIB: usize = 1 << 20;

/// The caps go no lower than for this limit, since the agent would be of little use.
const LEAST_LIMIT: usize = 256 * MIB;
/// The agent itself, with 110 pods and 500 rules.
const BASE_BYTES: usize = 45 * MIB;
/// With its part of a scrape.
const SERIES_BYTES: usize = 400;
/// In the spool's index, in its sender, and in a checkpoint that is being written.
const SEGMENT_BYTES: usize = 1400;

/// Lowers the default caps until they fit in `limit` together.
pub fn fit(limit: usize, settings: &mut Settings, sandbox: &mut Limits) {
    let limit = limit.max(LEAST_LIMIT);
    let per_mille = |part: usize| (usable(limit) - BASE_BYTES) / 1000 * part;
    let whole_mib = |part: usize| per_mille(part) / MIB * MIB;
    let lower = |cap: &mut usize, to: usize| *cap = to.min(*cap);

    // With 1 GiB, these two let a module carry a JavaScript or Python interpreter. With less,
    // they shrink fastest: a module in Rust needs little, and guests are the better use.
    lower(&mut sandbox.compile_memory, whole_mib(430) - 44 * MIB);
    lower(&mut sandbox.module_bytes, whole_mib(25) - 2 * MIB);
    lower(&mut sandbox.reply_bytes, whole_mib(5).max(2 * MIB));
    lower(&mut settings.buffer_bytes, whole_mib(80).max(16 * MIB));
    lower(&mut settings.node_series, per_mille(35) / SERIES_BYTES);
    settings.node_segments = (settings.node_segments).min((per_mille(50) / SEGMENT_BYTES) as u64);

    // A second compiler comes last, and guests get what remains.
    if total(settings, sandbox) > usable(limit) {
        sandbox.compilers = 1;
    }
    let excess = total(settings, sandbox).saturating_sub(usable(limit));
    sandbox.node_memory -= excess.next_multiple_of(MIB);
    lower(
        &mut sandbox.tenant_memory,
        sandbox.node_memory / MIB * 2 / 3 * MIB,
    );
    lower(
        &mut sandbox.guest_memory,
        sandbox.tenant_memory / MIB / 2 * MIB,
    );
}

/// Logs the caps in force, which flags may have raised since [`fit`].
pub fn report(limit: usize, settings: &Settings, sandbox: &Limits) {
    tracing::info!(
        "with {} MiB of memory, guests get {} MiB, a tenant's {} MiB and one instance {} MiB; a module may have {} MiB, and take {} MiB to compile",
        limit / MIB,
        sandbox.node_memory / MIB,
        sandbox.tenant_memory / MIB,
        sandbox.guest_memory / MIB,
        sandbox.module_bytes / MIB,
        sandbox.compile_memory / MIB,
    );
    let total = total(settings, sandbox);
    if total > usable(limit) {
        let mend = match limit < LEAST_LIMIT {
            true => "give it 256 MiB or more",
            false => {
                "raise its limit, or lower --max-node-memory, --max-compile-memory or --max-module"
            }
        };
        tracing::warn!(
            "the caps add up to {} MiB, so the agent may be killed for memory; {mend}",
            total / MIB
        );
    }
}

/// The rest is for the kernel's records and the allocator's slack.
fn usable(limit: usize) -> usize {
    limit - limit / 16
}

/// What the agent and its compilers take with every cap reached.
fn total(settings: &Settings, sandbox: &Limits) -> usize {
    [
        (1, BASE_BYTES),
        (1, settings.buffer_bytes),
        (settings.node_series, SERIES_BYTES),
        (settings.node_segments as usize, SEGMENT_BYTES),
        (1, sandbox.node_memory),
        // Each of these threads holds one reply before it is charged, or one module's file.
        (MOST_GUEST_THREADS, sandbox.reply_bytes),
        (MODULE_BUILDERS, sandbox.module_bytes),
        (sandbox.compilers, sandbox.compile_memory),
        // The machine code that each returns.
        (sandbox.compilers, sandbox.compile_memory / 4),
    ]
    .into_iter()
    .map(|(count, each)| count.saturating_mul(each))
    .fold(0, usize::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caps(limit: usize) -> (Settings, Limits) {
        let (mut settings, mut sandbox) = (Settings::default(), Limits::default());
        fit(limit, &mut settings, &mut sandbox);
        (settings, sandbox)
    }

    #[test]
    fn the_caps_fit_in_every_limit_and_leave_room_for_guests() {
        for limit in (256..8192).map(|mib| mib * MIB + mib) {
            let (settings, sandbox) = caps(limit);
            assert!(total(&settings, &sandbox) <= usable(limit), "{limit}");
            assert!(
                sandbox.node_memory >= limit / 7 || sandbox.node_memory == 2048 * MIB,
                "{limit}"
            );
            assert!(sandbox.guest_memory >= 12 * MIB, "{limit}");
        }
    }

    #[test]
    fn a_large_limit_keeps_the_defaults_and_a_tiny_one_the_least_caps() {
        let (settings, sandbox) = caps(usize::MAX);
        assert_eq!(sandbox, Limits::default());
        assert_eq!(
            total(&settings, &sandbox),
            total(&Settings::default(), &sandbox)
        );
        assert_eq!(caps(1).1, caps(LEAST_LIMIT).1);
    }

    /// The larger of the two examples' needs, as `docs/install.md` gives them.
    #[test]
    fn the_charts_limit_has_room_for_the_javascript_and_python_examples() {
        let values = include_str!("../../../../deploy/chart/values.yaml");
        let limit = values.split("limits: {memory: ").nth(1).unwrap();
        let (_, sandbox) = caps(crate::units::size(limit.split_once('}').unwrap().0).unwrap());
        assert!(sandbox.module_bytes >= 18 * MIB && sandbox.compile_memory >= 330 * MIB);
        assert!(sandbox.guest_memory >= 38 * MIB && sandbox.tenant_memory >= 2 * (38 + 15) * MIB);
    }
}
