use std::time::SystemTime;

use pincer_tail::{Folder, Piped, Place, Reader, Scratch, Settings, Tail};

use super::*;

const SECOND: Duration = Duration::from_secs(1);
const LINE_BYTES: u64 = 32;

/// The nth line has the nth second as its time.
fn text(lines: u64) -> String {
    let line = |second| format!("1970-01-01T00:00:0{second}Z stdout F x\n");
    (0..lines).map(line).collect()
}

/// Two batches of three lines each.
fn batches() -> [Batch; 2] {
    let tail = Tail::new(Settings {
        read_bytes: 3 * LINE_BYTES as usize,
        ..Settings::default()
    });
    let text = text(6);
    let mut log = Piped::open(&tail, text.as_bytes(), None).unwrap();
    [(); 2].map(|()| {
        let mut batch = Batch::default();
        assert!(log.read(&mut batch).unwrap() && batch.len() == 3);
        batch
    })
}

/// What a reader gives for a file of three lines that went before it was read.
fn lost_batch() -> Batch {
    let folder = tempfile::tempdir().unwrap();
    let (dir, file) = (folder.path().to_owned(), folder.path().join("0.log"));
    let tail = Tail::new(Settings {
        max_open_files: 0,
        ..Settings::default()
    });
    let mut logs = Folder::open(&tail, Place::Container { dir }, None);
    std::fs::write(&file, text(3)).unwrap();
    logs.refresh(SystemTime::now());
    std::fs::remove_file(file).unwrap();
    logs.refresh(SystemTime::now());
    let (log, mut batch) = (logs.log_mut("0").unwrap(), Batch::default());
    let mut reader = Reader::new(Position::default(), None);
    (reader.read(log, &mut Scratch::default(), &mut batch, SystemTime::now())).unwrap();
    batch
}

fn read(cursor: &mut Cursor, batch: &Batch, second: Option<i64>) -> Actions {
    let since = second.map(|second| Since {
        time: second * 1_000_000_000,
        needs_own_time: false,
    });
    cursor.handle(Event::Read { batch, since }, Instant::now())
}

/// It has passed the batch, and holds its second line as a suspect.
fn holding(batch: &Batch) -> Cursor {
    let (mut cursor, hold) = (Cursor::new(batch.start(), None), Hold::From(1));
    cursor.handle(Event::Filtered { batch, hold }, Instant::now());
    assert_eq!(
        (cursor.done(), cursor.position()),
        (batch.position_before(1), batch.end())
    );
    cursor
}

fn failure(batch: &Batch, is_log_gone: bool) -> Event<'_> {
    Event::GuestFailed {
        batch,
        hold: Hold::From(1),
        end: 2,
        is_log_gone,
        has_handled_any: false,
    }
}

#[test]
fn a_batch_is_passed_only_once_it_is_filtered() {
    let ([batch, _], now) = (&batches(), Instant::now());
    let mut cursor = Cursor::new(batch.start(), None);
    assert_eq!(read(&mut cursor, batch, None).batch, BatchAction::Filter);
    cursor.handle(Event::Submitted { batch }, now);
    // Its job must come back first, or two could be under way.
    cursor.handle(Event::Reassigned, now);
    assert!(cursor.is_filtering());
    assert_eq!(
        (cursor.done(), cursor.next_read()),
        (batch.start(), batch.end())
    );
    cursor.handle(
        Event::Filtered {
            batch,
            hold: Hold::None,
        },
        now,
    );
    assert_eq!((cursor.done(), cursor.is_filtering()), (batch.end(), false));
}

#[test]
fn history_ends_at_the_first_new_line_or_where_the_log_ended() {
    let [first, second] = &batches();
    for (history_end, since) in [(second.end(), 4), (second.position_before(1), 9)] {
        let mut cursor = Cursor::new(first.start(), Some(history_end));
        assert_eq!(read(&mut cursor, first, Some(since)), Actions::default());
        assert_eq!(cursor.history_end(), Some(history_end));
        assert_eq!(read(&mut cursor, second, Some(since)), Actions::default());
        assert_eq!(
            (cursor.done(), cursor.history_end()),
            (second.position_before(1), None)
        );
    }
}

