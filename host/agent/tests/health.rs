//! `/healthz`, with a disk that stops answering.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use pincer_agent::{Agent, FileFeed, Settings, StartError};
use pincer_sandbox::{CompilerCommand, Config, Limits, Sandbox};
use pincer_spool::{Faults, Step};
use pincer_testbed::node::Node;
use pincer_testbed::program::{eventually, http_get};
use serde_json::json;

#[test]
fn a_stalled_worker_or_commit_fails_the_probe_until_it_moves_again() {
    for (stuck_step, thread) in [
        (Step::Append, "a worker"),
        (Step::SyncJournal, "the commit"),
    ] {
        let (node, disk) = (Node::default(), Arc::new(RwLock::new(())));
        let rule = json!({ "name": "all", "interval": "5s", "filter": {}, "localDirectory": { "path": node.path("out") } });
        node.sink("shop", "export", json!([rule]));
        let gate = disk.clone();
        let settings = Settings {
            state_dir: node.path("state"),
            pod_logs: node.path("pods"),
            kubelet_pods: node.path("kubelet"),
            listen: Some(([127, 0, 0, 1], 0).into()),
            stall_timeout: Duration::from_millis(200),
            faults: Faults::new(move |step| {
                drop((step == stuck_step).then(|| gate.read()));
                Ok(())
            }),
            ..Settings::default()
        };
        let feed = FileFeed::new(vec![node.path("sinks")], None, settings.policy.clone()).unwrap();
        let config = Config {
            limits: Limits::default(),
            cache_dir: None,
            compiler: CompilerCommand {
                program: "false".into(),
                args: Vec::new(),
            },
        };
        let sandbox = || Ok::<_, StartError>(Sandbox::new(config).unwrap());
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let agent = runtime
            .block_on(Agent::start(settings, Box::new(feed), sandbox))
            .unwrap();
        let address = agent.address().unwrap().to_string();
        let answers = |status: u16, text: &str| {
            let probe = || {
                http_get(&address, "/healthz")
                    .filter(|reply| reply.0 == status && reply.1.contains(text))
            };
            eventually(probe).is_some()
        };
        assert!(answers(200, "ok"));

        let stall = disk.write();
        node.pod("shop", "web-1").count(0..10);
        assert!(answers(503, thread), "{thread}");
        drop(stall);
        assert!(answers(200, "ok"));
    }
}
