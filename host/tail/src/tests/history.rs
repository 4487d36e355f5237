//! Rotated files that were never seen under their log's name.

use super::rig::*;
use crate::{Folder, Place};

#[test]
fn two_rotations_during_an_upgrade_lose_nothing() {
    for form in ["app.log.N.gz", "old/app.log.N", "old/app.log.N.gz"] {
        for mut rig in [
            Rig::empty_dir(settings(64)),
            Rig::node_files(settings(64), "*.log"),
        ] {
            rig.append("app.log", plain_lines(0..5));
            rig.expect(numbered(0..5));
            let mut state = serde_json::to_value(rig.folder.state()).unwrap();
            state.as_object_mut().unwrap().remove("first_look").unwrap();
            let state = serde_json::from_value(state).unwrap();
            rig.folder = Folder::open(&rig.tail, rig.folder.place().clone(), Some(state));
            // A glob has always read the `.gz` files beside its logs, so it would know this one.
            if form.starts_with("old/") || matches!(rig.folder.place(), Place::EmptyDir { .. }) {
                rig.write_aged(&form.replace('N', "3"), plain_lines(90..95), 3);
            }
            rig.write_aged(&form.replace('N', "2"), plain_lines(0..10), 2);
            rig.write_aged(&form.replace('N', "1"), plain_lines(10..15), 1);
            rig.overwrite("app.log", plain_lines(15..20));
            rig.expect(numbered(5..20));
            rig.restart();
            rig.expect_nothing();
        }
    }
}

#[test]
fn a_new_volume_has_no_history() {
    let mut rig = Rig::empty_dir(settings(64));
    rig.folder.deny_history();
    rig.restart();
    rig.write_aged("app.log.2.gz", plain_lines(0..5), 2);
    rig.write_aged("app.log.1", plain_lines(5..10), 1);
    rig.append("app.log", plain_lines(10..15));
    rig.expect(numbered(0..15));
}

#[test]
fn a_file_that_is_rotated_in_a_folder_outside_the_glob_is_not_read() {
    let mut rig = Rig::node_files(settings(64), "*.log");
    rig.append("app.log", "public\n");
    rig.append("private/app.log", "secret\n");
    rig.expect(["public"]);
    rig.append("private/app.log", "more\n");
    rig.rename("private/app.log", "private/app.log.1");
    rig.expect_nothing();
    rig.rename("app.log", "old/app.log.1");
    rig.append("app.log", "next\n");
    rig.expect(["next"]);
}
