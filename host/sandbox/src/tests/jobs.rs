//! Real guests on the pool.

use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

type Reply = mpsc::Receiver<Result<Processed, Interrupted>>;

/// Guests that loop end only when they are cancelled.
fn without_deadline(tenant_cores: Option<f64>) -> Sandbox {
    sandbox_with(Limits {
        call: Duration::MAX,
        tenant_cores,
        ..Limits::default()
    })
}

/// Has a new rule process one line.
fn start(
    sandbox: &Sandbox,
    tenant: &str,
    spec: &ChainSpec,
    cancel: &Arc<AtomicBool>,
) -> (Account, Reply) {
    let account = sandbox.account(tenant, "rule");
    let mut chain = sandbox.chain(&account, spec).unwrap();
    let (cancel, (sender, reply)) = (Arc::clone(cancel), mpsc::channel());
    sandbox.spawn(&account, async move {
        let (source, batch) = (Source::default(), Batch::of(&["a"]));
        let mut suspects = Suspects::default();
        let outcome = chain.process(&source, batch.lines(), &mut suspects, &cancel);
        _ = sender.send(outcome.await);
    });
    (account, reply)
}

fn wait<T>(reply: &mpsc::Receiver<T>) -> T {
    reply.recv_timeout(PATIENCE).unwrap()
}

#[test]
fn spinning_jobs_block_neither_a_sibling_nor_a_neighbour_and_end_when_cancelled() {
    for cores in [None, Some(0.01)] {
        let (sandbox, cancel) = (without_deadline(cores), Arc::default());
        let [loops, sound] =
            ["filter/loops", "filter/keep-all"].map(|name| spec(&sandbox, &[name]));
        // More than the pool has threads.
        let spinners = [(); 6].map(|()| start(&sandbox, "tenant", &loops, &cancel));
        for (account, _) in &spinners {
            eventually(|| account.cpu_seconds() + account.throttled_seconds() > 0.02);
        }
        for tenant in ["tenant", "neighbour"] {
            let (_, reply) = start(&sandbox, tenant, &sound, &cancel);
            assert_eq!(wait(&reply).unwrap().kept.indexes, [0]);
        }
        cancel.store(true, Relaxed);
        for (account, reply) in &spinners {
            assert!(wait(reply).unwrap_err().fault().is_none());
            assert_eq!(account.memory_bytes(), 0);
        }
    }
}

#[test]
fn out_of_share_a_module_waits_and_a_pattern_runs_on_spare_time() {
    let (sandbox, cancel) = (without_deadline(Some(0.001)), Arc::default());
    let patterns = ChainSpec {
        include: Some("a".into()),
        ..ChainSpec::default()
    };
    let rules = [patterns, spec(&sandbox, &["filter/keep-all"])];
    let [pattern, module] = rules.map(|spec| Rule::new(&sandbox, &spec));
    let [pattern, module] = [pattern, module].map(|mut rule| {
        let (account, (sender, reply)) = (rule.account.clone(), mpsc::channel());
        account.spend_share(Duration::from_secs(60), Instant::now());
        let cancel: Arc<AtomicBool> = Arc::clone(&cancel);
        sandbox.spawn(&account, async move {
            let (source, batch) = (Source::default(), Batch::of(&["a"]));
            let outcome = (rule.chain).process(&source, batch.lines(), &mut rule.suspects, &cancel);
            _ = sender.send(outcome.await);
        });
        (account, reply)
    });
    assert_eq!(wait(&pattern.1).unwrap().kept.indexes, [0]);
    eventually(|| module.0.throttled_seconds() > 0.2);
    assert!(module.1.try_recv().is_err());
    eventually(|| !sandbox.is_contended(&sandbox.account("neighbour", "rule")));
    cancel.store(true, Relaxed);
    assert!(wait(&module.1).is_err());
}

#[test]
fn a_deadline_counts_the_calls_own_time_across_yields() {
    let call = Duration::from_millis(100);
    let sandbox = sandbox_with(Limits {
        call,
        ..unthrottled()
    });
    let loops = spec(&sandbox, &["filter/loops"]);
    for (account, reply) in [(); 6].map(|()| start(&sandbox, "tenant", &loops, &Arc::default())) {
        assert_eq!(wait(&reply).unwrap().hold, Hold::From(0));
        assert_eq!(traps(&account, "deadline"), 1);
        assert!(account.cpu_seconds() >= call.as_secs_f64());
    }
}

#[test]
fn a_stack_overflow_in_a_job_is_a_trap() {
    let mut rule = Rule::of(&["filter/recurses"]);
    rule.process(&["a"]);
    assert_eq!(rule.suspects.drain()[0].fault.kind(), "stack");
}

