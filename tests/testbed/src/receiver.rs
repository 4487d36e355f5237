//! HTTP servers on loopback whose answers the caller decides.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use serde_json::{Value, json};

pub struct Request {
    /// The request line as it came, then the headers in lower case.
    pub head: Vec<String>,
    pub body: Vec<u8>,
}

/// The status and the body. `None` closes the connection without a reply.
pub type Reply = Option<(u16, String)>;

/// Gives each connection a thread. The listener lasts as long as the process.
pub fn listen(handle: impl Fn(TcpStream) + Send + Sync + 'static) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (address, handle) = (listener.local_addr()?, Arc::new(handle));
    thread::spawn(move || {
        for connection in listener.incoming().flatten() {
            let handle = handle.clone();
            thread::spawn(move || handle(connection));
        }
    });
    Ok(address)
}

/// Gives the URL. `answer` sees only requests that arrived whole.
pub fn serve(answer: impl Fn(Request) -> Reply + Send + Sync + 'static) -> io::Result<String> {
    let address = listen(move |connection| {
        let mut reader = BufReader::new(&connection);
        while let Some((status, body)) = read_request(&mut reader).and_then(&answer) {
            let length = body.len();
            let reply = format!("HTTP/1.1 {status} \r\nContent-Length: {length}\r\n\r\n{body}");
            if (&connection).write_all(reply.as_bytes()).is_err() {
                return;
            }
        }
    })?;
    Ok(format!("http://{address}"))
}

fn read_request(reader: &mut BufReader<&TcpStream>) -> Option<Request> {
    let lines = reader.lines().map_while(Result::ok);
    let mut head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    for header in head.iter_mut().skip(1) {
        header.make_ascii_lowercase();
    }
    let length = |line: &String| line.strip_prefix("content-length:")?.trim().parse().ok();
    let mut body = vec![0; head.iter().find_map(length)?];
    reader.read_exact(&mut body).ok()?;
    Some(Request { head, body })
}

/// One `create` of Elasticsearch's bulk API.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Document {
    pub index: String,
    pub id: String,
    pub log: String,
}

impl Request {
    /// Answers as the bulk API does, with the status that `judge` gives each document.
    pub fn bulk(&self, judge: impl FnMut(Document) -> u16) -> Reply {
        let Some(documents) = self.documents() else {
            let error = json!({ "error": { "type": "parse_exception" } });
            return Some((400, error.to_string()));
        };
        let statuses: Vec<_> = documents.into_iter().map(judge).collect();
        let errors = statuses.iter().any(|&status| status >= 300);
        let item = |status| format!(r#"{{"create":{{"status":{status}}}}}"#);
        let items = statuses.iter().map(item).collect::<Vec<_>>().join(",");
        Some((200, format!(r#"{{"errors":{errors},"items":[{items}]}}"#)))
    }

    /// An action names its index, or else the path does.
    fn documents(&self) -> Option<Vec<Document>> {
        let path = self.head.first()?.split([' ', '?']).nth(1)?;
        let default_index = path.strip_suffix("/_bulk")?.strip_prefix('/');
        let lines: Vec<_> = str::from_utf8(&self.body).ok()?.lines().collect();
        let document = |pair: &[&str]| {
            let parse = |line| serde_json::from_str::<Value>(line).ok();
            let (action, source) = (parse(pair[0])?, parse(pair.get(1)?)?);
            let create = &action["create"];
            Some(Document {
                index: create["_index"].as_str().or(default_index)?.to_owned(),
                id: create["_id"].as_str()?.to_owned(),
                log: source["log"].as_str()?.to_owned(),
            })
        };
        lines.chunks(2).map(document).collect()
    }
}
