use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::rig::{Rig, cri_lines, numbered, settings};
use crate::{ANY_CONTAINER, Folder, Place, Reason, find_empty_dirs, find_node_files, find_pods};

fn tree(files: &[&str]) -> TempDir {
    let root = TempDir::new().unwrap();
    for file in files {
        let path = root.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "line\n").unwrap();
    }
    root
}

#[test]
fn pods_are_found_by_their_directories_names() {
    let root = tree(&[
        "shop_web-1_u1/app/0.log",
        "shop_web-1_u1/init/0.log",
        "bare-uid/app/0.log",
        "a_b_c",
    ]);
    let pods = find_pods(root.path()).unwrap();
    assert_eq!(pods.len(), 1);
    assert_eq!(
        [&pods[0].namespace, &pods[0].name, &pods[0].uid],
        ["shop", "web-1", "u1"]
    );
    assert_eq!(pods[0].containers, ["app", "init"]);
    assert!(find_pods(&root.path().join("missing")).is_err());
}

#[test]
fn a_volume_is_searched_without_following_links_and_within_caps() {
    let volume = "u1/volumes/kubernetes.io~empty-dir/logs";
    let files = [
        "top.log",
        "a/b/nested.log",
        "c/data.txt",
        "1/2/3/4/5/6/7/8/9/deep.log",
    ];
    let files = files.map(|file| format!("{volume}/{file}"));
    let root = tree(&[&files[0], &files[1], &files[2], &files[3], "outside/x.log"]);
    let volume = root.path().join(volume);
    symlink(root.path().join("outside"), volume.join("link")).unwrap();

    let cache = volume.with_file_name("cache");
    fs::create_dir_all(cache.join("data")).unwrap();

    let found = find_empty_dirs(root.path(), "u1");
    let subfolder = PathBuf::new();
    assert_eq!(
        found.places,
        [Place::EmptyDir {
            volume: volume.clone(),
            subfolder
        }]
    );
    assert!(found.watch.contains(&cache.join("data")));

    let mut rig = Rig::empty_dir(settings(64));
    (rig.folder, rig.dir) = (
        Folder::open(&rig.tail, found.places[0].clone(), None),
        volume,
    );
    let sources = rig.lines().into_iter().map(|line| line.source);
    assert!(sources.eq(["logs_a_b_nested.log", "logs_top.log"]));
    assert_eq!(rig.named(), [(Reason::TooManyFolders, "1/2/3/4/5/6/7/8/9")]);

    // More folders than are searched do not hide one that is followed.
    (0..200).for_each(|number| fs::create_dir(rig.path(format!("{number:03}"))).unwrap());
    rig.restart();
    rig.append("a/b/nested.log", "more\n");
    rig.expect(["more"]);
    assert!(rig.notices.len() > 100 && rig.folder.watch_dirs().len() <= 33);
}

#[test]
fn globs_reach_through_directories() {
    let root = tree(&["a/x.log", "b/x.log", "b/deep/x.log"]);
    symlink("..", root.path().join("b/deep/loop")).unwrap();
    let find = |glob: &str| find_node_files(&format!("{}/{glob}", root.path().display()));
    let files = |glob| -> Vec<PathBuf> {
        let mut rig = Rig::empty_dir(settings(64));
        rig.folder = Folder::open(&rig.tail, find(glob).places.remove(0), None);
        let paths = rig
            .lines()
            .into_iter()
            .map(|line| PathBuf::from(line.source));
        paths
            .map(|path| path.strip_prefix(root.path()).unwrap().into())
            .collect()
    };
    assert_eq!(files("a/x.log"), ["a/x.log"].map(Path::new));
    assert_eq!(files("*/*.log"), ["a/x.log", "b/x.log"].map(Path::new));
    assert_eq!(
        files("*/deep/loop/x.*"),
        ["b/deep/loop/x.log"].map(Path::new)
    );
    for glob in ["b/**/*.log", "b/**"] {
        assert_eq!(files(glob), ["b/deep/x.log", "b/x.log"].map(Path::new));
    }
    assert_eq!(find("later/x.log").watch, [root.path()]);
}

#[test]
fn a_folder_that_links_to_a_missing_disk_is_an_error_and_keeps_its_positions() {
    for (link, container) in [("shop_web_u1", ANY_CONTAINER), ("shop_web_u1/app", "app")] {
        let mut rig = Rig::container(settings(64));
        let (dir, target) = (rig.path("shop_web_u1/app"), rig.path("../disk/web"));
        let _ = fs::remove_dir(rig.path(link));
        fs::create_dir(&target).unwrap();
        symlink(&target, rig.path(link)).unwrap();
        rig.folder = Folder::open(&rig.tail, Place::Container { dir }, None);
        rig.append("shop_web_u1/app/0.log", cri_lines(0..5));
        rig.expect(numbered(0..5));
        rig.restart();

        rig.rename("../disk", "../away");
        assert_eq!(find_pods(&rig.dir).unwrap()[0].containers, [container]);
        let error = rig.refresh().error.unwrap().to_string();
        assert!(
            error.contains("disk/web") && error.contains("mount it"),
            "{error}"
        );
        rig.rename("../away", "../disk");
        rig.append("shop_web_u1/app/0.log", cri_lines(5..9));
        rig.expect(numbered(5..9));
    }
}
