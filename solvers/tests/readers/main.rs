//! Every reader on thousands of damaged copies of its samples.

mod mutate;
mod readers;

use std::{fs, panic, path::Path};

use halflight_envs::rng;

use self::{mutate::mutate, readers::READERS};

#[test]
fn a_changed_file_is_refused_or_gives_something_sound() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/readers/samples");
    for (name, read) in READERS {
        let mut outcomes = [0, 0];
        for entry in fs::read_dir(samples.join(name)).unwrap() {
            let (sample, mut rng) = (fs::read(entry.unwrap().path()).unwrap(), rng::seeded(0));
            for _ in 0..3000 {
                let bytes = mutate(&sample, &mut rng);
                let accepted = panic::catch_unwind(|| read(&bytes));
                let accepted =
                    accepted.unwrap_or_else(|_| panic!("{name}: {}", bytes.escape_ascii()));
                outcomes[usize::from(accepted)] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 30), "{name}: {outcomes:?}");
    }
}
