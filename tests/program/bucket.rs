//! A `basicBucket` server that fails on demand.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, Uri};
use parking_lot::Mutex;
use pincer_testbed::objects::sorted_numbers;
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Works,
    Unavailable,
    NeverAnswers,
    /// Stores the object and then answers 504, as a gateway that lost the reply would.
    LosesReplies,
    /// Answers 413 to a request that is larger.
    TakesUpTo(usize),
}

struct Store {
    mood: Mood,
    objects: BTreeMap<String, Vec<u8>>,
    requests: usize,
}

pub struct Bucket {
    _runtime: tokio::runtime::Runtime,
    url: String,
    store: Arc<Mutex<Store>>,
}

impl Bucket {
    pub fn start(mood: Mood) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let store = Arc::new(Mutex::new(Store {
            mood,
            objects: BTreeMap::new(),
            requests: 0,
        }));
        let routes = axum::Router::new()
            .fallback(upload)
            .layer(DefaultBodyLimit::disable())
            .with_state(store.clone());
        runtime.spawn(async { axum::serve(listener, routes).await });
        Self {
            _runtime: runtime,
            url,
            store,
        }
    }

    pub fn rule(&self, name: &str) -> Value {
        json!({ "name": name, "interval": "5s", "filter": {}, "basicBucket": { "destination": self.url } })
    }

    pub fn set(&self, mood: Mood) {
        self.store.lock().mood = mood;
    }

    pub fn requests(&self) -> usize {
        self.store.lock().requests
    }

    pub fn objects(&self) -> BTreeMap<String, Vec<u8>> {
        self.store.lock().objects.clone()
    }

    pub fn numbers(&self) -> Vec<u64> {
        sorted_numbers(&self.objects())
    }
}

async fn upload(State(store): State<Arc<Mutex<Store>>>, uri: Uri, form: Bytes) -> StatusCode {
    let mood = {
        let mut store = store.lock();
        store.requests += 1;
        store.mood
    };
    match mood {
        Mood::Unavailable => return StatusCode::SERVICE_UNAVAILABLE,
        Mood::NeverAnswers => std::future::pending().await,
        Mood::TakesUpTo(bytes) if form.len() > bytes => return StatusCode::PAYLOAD_TOO_LARGE,
        Mood::Works | Mood::LosesReplies | Mood::TakesUpTo(_) => {}
    }
    let start = form
        .windows(4)
        .position(|bytes| bytes == b"\r\n\r\n")
        .unwrap()
        + 4;
    let end = form
        .windows(4)
        .rposition(|bytes| bytes == b"\r\n--")
        .unwrap();
    let objects = &mut store.lock().objects;
    let is_taken = objects.contains_key(uri.path());
    objects
        .entry(uri.path().to_owned())
        .or_insert_with(|| form[start..end].to_vec());
    match (mood, is_taken) {
        (Mood::LosesReplies, _) => StatusCode::GATEWAY_TIMEOUT,
        (_, true) => StatusCode::CONFLICT,
        (_, false) => StatusCode::CREATED,
    }
}
