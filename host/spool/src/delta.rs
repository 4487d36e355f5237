//! The difference between two JSON texts of the same shape, so that a position that moves costs
//! the journal only its changed digits.

/// For each changed piece between commas: its index, how many of its bytes stay, and the rest.
pub(crate) type Delta = Vec<(usize, usize, String)>;

/// `None` if the shapes differ.
pub(crate) fn diff(old: &str, new: &str) -> Option<Delta> {
    let (mut delta, mut old_pieces) = (Delta::new(), old.split(','));
    for (index, new) in new.split(',').enumerate() {
        let old = old_pieces.next()?;
        if old != new {
            let same = old.bytes().zip(new.bytes()).take_while(|(a, b)| a == b);
            let kept = new.floor_char_boundary(same.count());
            delta.push((index, kept, new[kept..].to_owned()));
        }
    }
    old_pieces.next().is_none().then_some(delta)
}

/// `None` if the delta was made for another text.
pub(crate) fn apply(old: &str, delta: &Delta) -> Option<String> {
    let (mut new, mut changes) = (
        String::with_capacity(old.len() + 8),
        delta.iter().peekable(),
    );
    for (index, piece) in old.split(',').enumerate() {
        match changes.next_if(|change| change.0 == index) {
            Some((_, kept, rest)) => new.extend([piece.get(..*kept)?, rest]),
            None => new.push_str(piece),
        }
        new.push(',');
    }
    new.pop();
    changes.next().is_none().then_some(new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delta_holds_only_what_changed_and_gives_the_new_text() {
        let (old, new) = (
            r#"{"a":"é","end":1999,"b":2}"#,
            r#"{"a":"è","end":1998,"b":2}"#,
        );
        let delta = diff(old, new).unwrap();
        assert_eq!(delta, [(0, 6, "è\"".into()), (1, 9, "8".into())]);
        assert_eq!(apply(old, &delta).unwrap(), new);
        assert_eq!(diff(old, old).unwrap(), []);
        assert_eq!((diff("1,2", "1"), diff("1", "1,2")), (None, None));
        assert_eq!(apply("1", &delta), None);
    }
}
