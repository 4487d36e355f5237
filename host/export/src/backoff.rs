//! How long to wait between attempts.

use std::time::Duration;

/// Delays that double up to a limit. Each is cut by up to half at random, so that the nodes of a
/// cluster do not all return to a recovering server at once.
#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    has_jitter: bool,
    next: Duration,
}

/// From 0.2 s to 30 s.
impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_millis(200), Duration::from_secs(30))
    }
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self {
            first,
            longest,
            has_jitter: true,
            next: first,
        }
    }

    /// Without the random cut.
    #[must_use]
    pub const fn exact(self) -> Self {
        Self {
            has_jitter: false,
            ..self
        }
    }

    pub fn next_delay(&mut self) -> Duration {
        let delay = self.next.min(self.longest);
        self.next = delay.saturating_mul(2);
        if self.has_jitter {
            delay - delay.mul_f64(fastrand::f64() / 2.0)
        } else {
            delay
        }
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_a_cap_with_jitter() {
        fastrand::seed(1);
        let mut backoff = Backoff::default();
        let delays: Vec<_> = (0..200).map(|_| backoff.next_delay().as_millis()).collect();
        let ceilings = [200, 400, 800, 1600, 3200, 6400, 12_800, 25_600]
            .into_iter()
            .chain(std::iter::repeat(30_000));
        for (delay, ceiling) in delays.iter().zip(ceilings) {
            assert!(
                (ceiling / 2..=ceiling).contains(delay),
                "{delay} under {ceiling}"
            );
        }
        assert_ne!(delays[100], delays[101]);

        backoff.reset();
        assert!(backoff.next_delay() <= Duration::from_millis(200));
    }

    #[test]
    fn exact_delays_keep_their_bounds_after_a_reset() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5)).exact();
        for _ in 0..2 {
            let delays = [(); 5].map(|()| backoff.next_delay());
            assert_eq!(delays, [1, 2, 4, 5, 5].map(Duration::from_secs));
            backoff.reset();
        }
    }
}
