//! A queue in which keys, such as namespaces, take turns.

use std::collections::VecDeque;

/// No key's list is empty.
pub struct FairQueue<K, V>(VecDeque<(K, VecDeque<V>)>);

impl<K, V> Default for FairQueue<K, V> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<K: PartialEq, V> FairQueue<K, V> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.0.iter().flat_map(|(_, values)| values)
    }

    pub fn push(&mut self, key: K, value: V) {
        match self.0.iter_mut().find(|(other, _)| *other == key) {
            Some((_, values)) => values.push_back(value),
            None => self.0.push_back((key, [value].into())),
        }
    }

    /// The oldest value of the key whose turn it is.
    pub fn pop(&mut self) -> Option<V> {
        self.pop_among(|_| true)
    }

    /// As [`Self::pop`]. Keys that may not go now keep their places.
    pub fn pop_among(&mut self, may_go: impl Fn(&K) -> bool) -> Option<V> {
        let index = self.keys().position(may_go)?;
        let (key, mut values) = self.0.remove(index)?;
        let value = values.pop_front();
        if !values.is_empty() {
            self.0.push_back((key, values));
        }
        value
    }

    /// The oldest value of this key, out of turn.
    pub fn pop_of(&mut self, key: &K) -> Option<V> {
        let index = self.0.iter().position(|(other, _)| other == key)?;
        let value = self.0[index].1.pop_front();
        if self.0[index].1.is_empty() {
            self.0.remove(index);
        }
        value
    }
}
