//! Groups, alternatives, repeats and flags. Open groups are on the heap, so nesting takes no stack.

use std::collections::BTreeMap;
use std::mem;

use super::cursor::Cursor;
use super::escape::SetReader;
use super::piece::{Piece, Shape};
use super::{
    Budget, CharSet, Edge, Look, MAX_CHAR, MAX_LENGTH, MAX_REPEAT, Node, PatternError, Problem,
    Tree,
};

/// Parses a pattern as Go's `regexp.Compile` does.
pub fn parse(pattern: &str) -> Result<Tree, PatternError> {
    let whole = |problem| PatternError::new(pattern, 0, pattern.len(), problem);
    if pattern.len() > MAX_LENGTH {
        return Err(whole(Problem::TooLong));
    }
    let mut parser = Parser {
        cursor: Cursor::new(pattern),
        budget: Budget::new(),
        flags: Flags::default(),
        body: Body::default(),
        open: Vec::new(),
        set_indexes: BTreeMap::new(),
    };
    parser.run()?;

    let mut root = parser.body.finish(&mut parser.budget).map_err(whole)?.node;
    root.trim(Edge::Start);
    root.trim(Edge::End);
    let mut sets = vec![CharSet::new(Vec::new()); parser.set_indexes.len()];
    for (set, index) in parser.set_indexes {
        sets[index] = set;
    }
    Ok(Tree { root, sets })
}

#[derive(Clone, Copy, Default)]
struct Flags {
    ignore_case: bool,
    multi_line: bool,
    dot_matches_lf: bool,
}

/// What has been read of a group, or of the whole pattern.
#[derive(Default)]
struct Body {
    /// The alternatives before the last `|`.
    alternatives: Vec<Piece>,
    /// What follows it.
    sequence: Vec<Piece>,
}

impl Body {
    fn end_alternative(&mut self, budget: &mut Budget) -> Result<(), Problem> {
        let alternative = Piece::concat(mem::take(&mut self.sequence), budget)?;
        self.alternatives.push(alternative);
        Ok(())
    }

    fn finish(mut self, budget: &mut Budget) -> Result<Piece, Problem> {
        self.end_alternative(budget)?;
        Piece::alternate(self.alternatives, budget)
    }
}

/// An open group, and what to go back to when it closes.
struct Group {
    start: usize,
    captures: bool,
    outer_flags: Flags,
    outer_body: Body,
}

struct Parser<'p> {
    cursor: Cursor<'p>,
    budget: Budget,
    flags: Flags,
    body: Body,
    open: Vec<Group>,
    set_indexes: BTreeMap<CharSet, usize>,
}

impl<'p> Parser<'p> {
    fn run(&mut self) -> Result<(), PatternError> {
        // Where the previous token started, if it was a repeat.
        let mut previous_repeat = None;
        while self.cursor.peek().is_some() {
            let start = self.cursor.offset();
            if let Some((min, max)) = self.repeat_operator() {
                self.repeat(start, min, max, previous_repeat)?;
                previous_repeat = Some(start);
            } else {
                self.token(start)?;
                previous_repeat = None;
            }
        }
        match self.open.last() {
            Some(group) => Err(self.cursor.error(group.start, Problem::UnclosedGroup)),
            None => Ok(()),
        }
    }