#[test]
fn the_stack_that_an_instance_keeps_is_charged_once() {
    let spec = ChainSpec {
        include: Some("a".into()),
        ..ChainSpec::default()
    };
    let mut rule = Rule::new(&SANDBOX, &spec);
    rule.run(&["a"]).unwrap();
    let without = rule.account.memory_bytes();
    for _ in 0..3 {
        rule.process(&["a"]);
        assert_eq!(rule.account.memory_bytes(), without + engine::STACK_CHARGE);
    }
}

#[test]
fn an_accounts_jobs_run_in_order_and_may_await_other_wakers() {
    let sandbox = sandbox_with(unthrottled());
    let [account, other] = ["a", "b"].map(|rule| sandbox.account("tenant", rule));
    let lock = Arc::new(tokio::sync::Mutex::new(()));
    let held = block_on(lock.lock());
    let (sender, order) = mpsc::channel();
    for number in 0..100 {
        let (lock, sender) = (Arc::clone(&lock), sender.clone());
        sandbox.spawn(&account, async move {
            if number % 10 == 0 {
                drop(lock.lock().await);
            }
            sender.send(number).unwrap();
        });
    }
    sandbox.spawn(&other, async move { sender.send(-1).unwrap() });
    assert_eq!(wait(&order), -1);
    drop(held);
    assert!((0..100).all(|number| wait(&order) == number));
}

#[test]
fn only_another_tenants_job_is_contention() {
    let (sandbox, cancel) = (without_deadline(None), Arc::default());
    let loops = spec(&sandbox, &["filter/loops"]);
    let [a, b] = ["a", "b"].map(|tenant| sandbox.account(tenant, "rule"));
    let contended = || [&a, &b].map(|account| sandbox.is_contended(account));
    assert_eq!(contended(), [false, false]);
    start(&sandbox, "a", &loops, &cancel);
    assert_eq!(contended(), [false, true]);
    start(&sandbox, "b", &loops, &cancel);
    assert_eq!(contended(), [true, true]);
    cancel.store(true, Relaxed);
    eventually(|| contended() == [false, false]);
}

#[test]
fn block_on_outlasts_a_tokio_tasks_budget() {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let lock = tokio::sync::Mutex::new(0);
    runtime.unwrap().block_on(async {
        (0..1000).for_each(|_| *block_on(lock.lock()) += 1);
    });
    assert_eq!(lock.into_inner(), 1000);
}

/// Runs a test again as the only one of a process. `None` within that process.
fn in_own_process(test: &str) -> Option<std::process::Output> {
    const MARK: &str = "in-its-own-process";
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    command.args([
        "--nocapture",
        "--exact",
        &format!("tests::jobs::{test}"),
        MARK,
    ]);
    let is_parent = std::env::args().all(|argument| argument != MARK);
    is_parent.then(|| command.output().unwrap())
}

#[test]
fn threads_do_not_grow_with_accounts_and_end_with_the_sandbox() {
    let name = "threads_do_not_grow_with_accounts_and_end_with_the_sandbox";
    if let Some(output) = in_own_process(name) {
        return assert_says(String::from_utf8_lossy(&output.stdout), "1 passed");
    }
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    let without = threads();
    let sandbox = without_deadline(Some(0.5));
    let (loops, before) = (spec(&sandbox, &["filter/loops"]), threads());
    let tenants = (0..200).map(|rule| (rule % 20).to_string());
    let jobs = tenants.map(|tenant| start(&sandbox, &tenant, &loops, &Arc::default()));
    let jobs: Vec<_> = jobs.collect();
    assert!((1..=4).contains(&(threads() - before)));

    // The jobs are dropped in the middle of their calls.
    drop(sandbox);
    eventually(|| threads() == without);
    assert!(jobs.iter().all(|(account, _)| account.memory_bytes() == 0));
}

#[test]
fn a_panic_in_a_job_ends_the_process() {
    if let Some(output) = in_own_process("a_panic_in_a_job_ends_the_process") {
        assert_says(String::from_utf8_lossy(&output.stderr), "a bug");
        let abort = rustix::process::Signal::ABORT.as_raw();
        return assert_eq!(output.status.signal(), Some(abort));
    }
    let no_core = rustix::process::Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    rustix::process::setrlimit(rustix::process::Resource::Core, no_core).unwrap();
    SANDBOX.spawn(&SANDBOX.account("tenant", "rule"), async {
        panic!("a bug")
    });
    std::thread::sleep(PATIENCE);
}
