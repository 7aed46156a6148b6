//! `EnvBatch`: episode boundaries, checks, time limits, saving and restoring.

mod toy;

use halflight_envs::{EnvBatch, EnvConfig, EnvSpec, Error, Observations, Space, Step, rng};
use toy::{Script, Toy, countdown};

fn toy(script: Script) -> Toy {
    Toy::new(EnvSpec::new(Space::unbounded(2), Space::Discrete(3)), script)
}

fn endless(discount: Option<f64>) -> Toy {
    let mut task = toy(|_, _, _, _| Step::default());
    task.spec.discount = discount;
    task
}

fn play(batch: &mut EnvBatch, steps: usize) -> Vec<Observations> {
    let mut step = |time: usize| {
        batch.step(&vec![(time % 3) as f32; batch.slots()]).unwrap();
        batch.observations().clone()
    };
    (0..steps).map(&mut step).collect()
}

fn first_fault(task: &Toy) -> String {
    let fault = EnvBatch::from_envs(task.copies(1), 0)
        .and_then(|mut batch| (0..20).try_for_each(|_| batch.step(&[0.0]).map(drop)));
    match fault {
        Err(Error::Run(message)) => message,
        other => panic!("expected a failed run, got {other:?}"),
    }
}

fn refusal(result: Result<EnvBatch, Error>) -> String {
    match result.map(drop) {
        Err(Error::Input(message)) => message,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[test]
fn no_transition_spans_a_reset() {
    let mut batch = EnvBatch::from_envs(toy(countdown).copies(3), 7).unwrap();
    let mut episodes = 0;
    for _ in 0..100 {
        let seen = batch.step(&[1.0; 3]).unwrap().clone();
        for slot in 0..3 {
            let (before, after) = (seen.before.observation(slot), seen.after.observation(slot));
            assert_eq!(after, [before[0] + 1.0, before[1]]);
            assert!(!seen.after.first[slot]);
            let (now, ended) = (batch.observations(), seen.steps[slot].ended());
            assert_eq!(now.first[slot], ended);
            let context = (now.previous_action(slot)[0], now.previous_rewards[slot]);
            assert_eq!(context, if ended { (0.0, 0.0) } else { (1.0, 2.0) });
            assert_eq!(now.observation(slot)[0], if ended { 0.0 } else { after[0] });
        }
        for episode in &seen.finished {
            assert_eq!(episode.length, rng::nth(7, episode.number) % 8 + 1);
            assert_eq!(episode.total_return, 2.0 * episode.length as f64);
            episodes += 1;
        }
    }
    assert!(episodes > 40);
}

#[test]
fn masks_hold_with_over_a_thousand_actions() {
    let mut task = endless(None);
    (task.spec.actions, task.spec.masked) = (Space::Discrete(1500), true);
    task.mask = |time, allowed| {
        allowed.fill(false);
        allowed[1400 + time as usize] = true;
    };
    let mut batch = EnvBatch::from_envs(task.copies(2), 0).unwrap();
    let seen = batch.step(&[1400.0; 2]).unwrap();
    let allowed = |mask: &[bool]| (0..1500).filter(|&action| mask[action]).collect::<Vec<_>>();
    assert_eq!(allowed(seen.before.mask(1)), [1400]);
    assert_eq!(allowed(seen.after.mask(1)), [1401]);
}

#[test]
fn an_empty_mask_is_an_error_unless_the_episode_is_over() {
    let mut task = endless(None);
    task.spec.masked = true;
    task.mask = |time, allowed| allowed.fill(time != 2);
    let expected = "the task gave an action mask that allows no action at step 2 of episode 0";
    assert_eq!(first_fault(&task), expected);

    task.script = |_, time, _, _| Step { terminated: time == 2, ..Step::default() };
    let mut batch = EnvBatch::from_envs(task.copies(1), 0).unwrap();
    play(&mut batch, 2);
    assert_eq!(batch.transitions().after.mask(0), [true; 3]);
}

#[test]
fn values_that_no_agent_could_learn_from_are_named() {
    let nan = toy(|_, time, _, observation| {
        observation[1] = if time == 3 { f32::NAN } else { 0.0 };
        Step::default()
    });
    let expected = "the task gave NaN in element 1 of its observation at step 3 of episode 0";
    assert_eq!(first_fault(&nan), expected);

    let huge = toy(|_, _, _, _| Step { reward: 1e300, ..Step::default() });
    assert!(first_fault(&huge).contains("a reward of 1e300 at step 1"));

    let mut overflowing = toy(|_, time, _, observation| {
        observation[1] = time as f32;
        Step::default()
    });
    overflowing.spec.observations = Space::MultiDiscrete(vec![2, 4]);
    assert!(first_fault(&overflowing).contains("4 in element 1 of its observation, not an index"));
}

#[test]
fn a_bad_action_never_reaches_the_task() {
    let mut batch = EnvBatch::from_envs(toy(countdown).copies(1), 0).unwrap();
    for action in [&[3.0][..], &[-1.0], &[0.5], &[f32::NAN], &[], &[0.0, 0.0]] {
        assert!(matches!(batch.step(action), Err(Error::Run(_))), "{action:?}");
    }
    assert_eq!(batch.true_states(), Some(vec![0]));
}

#[test]
fn a_task_with_unusable_spaces_is_refused() {
    let refused = |observations, actions, masked| {
        let mut spec = EnvSpec::new(observations, actions);
        spec.masked = masked;
        refusal(EnvBatch::from_envs(Toy::new(spec, countdown).copies(1), 0))
    };
    let plain = || Space::unbounded(2);
    assert!(refused(Space::Tuple(vec![]), plain(), false).contains("has no elements"));
    assert!(refused(plain(), Space::Discrete(0), false).contains("action space: Discrete(0)"));
    assert!(refused(Space::vector(&[1.0], &[0.0]), plain(), false).contains("low bound of 1"));
    assert!(refused(Space::vector(&[1.0], &[]), plain(), false).contains("for each element"));
    assert!(refused(plain(), plain(), true).contains("masks need discrete actions"));

    let mut mixed = toy(countdown).copies(1);
    mixed.extend(Toy::new(EnvSpec::new(plain(), plain()), countdown).copies(1));
    assert!(refusal(EnvBatch::from_envs(mixed, 0)).contains("copy 1 of the task has other spaces"));
}

#[test]
fn a_restored_batch_continues_exactly_by_state_or_by_replay() {
    for saves in [true, false] {
        let mut task = toy(countdown);
        task.saves = saves;
        let mut original = EnvBatch::from_envs(task.copies(4), 1).unwrap();
        play(&mut original, 23);
        let mut resumed = EnvBatch::from_envs(task.copies(4), 99).unwrap();
        assert!(resumed.restore(&original.save().unwrap()).unwrap().is_empty());
        assert_eq!(resumed.observations(), original.observations());
        assert_eq!(play(&mut resumed, 30), play(&mut original, 30));
        assert_eq!(resumed.true_states().is_some(), saves);
    }
}

#[test]
fn an_episode_that_replays_differently_starts_again_with_a_notice() {
    // Only the first observation tells the two tasks apart.
    let mut task = toy(|seed, time, _, observation| {
        observation[0] = if time == 0 { (seed % 2) as f32 } else { 0.0 };
        Step::default()
    });
    task.saves = false;
    let mut original = EnvBatch::from_envs(task.copies(2), 1).unwrap();
    play(&mut original, 5);

    let mut envs = task.copies(1);
    task.salt = 1;
    envs.extend(task.copies(1));
    let mut resumed = EnvBatch::from_envs(envs, 1).unwrap();
    let notices = resumed.restore(&original.save().unwrap()).unwrap();
    assert!(notices[0].starts_with("1 of 2 episodes"), "{notices:?}");
    assert_eq!(resumed.observations().first, [false, true]);
    assert_eq!(resumed.observations().previous_actions, [1.0, 0.0]);
}

#[test]
fn a_state_from_another_batch_or_cut_short_is_refused() {
    let batch = |slots| EnvBatch::from_envs(toy(countdown).copies(slots), 0).unwrap();
    let saved = batch(2).save().unwrap();
    assert!(matches!(batch(3).restore(&saved), Err(Error::Input(_))));
    for length in 0..saved.len() {
        assert!(matches!(batch(2).restore(&saved[..length]), Err(Error::Input(_))));
    }
}

#[test]
fn a_time_limit_truncates_only_what_did_not_terminate() {
    let mut config = EnvConfig::default();
    config.time_limit = Some(4);
    let mut batch = config.build_with(toy(countdown).copies(1), 3).unwrap();
    assert_eq!(batch.spec().time_limit, Some(4));
    for number in 0..40 {
        let natural = rng::nth(3, number) % 8 + 1;
        play(&mut batch, natural.min(4) as usize);
        let seen = batch.transitions();
        assert_eq!(
            (seen.steps[0].terminated, seen.steps[0].truncated),
            (natural <= 4, natural > 4)
        );
        assert_eq!(seen.after.observation(0)[0], natural.min(4) as f32);
    }
}

#[test]
fn a_discounted_task_is_cut_where_its_rewards_stop_mattering() {
    let build = |task: Toy| EnvConfig::default().build_with(task.copies(1), 0);
    for (discount, cut) in [(0.95, 180), (0.99, 917), (0.5, 14), (0.1, 4), (0.0, 1)] {
        let mut batch = build(endless(Some(discount))).unwrap();
        assert_eq!(batch.spec().time_limit, Some(cut));
        play(&mut batch, cut as usize);
        assert!(batch.transitions().steps[0].truncated);
        assert_eq!(batch.transitions().finished[0].length, u64::from(cut));
    }
    assert_eq!(build(endless(None)).unwrap().spec().time_limit, None);
    assert!(refusal(build(endless(Some(1.0)))).starts_with("env.time_limit: is needed"));

    let mut limited = endless(Some(0.5));
    limited.spec.time_limit = Some(50);
    assert_eq!(build(limited.clone()).unwrap().spec().time_limit, Some(50));
    let mut config = EnvConfig::default();
    config.time_limit = Some(60);
    let batch = config.build_with(limited.copies(1), 0).unwrap();
    assert_eq!(batch.spec().time_limit, Some(50));
    assert!(batch.spec().notices[0].contains("after 50 steps"));
}

#[test]
fn counts_and_limits_out_of_range_are_refused_by_key() {
    for (line, key) in
        [("count = 0", "count"), ("count = 65537", "count"), ("time_limit = 0", "time_limit")]
    {
        let config: EnvConfig = toml::from_str(&format!("id = 'tiger'\n{line}")).unwrap();
        assert!(refusal(config.build(1, 0)).starts_with(&format!("env.{key}: must be")));
    }
    assert!(refusal(EnvConfig::new("tiger").build(usize::MAX, 0)).starts_with("env.count"));
}

#[test]
fn slow_tasks_are_stepped_on_several_threads_with_the_same_result() {
    use std::{collections::HashSet, sync::Mutex, thread, time::Duration};

    static THREADS: Mutex<Vec<thread::ThreadId>> = Mutex::new(Vec::new());
    let mut task = toy(|seed, time, action, observation| {
        THREADS.lock().unwrap().push(thread::current().id());
        thread::sleep(Duration::from_micros(100));
        countdown(seed, time, action, observation)
    });
    task.spec.masked = true;
    task.mask = |time, allowed| allowed.copy_from_slice(&[true, time % 2 == 0, time % 3 == 0]);
    let [alone, shared] = [1, 3].map(|threads| {
        halflight_kernels::set_threads(threads);
        play(&mut EnvBatch::from_envs(task.copies(7), 0).unwrap(), 40)
    });
    assert_eq!(alone, shared);
    assert!(HashSet::<_>::from_iter(THREADS.lock().unwrap().clone()).len() > 1);
}
