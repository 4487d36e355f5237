//! A server with Loki's push API, which keeps its tenants apart and can refuse one.

use std::collections::BTreeMap;
use std::sync::Arc;

use flate2::read::GzDecoder;
use parking_lot::Mutex;
use pincer_testbed::objects::numbers_in;
use pincer_testbed::receiver::serve;
use serde_json::Value;

#[derive(Default)]
struct State {
    heads: Vec<String>,
    streams: BTreeMap<String, Vec<Value>>,
    refused: Option<String>,
}

pub struct Store {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Store {
    pub fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let url = serve(move |request| {
            let mut headers = request.head.iter();
            let tenant = headers.find_map(|line| line.strip_prefix("x-scope-orgid: "))?;
            let mut state = shared.lock();
            state.heads.push(request.head.join("\n"));
            if state.refused.as_deref() == Some(tenant) {
                return Some((429, "over the tenant's rate".into()));
            }
            let push: Value = serde_json::from_reader(GzDecoder::new(&*request.body)).ok()?;
            let streams = state.streams.entry(tenant.to_owned()).or_default();
            streams.extend(push["streams"].as_array()?.iter().cloned());
            Some((204, String::new()))
        });
        Self {
            url: url.unwrap(),
            state,
        }
    }

    pub fn refuse(&self, tenant: Option<&str>) {
        self.state.lock().refused = tenant.map(str::to_owned);
    }

    /// Each request's first line and headers.
    pub fn heads(&self) -> Vec<String> {
        self.state.lock().heads.clone()
    }

    pub fn tenants(&self) -> Vec<String> {
        self.state.lock().streams.keys().cloned().collect()
    }

    /// Each line's labels, text and metadata.
    pub fn entries(&self, tenant: &str) -> Vec<(Value, String, Value)> {
        let streams = self.state.lock().streams.get(tenant).cloned();
        let mut entries = Vec::new();
        for stream in streams.unwrap_or_default() {
            for entry in stream["values"].as_array().unwrap() {
                let text = entry[1].as_str().unwrap().to_owned();
                entries.push((stream["stream"].clone(), text, entry[2].clone()));
            }
        }
        entries
    }

    /// Sorted, and each once, as a stream may repeat lines.
    pub fn numbers(&self, tenant: &str) -> Vec<u64> {
        let entries = self.entries(tenant).into_iter();
        let mut numbers: Vec<_> = entries
            .flat_map(|(_, text, _)| numbers_in(text.as_bytes()))
            .collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }
}
