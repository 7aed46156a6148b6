use halflight_envs::{
    EnvBatch, EnvConfig, EnvSpec, Space, Step,
    dataset::{Dataset, Recorder, Trajectory},
    rng, state,
};

use crate::{assert_refused, toy::Toy};

/// Shows its seed's last byte and the time, pays the time, and lasts from 1 to 16 steps. Episodes
/// of odd length terminate.
fn uneven(slots: usize) -> EnvBatch {
    let spec = EnvSpec::new(Space::unbounded(2), Space::Discrete(3));
    let task = Toy::new(spec, |seed, time, _, observation| {
        observation.copy_from_slice(&[(seed % 256) as f32, time as f32]);
        let over = time as u64 == seed % 16 + 1;
        let terminated = over && time % 2 == 1;
        Step { reward: time as f64, terminated, truncated: over && !terminated }
    });
    EnvBatch::from_envs(task.copies(slots), 7).unwrap()
}

fn record(recorder: &mut Recorder, envs: &mut EnvBatch, steps: usize) {
    for _ in 0..steps {
        let actions: Vec<_> =
            (0..envs.slots()).map(|slot| envs.observations().observation(slot)[1] % 3.0).collect();
        recorder.record(envs.step(&actions).unwrap()).unwrap();
    }
}

fn two_steps() -> (EnvSpec, Trajectory) {
    let mut spec = EnvSpec::new(Space::unbounded(1), Space::Discrete(2));
    spec.masked = true;
    let episode = Trajectory {
        observations: vec![0.0, 1.0, 255.0],
        masks: vec![true, false, true, true, false, true],
        actions: vec![0.0, 1.0],
        rewards: vec![0.5, 1.0],
        terminated: true,
    };
    (spec, episode)
}

#[test]
fn episodes_are_recorded_whole_and_in_the_order_of_their_numbers() {
    let mut envs = uneven(5);
    let mut recorder = Recorder::new(envs.spec(), 5).unwrap();
    record(&mut recorder, &mut envs, 100);
    let dataset = recorder.dataset();
    assert!(dataset.episode_count() > 30);
    let mut step = 0;
    for (number, episode) in dataset.episodes().enumerate() {
        let seed = rng::nth(7, number as u64);
        let times = 0..=seed % 16 + 1;
        let expected = Trajectory {
            observations: times.clone().flat_map(|t| [(seed % 256) as f32, t as f32]).collect(),
            masks: Vec::new(),
            actions: times.clone().skip(1).map(|time| ((time - 1) % 3) as f32).collect(),
            rewards: times.skip(1).map(|time| time as f32).collect(),
            terminated: seed.is_multiple_of(2),
        };
        assert_eq!(episode.to_trajectory(), expected);
        for time in 0..episode.steps() {
            assert_eq!(dataset.locate(step), (number, time));
            step += 1;
        }
    }
    assert_eq!(recorder.into_all_steps().unwrap().step_count(), 500);
}

#[test]
fn a_recorder_saved_in_mid_episode_goes_on_identically() {
    let mut envs = uneven(3);
    let mut recorder = Recorder::new(envs.spec(), 3).unwrap();
    record(&mut recorder, &mut envs, 23);
    let mut resumed: Recorder = state::decode(&state::encode(&recorder).unwrap()).unwrap();
    let mut resumed_envs = uneven(3);
    resumed_envs.restore(&envs.save().unwrap()).unwrap();
    record(&mut recorder, &mut envs, 40);
    record(&mut resumed, &mut resumed_envs, 40);
    assert_eq!(resumed, recorder);
}

#[test]
fn no_recorded_episode_lacks_its_start_or_spans_a_restart() {
    let mut envs = EnvConfig::new("umbrella").build(1, 0).unwrap();
    let mut recorder = Recorder::new(envs.spec(), 1).unwrap();
    envs.step(&[0.0]).unwrap();
    (0..12).for_each(|_| recorder.record(envs.step(&[0.0]).unwrap()).unwrap());
    envs.restart(1).unwrap();
    (0..10).for_each(|_| recorder.record(envs.step(&[0.0]).unwrap()).unwrap());
    let episodes = recorder.dataset().episodes();
    let found: Vec<_> = episodes.map(|episode| (episode.steps(), episode.terminated())).collect();
    assert_eq!(found, [(3, false), (10, true)]);
}

#[test]
fn observations_take_a_byte_each_until_one_does_not_fit() {
    let (spec, bytes) = two_steps();
    // This form has no names, whose lengths would count too.
    let size = |dataset: &Dataset| state::format1::encode(dataset).unwrap().len();
    let mut small = Dataset::new(&spec).unwrap();
    small.push(&bytes).unwrap();
    for value in [256.0, 0.5, -1.0, -0.0] {
        let floats = Trajectory { observations: vec![2.0, value, 3.0], ..bytes.clone() };
        let mut dataset = small.clone();
        dataset.push(&floats).unwrap();
        assert_eq!(dataset.episode(0).to_trajectory(), bytes);
        assert_eq!(dataset.episode(1).observations()[1].to_bits(), value.to_bits());
        assert_ne!(dataset.content_hash(), small.content_hash());
        dataset.truncate(1);
        assert_eq!(size(&dataset), size(&small) + 3 * 3);
        assert_eq!((dataset.content_hash(), &dataset), (small.content_hash(), &small));
    }
}

