//! Kills the real agent again and again while pods write and destinations come and go, then checks
//! every line.

mod pods;
mod stream;
mod tally;
mod upgrade;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use pincer_testbed::guests;
use pincer_testbed::node::Node;
use pincer_testbed::program::Agent;
use pincer_testbed::s3::{ACCESS_KEY, BUCKET, S3Server, SECRET_KEY};
use pincer_testbed::tools::Tool;
use serde_json::json;

use crate::binary::Binary;
use pods::{Pod, TENANT, is_stderr, namespace};
use stream::{Health, Stream};
use tally::Tally;

const TICK: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 110)]
    pods: u64,
    #[arg(long, default_value_t = 10_000_000)]
    lines: u64,
    /// Times that the agent gets SIGKILL while lines are being written
    #[arg(long, default_value_t = 120)]
    kills: u32,
    /// Times that the S3 server is killed, and the stream is down
    #[arg(long, default_value_t = 5)]
    outages: u32,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Start on this older pincer, and kill the new one while it migrates the state
    #[arg(long, value_name = "BINARY")]
    from: Option<PathBuf>,
    #[command(flatten)]
    binary: Binary,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(
        args.pods > 0 && args.kills > 0,
        "--pods and --kills must be above 0"
    );
    let find = |path: &PathBuf| {
        (path.canonicalize()).with_context(|| format!("there is no {}", path.display()))
    };
    let old = args.from.as_ref().map(find).transpose()?;
    Tool::Versitygw.install()?;
    let binary = args.binary.get()?;
    let (node, mut s3, stream) = (Node::default(), S3Server::start(), Stream::start()?);
    let mut pods: Vec<_> = (0..args.pods)
        .map(|index| Pod::new(&node, index, args))
        .collect();
    // The rules exist before the first line, so that all lines are owed.
    add_rules(old.as_ref().unwrap_or(&binary), &node, &s3, &stream, args);

    let started = Instant::now();
    let mut backlog = 0;
    if let Some(old) = &old {
        // A start that is killed early would never finish compiling.
        add_rules(&binary, &Node::default(), &s3, &stream, args);
        s3.stop();
        upgrade::leave_backlog(old, &node, &stream, |third| {
            backlog = (args.lines * third).div_ceil(30);
            pods.iter_mut()
                .for_each(|pod| pod.write_up_to(backlog, args));
        });
        println!(
            "{}",
            upgrade::kill_while_migrating(&binary, &node, args.seed)?
        );
        s3.restart();
    }
    stream.index().health = Health::Flaky;
    let kills = AtomicU32::new(0);
    let (peak_bytes, rotations) = thread::scope(|scope| {
        let writer = scope.spawn(|| write(&mut pods, backlog, args, &kills));
        let peak_bytes = torment(&binary, &node, &mut s3, &stream, args, &kills);
        kills.store(u32::MAX, Relaxed);
        Ok::<_, anyhow::Error>((
            peak_bytes?,
            writer.join().map_err(|_| anyhow!("the writer failed"))?,
        ))
    })?;
    s3.restart();
    stream.index().health = Health::Up;
    let metrics = Agent::spawn(&binary, &node, &["--once"]).wait().ok();

    let (bucket, index) = (s3.bucket_dir(), stream.index());
    let of_tenant = |selects: fn(u64) -> bool| {
        Tally::new(args.lines, |number| {
            namespace(number, args) == TENANT && selects(number)
        })
    };
    let mut tallies = vec![
        (
            "bucket",
            of_tenant(|_| true).of_bucket(&bucket.join("all"))?,
        ),
        (
            "module",
            of_tenant(is_stderr).of_bucket(&bucket.join("module"))?,
        ),
        (
            "stream",
            of_tenant(|number| number / 10 % 10 == 7).of_index(&index),
        ),
    ];
    if old.is_none() {
        let merged =
            Tally::new(args.lines, |_| true).of_merged(&bucket.join("merged"), args.pods)?;
        tallies.push(("merged", merged));
    }
    println!(
        "{} lines from {} pods in {} s, with {rotations} rotations, {} kills and {} outages",
        args.lines,
        args.pods,
        started.elapsed().as_secs(),
        args.kills,
        args.outages
    );
    let row = |name: &str, of: fn(&Tally) -> u64, has_stream: bool| {
        let cell = |(rule, tally): &(&str, Tally)| match has_stream || *rule != "stream" {
            true => format!(" {:>8}", of(tally)),
            false => format!(" {:>8}", "-"),
        };
        println!("{name:<12}{}", String::from_iter(tallies.iter().map(cell)));
    };
    let rules = tallies.iter().map(|(rule, _)| format!(" {rule:>8}"));
    println!("{:<12}{}", "", String::from_iter(rules));
    row("objects", |tally| tally.objects, false);
    row("lost", |tally| tally.lost, true);
    row("repeated", |tally| tally.repeated, true);
    row("out of order", |tally| tally.out_of_order, false);
    row("mangled", |tally| tally.mangled, true);
    println!(
        "The stream got {} lines again under the same id",
        index.repeated
    );
    println!("Peak memory: {} MiB", peak_bytes >> 20);
    ensure!(
        tallies.iter().all(|(_, tally)| tally.faults() == 0),
        "the soak failed; the last run counted {:?} lost bytes",
        metrics.lost_bytes()
    );
    Ok(())
}

