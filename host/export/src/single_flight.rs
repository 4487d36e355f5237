//! A lock for work that several requests need and one should do, such as getting a token.

use std::ops::{Deref, DerefMut};
use std::time::Instant;

use tokio::sync::{Mutex, MutexGuard};

use crate::DeliveryError;

/// Those who waited for an attempt share its failure. Otherwise each would sit through a timeout of
/// its own, one after another.
#[derive(Default)]
pub(crate) struct SingleFlight<T>(Mutex<State<T>>);

#[derive(Default)]
struct State<T> {
    value: T,
    failure: Option<(DeliveryError, Instant)>,
}

pub(crate) struct Attempt<'a, T>(MutexGuard<'a, State<T>>);

impl<T> SingleFlight<T> {
    pub async fn lock(&self) -> Result<Attempt<'_, T>, DeliveryError> {
        let asked = Instant::now();
        let state = self.0.lock().await;
        match &state.failure {
            Some((error, failed)) if *failed > asked => Err(error.clone()),
            _ => Ok(Attempt(state)),
        }
    }
}

impl<T> Attempt<'_, T> {
    /// Passes a failure on to those who are waiting.
    pub fn share<R>(&mut self, result: Result<R, DeliveryError>) -> Result<R, DeliveryError> {
        result.inspect_err(|error| self.0.failure = Some((error.clone(), Instant::now())))
    }
}

impl<T> Deref for Attempt<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T> DerefMut for Attempt<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.value
    }
}