#[test]
fn the_summary_and_the_hash_follow_the_episodes() {
    let (spec, episode) = two_steps();
    let changes: [fn(&mut Trajectory); 6] = [
        |_| {},
        |episode| episode.observations[2] = 7.0,
        |episode| episode.masks[1] = true,
        |episode| episode.actions[1] = 0.0,
        |episode| episode.rewards[0] = 6.5,
        |episode| episode.terminated = false,
    ];
    let (mut all, mut hashes) = (Dataset::new(&spec).unwrap(), std::collections::HashSet::new());
    for change in changes {
        let (mut one, mut changed) = (Dataset::new(&spec).unwrap(), episode.clone());
        change(&mut changed);
        one.push(&changed).unwrap();
        assert!(hashes.insert(one.content_hash()));
        all.append(&one).unwrap();
        assert_eq!(all.episode(all.episode_count() - 1).to_trajectory(), changed);
    }
    let summary = all.summary();
    assert_eq!((summary.episodes, summary.steps), (6, 12));
    assert_eq!((summary.terminated, summary.truncated), (5, 1));
    assert_eq!((summary.min_return, summary.mean_return, summary.max_return), (1.5, 2.5, 7.5));
}

#[test]
fn a_faulty_episode_is_refused_by_step_and_changes_nothing() {
    type Fault = fn(&mut Trajectory);
    let faults: [(Fault, &str); 7] = [
        (|episode| episode.observations[2] = f32::NAN, "step 2 has NaN in element 0 of its obs"),
        (|episode| episode.actions[1] = 2.0, "step 1 has 2 in element 0 of its action, not an"),
        (|episode| episode.rewards[0] = f32::INFINITY, "step 0 has a reward of inf"),
        (|episode| episode.masks[0] = false, "step 0 has an action mask that allows no action"),
        (|episode| episode.observations.truncate(2), "the observations have 2 numbers, but 2"),
        (|episode| episode.masks.clear(), "the masks have 0 numbers"),
        (|episode| episode.rewards.clear(), "it has no steps"),
    ];
    let (spec, good) = two_steps();
    let mut dataset = Dataset::new(&spec).unwrap();
    for (fault, cause) in faults {
        let mut episode = good.clone();
        fault(&mut episode);
        assert_refused(dataset.push(&episode), &format!("episode 0: {cause}"));
        assert_eq!(dataset, Dataset::new(&spec).unwrap());
    }
}

#[test]
fn a_task_that_does_not_fit_is_refused_with_both_spaces() {
    let (spec, _) = two_steps();
    let dataset = Dataset::new(&spec).unwrap();
    let fit = |change: fn(&mut EnvSpec)| {
        let mut task = spec.clone();
        change(&mut task);
        let fits = dataset.require_fit(&task).is_ok() || !task.masked;
        assert_eq!(dataset.clone().fitted_to(&task).is_ok(), fits);
        dataset.require_fit(&task)
    };
    fit(|task| task.observations = Space::vector(&[0.0], &[9.0])).unwrap();
    let cause = "the data set has the observations Box(1), and the task has Box(2)";
    assert_refused(fit(|task| task.observations = Space::unbounded(2)), cause);
    let cause = "the data set has the actions Discrete(2), and the task has Discrete(3)";
    assert_refused(fit(|task| task.actions = Space::Discrete(3)), cause);
    assert_refused(fit(|task| task.masked = false), "the data set has action masks");
}

#[test]
fn fitting_drops_spare_fields_and_fills_in_masks() {
    let dict = |names: &[&str]| {
        Space::Dict(names.iter().map(|name| (name.to_string(), Space::Discrete(9))).collect())
    };
    let mut dataset = Dataset::new(&EnvSpec::new(dict(&["a", "b"]), Space::Discrete(2))).unwrap();
    let observations = vec![1.0, 2.0, 3.0, 4.0, 5.0, 6.0];
    dataset.push(&Trajectory { observations, masks: Vec::new(), ..two_steps().1 }).unwrap();
    let mut task = EnvSpec::new(dict(&["b"]), Space::Discrete(2));
    task.masked = true;
    let fitted = dataset.fitted_to(&task).unwrap();
    assert_eq!(fitted.episode(0).observations(), [2.0, 4.0, 6.0]);
    assert_eq!((fitted.episode(0).masks(), fitted.notices().len()), (&[true; 6][..], 2));
}

#[test]
fn keeping_some_steps_truncates_the_episode_that_it_cuts() {
    let (spec, whole) = two_steps();
    let cut = Trajectory {
        observations: vec![0.0, 1.0],
        masks: whole.masks[..4].to_vec(),
        actions: vec![0.0],
        rewards: vec![0.5],
        terminated: false,
    };
    let of = |episodes: &[&Trajectory]| {
        let mut dataset = Dataset::new(&spec).unwrap();
        episodes.iter().for_each(|episode| dataset.push(episode).unwrap());
        dataset
    };
    let both = [&whole, &whole];
    for (steps, kept) in [(0, &[][..]), (2, &[&whole]), (3, &[&whole, &cut]), (9, &both)] {
        let mut dataset = of(&both);
        dataset.truncate_steps(steps);
        assert_eq!(dataset, of(kept));
    }
}