#[test]
fn a_loss_is_counted_when_it_is_passed_and_gives_up_the_suspects() {
    let (lost, [batch, _]) = (lost_batch(), batches());
    let mut skipping = Cursor::new(lost.start(), Some(lost.end()));
    assert_eq!(
        read(&mut skipping, &lost, Some(9)).count_lost.total(),
        3 * LINE_BYTES
    );
    assert_eq!(skipping.done(), lost.end());

    let actions = read(&mut holding(&batch), &lost, None);
    assert_eq!(actions.suspects, SuspectAction::SetAside);
    assert_eq!(actions.count_lost.total(), 3 * LINE_BYTES);
}

#[test]
fn whatever_voids_a_batch_goes_back_to_the_first_suspect() {
    let ([first, second], now) = (&batches(), Instant::now());
    let until = now + SECOND;
    for (event, is_submitted, waits_until) in [
        (Event::Abandoned, true, None),
        (Event::Interrupted, true, Some(until)),
        (Event::WriteFailed { until }, true, Some(until)),
        (Event::Reassigned, false, None),
    ] {
        let mut cursor = holding(first);
        if is_submitted {
            cursor.handle(Event::Submitted { batch: second }, now);
        }
        assert_eq!(cursor.handle(event, now).suspects, SuspectAction::Forget);
        assert_eq!(
            (cursor.next_read(), cursor.held()),
            (first.position_before(1), None)
        );
        assert_eq!(cursor.waits_until(), waits_until);
    }
}

#[test]
fn a_hold_lasts_through_later_batches_until_it_expires() {
    let ([first, batch], now) = (&batches(), Instant::now());
    let mut cursor = holding(first);
    cursor.handle(
        Event::Filtered {
            batch,
            hold: Hold::Earlier,
        },
        now,
    );
    assert_eq!(cursor.done(), first.position_before(1));
    let actions = cursor.handle(Event::HoldExpired, now);
    assert_eq!(
        (actions.suspects, cursor.done()),
        (SuspectAction::SetAside, batch.end())
    );
}

#[test]
fn suspensions_double_and_end_with_the_log_or_the_version() {
    let ([batch, _], now) = (&batches(), Instant::now());
    for (event, has_failed) in [(Event::LogGone, true), (Event::Reassigned, false)] {
        let mut cursor = Cursor::new(batch.start(), None);
        for wait in [SECOND, 2 * SECOND, 4 * SECOND] {
            let actions = cursor.handle(failure(batch, false), now);
            assert_eq!(actions.report_suspension, Some(wait));
            assert_eq!(cursor.waits_until(), Some(now + wait));
            assert_eq!(cursor.position(), batch.position_before(1));
        }
        cursor.handle(event, now);
        assert_eq!(
            (cursor.waits_until(), cursor.has_failed()),
            (None, has_failed)
        );
    }
}

#[test]
fn a_module_gets_only_its_last_tries_on_a_log_that_is_gone() {
    let ([first, second], now) = (&batches(), Instant::now());
    let mut cursor = Cursor::new(first.start(), None);
    for _ in 0..LAST_TRIES {
        assert_eq!(read(&mut cursor, first, None).batch, BatchAction::Filter);
        let actions = cursor.handle(failure(first, true), now);
        assert_eq!(actions.suspects, SuspectAction::SetAside);
        assert_eq!(
            (cursor.done(), cursor.waits_until()),
            (first.position_before(2), None)
        );
    }
    assert_eq!(read(&mut cursor, second, None).batch, BatchAction::SetAside);
    assert_eq!(cursor.done(), second.end());
}

#[test]
fn a_module_that_handles_lines_between_its_failures_sees_all_of_a_log_that_is_gone() {
    let [batch, _] = &batches();
    let mut cursor = Cursor::new(batch.start(), None);
    for _ in 0..3 * LAST_TRIES {
        assert_eq!(read(&mut cursor, batch, None).batch, BatchAction::Filter);
        let event = Event::GuestFailed {
            batch,
            hold: Hold::From(1),
            end: 2,
            is_log_gone: true,
            has_handled_any: true,
        };
        cursor.handle(event, Instant::now());
    }
}
