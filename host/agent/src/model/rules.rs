//! The model's rules, the feed that declares them, and the sandbox that runs them.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use pincer_sandbox::{CompilerCommand, Config, Limits, Module, Sandbox, compiler_main};
use pincer_spec::{LoadedRule, Manifest, Pods, Policy};
use pincer_spool::RuleId;
use pincer_testbed::{guests, node, tools};
use serde_json::json;

use crate::{Declaration, Feed, ModuleStore, Refusal, rule_id};

const CHILD_MARK: &str = "as-the-compiler";
const GUESTS: [&str; 3] = ["keep-all", "traps", "traps-on-bang"];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    #[default]
    Bucket,
    Stream,
    Metric,
}

#[derive(Clone, Debug, Default)]
pub struct Spec {
    pub kind: Kind,
    pub include: &'static str,
    pub module: Option<&'static str>,
    pub start: Option<SystemTime>,
    /// Counts the edits of its destination.
    pub place: usize,
}

/// Its number is its place among the model's rules.
pub struct Rule {
    pub spec: Spec,
    pub id: RuleId,
    /// When its first and its newest version of this run began.
    pub activated: [Instant; 2],
    /// It has been both a bucket's and a stream's, so it may repeat lines.
    pub has_changed_kind: bool,
}

impl Spec {
    pub fn since(&self) -> Option<SystemTime> {
        let lookback = Duration::from_secs(if self.kind == Kind::Metric { 10 } else { 0 });
        Some(self.start? - lookback)
    }

    /// Each rule has a sink of its own.
    pub fn load(&self, number: usize, url: &str) -> LoadedRule {
        let name = format!("rule-{number}");
        let mut rule = json!({ "name": name, "filter": { "include": self.include } });
        let destination = format!("{url}/{number}/{}", self.place);
        if let Some(module) = self.module {
            rule["modules"] = json!([{ "module": module }]);
        }
        if self.kind == Kind::Bucket {
            (rule["interval"], rule["format"]) = ("5s".into(), "message".into());
            rule["basicBucket"] = json!({ "destination": destination });
        } else if self.kind == Kind::Stream {
            rule["interval"] = "2s".into();
            rule["elasticsearch"] = json!({ "destination": destination, "index": "logs" });
        }
        let text = node::sink("shop", &name, json!([rule])).to_string();
        let mut manifest = Manifest::parse(name.as_ref(), text.as_bytes(), &Policy::default());
        let rule = manifest.rules.pop();
        rule.unwrap_or_else(|| panic!("{:?}", manifest.problems))
    }
}

#[derive(Default)]
pub struct Declared {
    /// With their start times.
    pub rules: Vec<(LoadedRule, Option<SystemTime>)>,
    pub is_read: bool,
    pub pods: Option<Arc<Pods>>,
}

pub struct DeclaredFeed(pub Arc<Mutex<Declared>>);

impl Feed for DeclaredFeed {
    fn rules(&mut self) -> Option<Declaration> {
        let mut declared = self.0.lock();
        (!std::mem::replace(&mut declared.is_read, true)).then(|| Declaration {
            rules: declared.rules.iter().map(|it| it.0.clone()).collect(),
            modules: MODULES.clone(),
            ..Declaration::default()
        })
    }

    fn pods(&mut self) -> Option<Arc<Pods>> {
        self.0.lock().pods.take()
    }

    fn start(&self, id: RuleId) -> Option<DateTime<Utc>> {
        let rules = &self.0.lock().rules;
        let (_, start) = rules.iter().find(|(it, _)| rule_id(&it.rule) == id)?;
        start.map(Into::into)
    }
}

/// Each guest's bytes, and its code, which is held so that it is loaded once.
struct Modules([(Vec<u8>, Module); 3]);

impl ModuleStore for Modules {
    fn fetch(&self, _: &str, name: &str, _: usize) -> Result<Vec<u8>, Refusal> {
        let index = GUESTS.iter().position(|guest| *guest == name);
        Ok(self.0[index.unwrap()].0.clone())
    }

    fn is_empty(&self) -> bool {
        false
    }
}

static MODULES: LazyLock<Arc<Modules>> = LazyLock::new(|| {
    Arc::new(Modules(GUESTS.map(|name| {
        let bytes = guests::component(&format!("filter/{name}"));
        let module = SANDBOX.load(&bytes).unwrap();
        (bytes, module)
    })))
});

pub static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| {
    let test = "model::rules::the_guests_compile_to_filters";
    let config = Config {
        // A CPU share is measured in real time.
        limits: Limits {
            tenant_cores: None,
            ..Limits::default()
        },
        cache_dir: Some(tools::cache_dir().join("code")),
        compiler: CompilerCommand {
            program: std::env::current_exe().unwrap(),
            args: ["--exact", test, CHILD_MARK].map(Into::into).into(),
        },
    };
    Sandbox::new(config).unwrap()
});

/// Started again with the mark, this test is the compiler process of the others.
#[test]
fn the_guests_compile_to_filters() {
    if std::env::args().any(|argument| argument == CHILD_MARK) {
        assert_eq!(compiler_main(), std::process::ExitCode::SUCCESS);
    } else {
        assert!(MODULES.0.iter().all(|(_, module)| module.is_filter()));
    }
}
