//! Leaves a backlog with an older release, and kills the new one while it takes that over.

use std::path::Path;
use std::time::Duration;
use std::{fmt, fs, thread};

use anyhow::{Result, ensure};
use fastrand::Rng;
use pincer_testbed::node::Node;
use pincer_testbed::program::Agent;
use pincer_testbed::state;

use super::stream::{Health, Stream};

const KILLS_BEFORE: u32 = 15;
const KILLS_AFTER: u32 = 10;
const MOST_TRIES: u32 = 100;

/// The bucket must be down. `write` is called with each third of the backlog's number, 1 to 3.
pub fn leave_backlog(old: &Path, node: &Node, stream: &Stream, mut write: impl FnMut(u64)) {
    // A start seals what was open. Failed attempts name objects, and leave notes of progress.
    for (third, health) in (1..).zip([Health::Down, Health::Overloaded, Health::Down]) {
        stream.index().health = health;
        let mut agent = Agent::start(old, node, &[""; 0]);
        write(third);
        agent.wait_for_metrics("the backlog to be read", |metrics| {
            metrics.sum("lobster_tailed_lines_total", &[]) > Some(0)
                && metrics.sum("pincer_rule_lag_bytes", &[]) == Some(0)
        });
        // Long enough for a commit, and too short for the rules' interval.
        thread::sleep(Duration::from_millis(1500));
    }
}

pub struct Migration {
    formats: [u32; 2],
    kills_before: u32,
    undone: u32,
}

/// All destinations must be down, so that a start can be undone by putting the folder back.
pub fn kill_while_migrating(new: &Path, node: &Node, seed: u64) -> Result<Migration> {
    let mut rng = Rng::with_seed(seed);
    let (folder, saved) = (node.path("state"), node.path("saved-state"));
    let old_format = state::format(node)?;
    let (mut kills_before, mut undone, mut most_changes) = (0, 0, 4);
    state::copy(&folder, &saved)?;
    while kills_before < KILLS_BEFORE && kills_before + undone < MOST_TRIES {
        let changes = rng.u32(1..=most_changes);
        state::kill_after_changes(new, node, changes)?;
        // What a timely kill leaves is kept, so that the final count answers for it.
        let (from, to) = if state::format(node)? == old_format {
            (kills_before, most_changes) = (kills_before + 1, most_changes * 2);
            (&folder, &saved)
        } else {
            (undone, most_changes) = (undone + 1, (changes - 1).max(1));
            (&saved, &folder)
        };
        fs::remove_dir_all(to)?;
        state::copy(from, to)?;
    }
    ensure!(kills_before > 0, "no kill came before the migration's end");

    // Past the switch to the new format, and into the clearing away of the old one.
    while state::format(node)? == old_format {
        ensure!(
            most_changes < 1 << 20,
            "both programs write format {old_format}"
        );
        state::kill_after_changes(new, node, most_changes)?;
        most_changes += most_changes.div_ceil(2);
    }
    for _ in 0..KILLS_AFTER {
        state::kill_after_changes(new, node, rng.u32(1..20))?;
    }
    let formats = [old_format, state::format(node)?];
    Ok(Migration {
        formats,
        kills_before,
        undone,
    })
}

impl fmt::Display for Migration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            formats: [old, new],
            kills_before,
            undone,
        } = self;
        write!(
            f,
            "From state format {old} to {new}, with {kills_before} kills before the switch and \
             {KILLS_AFTER} just after it; {undone} more came too late, and were undone"
        )
    }
}
