//! Names in which `*` stands for any text.

pub(crate) fn matches_any(patterns: &[String], text: &str) -> bool {
    patterns.iter().any(|pattern| matches(pattern, text))
}

fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, pattern)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, end) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let rest = (text.strip_prefix(start)).and_then(|rest| rest.strip_suffix(end));
    let skip_past = |rest: &'_ str, piece| Some(rest.find(piece)? + str::len(piece));
    rest.and_then(|rest| {
        (middle.split('*')).try_fold(rest, |rest, piece| Some(&rest[skip_past(rest, piece)?..]))
    })
    .is_some()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_text_and_the_rest_for_itself() {
        for (pattern, text, expected) in [
            ("ci", "ci", true),
            ("ci", "ci-1", false),
            ("*", "", true),
            ("ci-*", "ci-", true),
            ("ci-*", "my-ci-1", false),
            ("*-system", "kube-system", true),
            ("a*a", "a", false),
            ("a*b*c*d", "a-c-b-d", false),
            ("a*b**c*d", "a-b-c-d", true),
        ] {
            assert_eq!(matches(pattern, text), expected, "{pattern} on {text}");
        }
    }
}
