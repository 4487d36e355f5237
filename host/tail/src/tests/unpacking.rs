//! What compressed files and crowded volumes may cost.

use std::sync::Arc;
use std::time::Duration;

use super::rig::*;
use crate::Folder;
use crate::compressed::Inflater;

#[test]
fn only_two_volumes_keep_a_zstd_window_between_looks() {
    let mut rigs = [(); 4].map(|()| Rig::empty_dir(settings(64)));
    let tail = rigs[0].tail.clone();
    let large = packed(&vec![b'\n'; 1 << 20], "zst").repeat(40);
    for (rig, bytes) in rigs
        .iter_mut()
        .zip([&large, &large, &large, &packed(b"small\n", "zst")])
    {
        rig.folder = Folder::open(&tail, rig.folder.place().clone(), None);
        rig.folder.deny_history();
        rig.append("app.log.1.zst", bytes);
    }
    let [first, second, third, small] = &mut rigs;
    assert!(first.refresh().is_unpacking && second.refresh().is_unpacking);
    assert!((0..10).all(|_| third.refresh().is_unpacking));
    small.expect(["small"]);
    assert!((0..3).any(|_| !first.refresh().is_unpacking));
    assert!((0..3).any(|_| !third.refresh().is_unpacking));
}

#[test]
fn an_inflater_counts_the_window_of_the_frame_that_it_is_in() {
    let rig = Rig::empty_dir(settings(64));
    let mut buffer = vec![b'\n'; 10 << 20];
    for level in [1, 9] {
        rig.append("file", zstd::encode_all(&buffer[..], level).unwrap());
    }
    let file = Arc::new(std::fs::File::open(rig.path("file")).unwrap());
    let mut inflater = Inflater::new(&file).unwrap();
    for window in [512 << 10, 4 << 20] {
        assert_eq!(
            inflater.read(&file, &mut buffer[1..]).unwrap(),
            (10 << 20) - 1
        );
        assert!((window..window + (1 << 20)).contains(&inflater.held_bytes()));
    }
}

#[test]
fn a_crowded_volume_is_listed_less_often_while_it_is_idle() {
    let mut rig = Rig::empty_dir(settings(64));
    let names = Vec::from_iter((0..600).map(|number| format!("job{number}x.log")));
    names
        .iter()
        .for_each(|name| rig.append(name, format!("{name}\n")));
    // A folder that has only just changed is listed at every look.
    std::thread::sleep(Duration::from_millis(50));
    let mut count = 0;
    for _ in 0..8 {
        rig.ahead += COPY_HOLD;
        count += rig.messages().len();
    }
    assert_eq!(count, 600);
    let now = rig.now() + COPY_HOLD;
    rig.folder.refresh(now);
    let retired = names
        .iter()
        .find(|it| rig.folder.log_mut(it).is_none())
        .unwrap();
    rig.append(retired, "more\n");
    for (seconds, is_found) in [(5, false), (10, true)] {
        // Another file has to give up its place first.
        for _ in 0..3 {
            rig.folder.refresh(now + Duration::from_secs(seconds));
        }
        assert_eq!(rig.folder.log_mut(retired).is_some(), is_found);
    }
}
