//! Every rule's destination, on loopback: a `basicBucket`, and Elasticsearch's bulk API.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;
use pincer_testbed::receiver::{Reply, Request, serve};

/// With [`Mood::Small`], a bucket takes no object over this size.
pub const OBJECT_BYTES: usize = 1100;
/// And a stream no request over this, which any single line fits in.
const REQUEST_BYTES: usize = 6000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Mood {
    #[default]
    Well,
    Down,
    /// It stores what it gets, and closes the connection.
    LosesReplies,
    /// A stream answers 429 for every third line.
    Defers,
    /// It answers 413.
    Small,
}

/// One object, or the lines of one request.
#[derive(Debug)]
pub struct Arrival {
    pub rule: usize,
    pub place: usize,
    /// `None` for a stream.
    pub key: Option<String>,
    /// Each with whether it was stored.
    pub lines: Vec<(String, bool)>,
    pub is_confirmed: bool,
}

#[derive(Default)]
pub struct Receiver {
    /// By rule.
    pub moods: BTreeMap<usize, Mood>,
    pub arrivals: Vec<Arrival>,
    /// Objects by path, and lines by id.
    stored: BTreeMap<String, String>,
    /// Names that were given to different data.
    pub clashes: Vec<String>,
}

/// One server has them all, as a listener lasts as long as the process.
static RECEIVERS: Mutex<Vec<Weak<Mutex<Receiver>>>> = Mutex::new(Vec::new());
static URL: LazyLock<String> = LazyLock::new(|| serve(route).unwrap());

fn route(request: Request) -> Reply {
    let path = request.head[0].split([' ', '?']).nth(1)?;
    let mut numbers = path.split('/').skip(1).map(|part| part.parse().ok());
    let [receiver, rule, place] = [numbers.next()??, numbers.next()??, numbers.next()??];
    let receiver = RECEIVERS.lock().get::<usize>(receiver)?.upgrade()?;
    receiver.lock().answer(&request, path, rule, place)
}

impl Receiver {
    /// With its URL, to which a rule adds its number and its place.
    pub fn start() -> (Arc<Mutex<Self>>, String) {
        let (receiver, mut all) = (Arc::default(), RECEIVERS.lock());
        all.push(Arc::downgrade(&receiver));
        (receiver, format!("{}/{}", *URL, all.len() - 1))
    }

    fn answer(&mut self, request: &Request, path: &str, rule: usize, place: usize) -> Reply {
        let mood = self.moods.get(&rule).copied().unwrap_or_default();
        let (mut lines, is_stream) = (Vec::new(), path.ends_with("/_bulk"));
        let reply = if mood == Mood::Down {
            return Some((503, String::new()));
        } else if is_stream {
            if mood == Mood::Small && request.body.len() > REQUEST_BYTES {
                return Some((413, String::new()));
            }
            request.bulk(|document| {
                let is_stored = mood != Mood::Defers || lines.len() % 3 != 1;
                lines.push((document.log.clone(), is_stored));
                match is_stored {
                    false => 429,
                    true if self.store(format!("{path} {}", document.id), &document.log) => 201,
                    true => 409,
                }
            })
        } else {
            let form = str::from_utf8(&request.body).ok()?;
            let (text, _) = form.split_once("\r\n\r\n")?.1.rsplit_once("\r\n--")?;
            // No sender could know that an object which is refused now was stored before.
            if mood == Mood::Small && text.len() > OBJECT_BYTES && !self.stored.contains_key(path) {
                return Some((413, String::new()));
            }
            lines.extend(text.lines().map(|line| (line.to_owned(), true)));
            self.store(path.to_owned(), text);
            Some((200, String::new()))
        };
        self.arrivals.push(Arrival {
            rule,
            place,
            key: (!is_stream).then(|| path.to_owned()),
            lines,
            is_confirmed: mood != Mood::LosesReplies,
        });
        reply.filter(|_| mood != Mood::LosesReplies)
    }

    /// True if the name is new.
    fn store(&mut self, name: String, text: &str) -> bool {
        let before = self.stored.insert(name.clone(), text.to_owned());
        if let Some(before) = before.as_ref().filter(|before| *before != text) {
            self.clashes.push(format!("{name}: {before:?}, {text:?}"));
        }
        before.is_none()
    }
}
