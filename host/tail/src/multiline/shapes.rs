//! What single lines of stack traces look like.

/// A logger puts the level within this many bytes of a line's start.
const LEVEL_WITHIN: usize = 200;

pub(super) fn starts_with_any(line: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| line.starts_with(word.as_bytes()))
}

pub(super) fn is_indented(line: &[u8]) -> bool {
    matches!(line, [b' ' | b'\t', ..])
}

/// Whether the first level that the line names is a warning or worse.
pub(super) fn has_level(line: &[u8]) -> bool {
    const HIGH: &str = "error err fatal ftl critical crit severe warn warning wrn fail panic \
                        alert emerg emergency";
    const LOW: &str = "info inf information notice debug dbg dbug trace trce verbose vrb fine";
    if let [b'E' | b'W' | b'F', a, b, c, d, b' ', ..] = *line
        && [a, b, c, d].iter().all(u8::is_ascii_digit)
    {
        // klog
        return true;
    }
    let head = &line[..line.len().min(LEVEL_WITHIN)];
    let (mut at, mut is_first) = (0, true);
    while at < head.len() && !is_indented(line) {
        let rest = &head[at..];
        if rest[0] == 0x1b {
            // A colour code ends in a letter, which is no part of the next word.
            at += (rest.iter().position(u8::is_ascii_alphabetic)).map_or(rest.len(), |end| end + 1);
            continue;
        }
        let len = rest.iter().take_while(|b| b.is_ascii_alphabetic()).count();
        let (word, after) = rest.split_at(len);
        if len >= 3 {
            // In prose, `error` is only a word. As a level it is set off in some way.
            let is_set_off = is_first && !after.starts_with(b".")
                || word.iter().all(u8::is_ascii_uppercase)
                || matches!(head[..at], [.., b'[' | b'=' | b'"' | b'<' | b'|' | b'\t'])
                || matches!(after, [b':' | b']', ..]);
            let is_key = starts_with_any(after, &["\":", "="]);
            let is_in = |levels: &str| {
                (levels.split(' ')).any(|level| word.eq_ignore_ascii_case(level.as_bytes()))
            };
            if is_set_off && !is_key && (is_in(HIGH) || is_in(LOW)) {
                return is_in(HIGH);
            }
            is_first = false;
        }
        at += len.max(1);
    }
    false
}

/// `java.io.IOException: closed`, `TypeError [ERR_X]: bad` or `shop.NoStock`.
pub(super) fn names_exception(line: &[u8]) -> bool {
    let announcements = [
        "Exception in thread ",
        "Unhandled exception",
        "Unhandled Exception",
    ];
    if !line.first().is_some_and(u8::is_ascii_alphabetic) {
        return false;
    }
    let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"._$+`".contains(byte);
    let (name, rest) = line.split_at(line.iter().take_while(is_in_name).count());
    let has_suffix = || {
        let mut suffixes = ["Exception", "Error", "Throwable"].iter();
        suffixes.any(|suffix| name.ends_with(suffix.as_bytes()))
    };
    match rest {
        [] | [b'\r'] | [b':', ..] => {
            let class = memchr::memrchr(b'.', name).and_then(|dot| name.get(dot + 1));
            has_suffix() || class.is_some_and(u8::is_ascii_uppercase)
        }
        [b' ', b'(' | b'[', ..] => has_suffix(),
        _ => starts_with_any(line, &announcements),
    }
}

/// `[Error: ENOENT: no such file or directory] {`
pub(super) fn is_error_without_frames(line: &[u8]) -> bool {
    line.strip_prefix(b"[").is_some_and(names_exception) && line.trim_ascii_end().ends_with(b"] {")
}

/// `/app/server.js:12` or `node:internal/fs/utils:356`
pub(super) fn is_script_location(line: &[u8]) -> bool {
    if !starts_with_any(line, &["/", "file:", "node:", "[eval]", "[stdin]"]) {
        return false;
    }
    let line = line.trim_ascii_end();
    let digits = line.iter().rev().take_while(|b| b.is_ascii_digit()).count();
    digits > 0 && line[..line.len() - digits].ends_with(b":") && !line.contains(&b' ')
}

pub(super) fn starts_go(line: &[u8]) -> bool {
    let head = &line[..line.len().min(64)];
    starts_with_any(line, &["panic: ", "fatal error: ", "SIGQUIT: "])
        || is_goroutine_header(line)
        || memchr::memchr_iter(b'h', head).any(|at| head[at..].starts_with(b"http: panic serving"))
}

pub(super) fn continues_go(text: &[u8]) -> bool {
    let words = [
        "[signal ",
        "created by ",
        "runtime stack:",
        "exit status ",
        "PC=",
        "...",
    ];
    text.is_empty() || starts_with_any(text, &words) || is_goroutine_header(text) || is_call(text)
}

/// `goroutine 1 [running]:`
fn is_goroutine_header(line: &[u8]) -> bool {
    line.starts_with(b"goroutine ") && line.trim_ascii_end().ends_with(b"]:")
}

/// `main.(*Server).run(0xc000010000, {0x0, 0x0})`
fn is_call(text: &[u8]) -> bool {
    text.ends_with(b")")
        && memchr::memchr2(b'(', b' ', text).is_some_and(|at| at > 0 && text[at] == b'(')
}
