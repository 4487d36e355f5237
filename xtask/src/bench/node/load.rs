//! Pods that write in turn at a steady rate, one write for each line.

use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use pincer_testbed::node::{Container, Node};

use crate::bench::workload::{Speaker, pod_name};

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

pub struct Load {
    pods: Vec<(Container, Speaker)>,
    pub lines: u64,
}

impl Load {
    pub fn new(node: &Node, namespace: &str, pods: usize) -> Self {
        let pod = |index| {
            let container = node.pod(namespace, &format!("{namespace}-{}", pod_name(index)));
            container.append("");
            (container, Speaker::new(index))
        };
        Self {
            pods: (0..pods).map(pod).collect(),
            lines: 0,
        }
    }

    pub fn write(&mut self, lines_per_second: u32, seconds: u32) {
        self.write_to(self.pods.len(), lines_per_second, seconds);
    }

    /// Only the first so many pods write.
    pub fn write_to(&mut self, pods: usize, lines_per_second: u32, seconds: u32) {
        let (started, pause) = (Instant::now(), Duration::from_secs(1) / lines_per_second);
        for line in 1..=lines_per_second * seconds {
            self.write_line(self.lines as usize % pods);
            thread::sleep((pause * line).saturating_sub(started.elapsed()));
        }
    }

    /// One line from each pod, at once.
    pub fn write_burst(&mut self) {
        (0..self.pods.len()).for_each(|pod| self.write_line(pod));
    }

    fn write_line(&mut self, pod: usize) {
        let (container, speaker) = &mut self.pods[pod];
        container.say([stamped(&speaker.message(), self.lines)]);
        self.lines += 1;
    }

    /// The size of all logs.
    pub fn bytes(&self) -> u64 {
        let size = |(pod, _): &(Container, _)| pod.live().metadata().map_or(0, |file| file.len());
        self.pods.iter().map(size).sum()
    }
}

/// Ends the text with its number and the time, for [`read_stamp`].
pub fn stamped(text: &str, number: u64) -> String {
    format!("{text} {number} {}", EPOCH.elapsed().as_millis())
}

/// A line's number, and its age.
pub fn read_stamp(line: &str) -> Option<(u64, Duration)> {
    let mut words = line.rsplit(' ');
    let written = Duration::from_millis(words.next()?.parse().ok()?);
    let age = EPOCH.elapsed().checked_sub(written)?;
    Some((words.next()?.parse().ok()?, age))
}