    /// Anything but a repeat.
    fn token(&mut self, start: usize) -> Result<(), PatternError> {
        if self.cursor.eat("(") {
            let opened = self.open_group(start);
            opened.map_err(|problem| self.cursor.error(start, problem))?;
        } else if self.cursor.eat(")") {
            self.close_group(start)?;
        } else if self.cursor.eat("|") {
            let ended = self.body.end_alternative(&mut self.budget);
            ended.map_err(|problem| self.cursor.error(0, problem))?;
        } else if self.cursor.eat(".") {
            self.push_set(CharSet::new(if self.flags.dot_matches_lf {
                vec![(0, MAX_CHAR)]
            } else {
                vec![(0, 0x09), (0x0b, MAX_CHAR)]
            }));
        } else if self.cursor.eat(r"\Q") {
            let quoted = self.cursor.take_until(r"\E");
            for c in quoted.unwrap_or_else(|| self.cursor.take_rest()).chars() {
                let set = self.set_reader().literal(c.into())?;
                self.push_set(set);
            }
        } else if self.cursor.eat("$") {
            let piece = Piece::leaf(self.line_end(), Shape::Other);
            self.body.sequence.push(piece);
        } else if let Some(look) = self.look() {
            let piece = Piece::leaf(Node::Look(look), Shape::Other);
            self.body.sequence.push(piece);
        } else {
            let set = self.set_reader().read()?;
            self.push_set(set);
        }
        Ok(())
    }

    fn set_reader(&mut self) -> SetReader<'_, 'p> {
        SetReader {
            cursor: &mut self.cursor,
            budget: &mut self.budget,
            ignore_case: self.flags.ignore_case,
        }
    }

    fn push_set(&mut self, set: CharSet) {
        let is_letter = match *set.ranges() {
            [(first, last)] if first == last => true,
            [(first, _), ..] if self.flags.ignore_case => {
                let members = set.ranges().iter().map(|(first, last)| last - first + 1);
                let cases = CharSet::new(vec![(first, first)]).other_cases().count();
                members.sum::<u32>() as usize == cases + 1
            }
            _ => false,
        };
        let shape = if is_letter {
            Shape::Letter
        } else {
            Shape::Class
        };
        let next_index = self.set_indexes.len();
        let index = *self.set_indexes.entry(set).or_insert(next_index);
        self.body
            .sequence
            .push(Piece::leaf(Node::Set(index), shape));
    }

    /// Unlike in Go, `$` also matches before the CR of a line that ends in CRLF.
    fn line_end(&mut self) -> Node {
        let (set, next_index) = (CharSet::new(vec![(0x0d, 0x0d)]), self.set_indexes.len());
        let index = *self.set_indexes.entry(set).or_insert(next_index);
        let carriage_return = Node::Repeat {
            node: Box::new(Node::Set(index)),
            min: 0,
            max: Some(1),
        };
        let end = match self.flags.multi_line {
            true => Look::EndLF,
            false => Look::End,
        };
        Node::Concat(vec![carriage_return, Node::Look(end)])
    }

    fn look(&mut self) -> Option<Look> {
        let start = match self.flags.multi_line {
            true => Look::StartLF,
            false => Look::Start,
        };
        let looks = [
            ("^", start),
            (r"\A", Look::Start),
            (r"\z", Look::End),
            (r"\b", Look::WordAscii),
            (r"\B", Look::WordAsciiNegate),
        ];
        let found = looks.into_iter().find(|(text, _)| self.cursor.eat(text));
        found.map(|(_, look)| look)
    }

    /// The least and greatest count. A `{` that starts no well-formed count is a literal.
    fn repeat_operator(&mut self) -> Option<(u32, Option<u32>)> {
        let text = self.cursor.rest();
        let (bounds, rest) = match text.as_bytes().first()? {
            b'*' => ((0, None), &text[1..]),
            b'+' => ((1, None), &text[1..]),
            b'?' => ((0, Some(1)), &text[1..]),
            b'{' => {
                let (min, rest) = count(&text[1..])?;
                let (max, rest) = match rest.strip_prefix(',') {
                    None => (Some(min), rest),
                    Some(rest) if rest.starts_with('}') => (None, rest),
                    Some(rest) => count(rest).map(|(max, rest)| (Some(max), rest))?,
                };
                ((min, max), rest.strip_prefix('}')?)
            }
            _ => return None,
        };
        self.cursor.eat(&text[..text.len() - rest.len()]);
        // Laziness changes where a match ends, not whether there is one.
        self.cursor.eat("?");
        Some(bounds)
    }

