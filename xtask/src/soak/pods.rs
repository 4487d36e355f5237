//! Pods that write numbered lines, with partial records, restarts and rotations.

use fastrand::Rng;
use pincer_testbed::node::{Container, Node, now};

use super::Args;

pub const TENANT: &str = "soak";
const OTHERS: [&str; 3] = ["blue", "green", "red"];
pub const STREAMS: [&str; 2] = ["stdout", "stderr"];
/// Each pod's log rotates about this often in a run, so the oldest generations are deleted.
const ROTATIONS: u64 = 8;
const BYTES_PER_LINE: u64 = 80;

pub struct Pod {
    container: Container,
    rng: Rng,
    /// The pods take the numbers in turn.
    next: u64,
    live_bytes: u64,
    pub rotations: u64,
}

impl Pod {
    pub fn new(node: &Node, index: u64, args: &Args) -> Self {
        let container = node.pod(namespace(index, args), &format!("pod-{index}"));
        container.append("");
        Self {
            container,
            rng: Rng::with_seed(args.seed ^ (index + 1) << 32),
            next: index,
            live_bytes: 0,
            rotations: 0,
        }
    }

    pub fn write_up_to(&mut self, end: u64, args: &Args) {
        let (time, mut text) = (now(), String::new());
        let rotation_bytes = args.lines / args.pods * BYTES_PER_LINE / ROTATIONS;
        while self.next < end {
            let stream = STREAMS[usize::from(is_stderr(self.next))];
            let message = message(self.next);
            let mut rest = &*message;
            if self.rng.u8(..50) == 0 {
                let first;
                (first, rest) = rest.split_at(self.rng.usize(1..rest.len()));
                text += &format!("{time} {stream} P {first}\n");
                // Rotating here splits the line between two files.
                if self.live_bytes + text.len() as u64 > rotation_bytes {
                    self.container.append(std::mem::take(&mut text));
                    self.container.rotate();
                    (self.live_bytes, self.rotations) = (0, self.rotations + 1);
                }
            }
            text += &format!("{time} {stream} F {rest}\n");
            self.next += args.pods;
            if self.rng.u64(..=args.lines / args.pods * 4) == 0 {
                self.container.append(std::mem::take(&mut text));
                (self.container.run, self.live_bytes) = (self.container.run + 1, 0);
            }
        }
        self.live_bytes += text.len() as u64;
        self.container.append(text);
    }
}

/// Of the pod that writes this number. A tenth of the pods are outside the tenant, for the rule of
/// all namespaces to merge, unless the soak starts on a release that has no such rule.
pub fn namespace(number: u64, args: &Args) -> &'static str {
    let pod = number % args.pods;
    match pod % 10 == 9 && args.from.is_none() {
        true => OTHERS[pod as usize / 10 % OTHERS.len()],
        false => TENANT,
    }
}

pub fn message(number: u64) -> String {
    format!("request {:016x} wrote line {number}", hash(number))
}

/// The number of a [`message`], if it is whole.
pub fn number_in(text: &str) -> Option<u64> {
    let number = text.rsplit_once(' ')?.1.parse().ok()?;
    (text == message(number)).then_some(number)
}

/// True for one line in eight.
pub fn is_stderr(number: u64) -> bool {
    hash(number) >> 61 == 0
}

fn hash(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