/// Writes the sinks, and runs the agent on them once.
fn add_rules(binary: &Path, node: &Node, s3: &S3Server, stream: &Stream, args: &Args) {
    let bucket = |rule: &str| json!({ "destination": s3.endpoint(), "bucketName": BUCKET, "accessKey": ACCESS_KEY, "secretKey": SECRET_KEY, "rootPath": format!("/{rule}") });
    let module = guests::install(node, "filter/keep-stderr");
    // The stream takes a tenth of the lines, as its receiver is slow beside the agent.
    node.sink(TENANT, "export", json!([
        { "name": "all", "interval": "5s", "filter": { "include": "line" }, "s3Bucket": bucket("all") },
        { "name": "module", "interval": "5s", "filter": {}, "modules": [module], "s3Bucket": bucket("module") },
        { "name": "stream", "interval": "2s", "filter": { "include": r"7\d$" }, "elasticsearch": { "destination": stream.url, "index": "logs" } },
    ]));
    if args.from.is_none() {
        let mut merged = bucket("merged");
        (merged["groupBy"], merged["compression"]) = ("rule".into(), "zstd".into());
        node.sink("admin", "export", json!([
            { "name": "merged", "interval": "5s", "filter": { "namespace": "*" }, "format": "json", "s3Bucket": merged },
        ]));
    }
    Agent::spawn(binary, node, &["--once"]).wait().ok();
}

/// Returns the most memory that any of the agents had.
fn torment(
    binary: &Path,
    node: &Node,
    s3: &mut S3Server,
    stream: &Stream,
    args: &Args,
    kills: &AtomicU32,
) -> Result<u64> {
    let mut rng = Rng::with_seed(args.seed);
    let mut peak_bytes = 0;
    let cycle = (args.kills / args.outages.max(1)).max(2);
    for kill in 0..args.kills {
        let agent = Agent::spawn(binary, node, &["--log-level=info"]);
        // Some die while they recover, most between commits, and some live to seal at the interval.
        let life = match rng.u8(..10) {
            0 => rng.u64(..200),
            1 => rng.u64(5500..7000),
            _ => rng.u64(700..2600),
        };
        thread::sleep(Duration::from_millis(life / 2));
        if kill / cycle < args.outages && kill % cycle == cycle / 3 {
            s3.stop();
            stream.index().health = Health::Down;
        } else if kill % cycle == (cycle / 3 + (cycle / 6).max(1)) % cycle {
            s3.restart();
            stream.index().health = Health::Flaky;
        }
        thread::sleep(Duration::from_millis(life / 2));
        peak_bytes = peak_bytes.max(
            agent
                .peak_bytes()
                .with_context(|| format!("the agent ended by itself:\n{}", agent.log()))?,
        );
        drop(agent);
        kills.store(kill + 1, Relaxed);
        if (kill + 1) % 10 == 0 {
            eprintln!("{} of {} kills", kill + 1, args.kills);
        }
    }
    Ok(peak_bytes)
}

/// Spreads the lines from `first` on evenly over the kills. Returns the number of rotations.
fn write(pods: &mut [Pod], first: u64, args: &Args, kills: &AtomicU32) -> u64 {
    let per_kill = (args.lines - first).div_ceil(args.kills.into());
    let mut written = first;
    while written < args.lines {
        let allowed = per_kill
            .saturating_mul(u64::from(kills.load(Relaxed)) + 1)
            .saturating_add(first)
            .min(args.lines);
        written = (written + per_kill.div_ceil(15)).min(allowed);
        pods.iter_mut()
            .for_each(|pod| pod.write_up_to(written, args));
        thread::sleep(TICK);
    }
    pods.iter().map(|pod| pod.rotations).sum()
}