    fn repeat(
        &mut self,
        start: usize,
        min: u32,
        max: Option<u32>,
        previous_repeat: Option<usize>,
    ) -> Result<(), PatternError> {
        if let Some(previous) = previous_repeat {
            let problem = match (min, max) {
                (1, None) => Problem::PossessiveRepeat,
                _ => Problem::StackedRepeat,
            };
            return Err(self.cursor.error(previous, problem));
        }
        let repeated = match self.body.sequence.pop() {
            None => Err(Problem::NothingToRepeat),
            _ if min.max(max.unwrap_or(0)) > MAX_REPEAT => Err(Problem::RepeatTooLarge),
            _ if max.is_some_and(|max| max < min) => Err(Problem::BackwardRepeat),
            Some(piece) => piece.repeated(min, max),
        };
        let piece = repeated.map_err(|problem| self.cursor.error(start, problem))?;
        self.body.sequence.push(piece);
        Ok(())
    }

    /// Whatever follows the `(` at `start`.
    fn open_group(&mut self, start: usize) -> Result<(), Problem> {
        const FOREIGN: [(&str, Problem); 11] = [
            ("=", Problem::LookAround),
            ("!", Problem::LookAround),
            ("<=", Problem::LookAround),
            ("<!", Problem::LookAround),
            ("P=", Problem::BackReference),
            (">", Problem::AtomicGroup),
            ("#", Problem::Comment),
            ("(", Problem::Recursion),
            ("R", Problem::Recursion),
            ("&", Problem::Recursion),
            ("P>", Problem::Recursion),
        ];
        let outer_flags = self.flags;
        let captures = if !self.cursor.eat("?") {
            true
        } else if let Some((_, problem)) = FOREIGN.iter().find(|(text, _)| self.cursor.eat(text)) {
            return Err(*problem);
        } else if self.cursor.eat("P<") || self.cursor.eat("<") {
            let name = self.cursor.take_until(">").unwrap_or_default();
            if name.is_empty() || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
                return Err(Problem::BadGroupName);
            }
            true
        } else if self.set_flags()? == ':' {
            false
        } else {
            return Ok(());
        };
        self.open.push(Group {
            start,
            captures,
            outer_flags,
            outer_body: mem::take(&mut self.body),
        });
        Ok(())
    }

    /// Applies the likes of `im-s`, and returns the `:` or `)` that ends them.
    fn set_flags(&mut self) -> Result<char, Problem> {
        let mut on = true;
        let mut previous = None;
        loop {
            let c = self.cursor.take();
            match c {
                Some('i') => self.flags.ignore_case = on,
                Some('m') => self.flags.multi_line = on,
                Some('s') => self.flags.dot_matches_lf = on,
                Some('U') => {}
                Some('-') if on => on = false,
                Some(end @ (':' | ')')) if previous != Some('-') => return Ok(end),
                _ => return Err(Problem::UnknownFlag),
            }
            previous = c;
        }
    }

    fn close_group(&mut self, start: usize) -> Result<(), PatternError> {
        let Some(group) = self.open.pop() else {
            return Err(self.cursor.error(start, Problem::UnopenedGroup));
        };
        self.flags = group.outer_flags;
        let mut piece = mem::replace(&mut self.body, group.outer_body).finish(&mut self.budget);
        if group.captures {
            piece = piece.and_then(Piece::captured);
        }
        let piece = piece.map_err(|problem| self.cursor.error(group.start, problem))?;
        self.body.sequence.push(piece);
        Ok(())
    }
}

/// A number without leading zeros, and the text after it.
fn count(text: &str) -> Option<(u32, &str)> {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    match digits.as_bytes() {
        [] | [b'0', _, ..] => None,
        _ => Some((digits.parse().unwrap_or(u32::MAX), rest)),
    }
}
