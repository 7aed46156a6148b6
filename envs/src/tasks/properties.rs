//! What must hold for every task in the registry, so that a new task is tested unasked.

use std::collections::HashSet;

use rand::RngExt;

use crate::{Env, EnvSpec, Error, Space, Step, built_in_tasks, registry, rng};

/// Where to leave an episode that has not ended.
const MOST_STEPS: usize = 1500;

fn make(id: &str, args: &str) -> crate::Result<Box<dyn Env>> {
    Ok(registry::make(id, &args.parse().unwrap(), 1)?.remove(0))
}

/// Calls `check` with the id and two copies of each task.
fn for_every_task(mut check: impl FnMut(&str, &mut dyn Env, &mut dyn Env)) {
    for task in built_in_tasks() {
        let [mut one, mut other] = [(); 2].map(|()| make(&task.id, "").unwrap());
        check(&task.id, &mut *one, &mut *other);
    }
}

fn start(env: &mut dyn Env, seed: u64) -> Vec<f32> {
    let mut observation = vec![f32::NAN; env.spec().observations.width()];
    env.reset(seed, &mut observation).unwrap();
    observation
}

/// Takes random allowed actions until the episode ends, or for `most_steps`.
fn play(env: &mut dyn Env, seed: u64, most_steps: usize) -> Vec<(Step, Vec<f32>)> {
    let (spec, mut rng) = (env.spec(), rng::seeded(seed));
    let (mut action, mut mask) = (vec![0.0; spec.actions.width()], vec![true; spec.mask_width()]);
    let mut steps: Vec<(Step, Vec<f32>)> = Vec::new();
    while steps.len() < most_steps && !steps.last().is_some_and(|(step, _)| step.ended()) {
        spec.actions.sample(&mut rng, &mut action);
        if spec.masked {
            env.action_mask(&mut mask);
            if !mask[action[0] as usize] {
                continue;
            }
        }
        let mut observation = vec![f32::NAN; spec.observations.width()];
        steps.push((env.step(&action, &mut observation).unwrap(), observation));
    }
    steps
}

fn contains(space: &Space, value: &[f32]) -> bool {
    let index = |count: &usize| (0.0, *count as f32 - 1.0, true);
    let bounds = space.leaves().into_iter().flat_map(|leaf| match leaf {
        Space::Discrete(count) => vec![index(count)],
        Space::MultiDiscrete(counts) => counts.iter().map(index).collect(),
        Space::MultiBinary(length) => vec![index(&2); *length],
        Space::Box(array) => {
            array.low.iter().zip(&array.high).map(|(&a, &b)| (a, b, array.integer)).collect()
        }
        Space::Tuple(_) | Space::Dict(_) => unreachable!("not a leaf"),
    });
    bounds.zip(value).all(|((low, high, whole), value)| {
        value.is_finite() && (low..=high).contains(value) && (!whole || value.fract() == 0.0)
    })
}

#[test]
fn ids_are_unique() {
    let mut ids = HashSet::new();
    for_every_task(|id, _, _| assert!(ids.insert(id.to_lowercase()), "{id}"));
}

#[test]
fn episodes_keep_to_what_the_task_declares() {
    for_every_task(|id, env, _| {
        let EnvSpec { observations, reward_range, time_limit, .. } = env.spec();
        let (least, most) = reward_range.unwrap_or((f64::MIN, f64::MAX));
        for seed in 0..4 {
            assert!(contains(&observations, &start(env, seed)), "{id}");
            let steps = play(env, seed, MOST_STEPS);
            assert!(time_limit.is_none_or(|limit| steps.len() <= limit as usize), "{id}");
            for (step, observation) in steps {
                assert!(contains(&observations, &observation), "{id} showed {observation:?}");
                assert!((least..=most).contains(&step.reward), "{id} paid {}", step.reward);
            }
        }
    });
}

#[test]
fn an_episode_depends_on_its_seed_and_not_on_earlier_episodes() {
    for_every_task(|id, fresh, used| {
        start(used, 1);
        play(used, 1, MOST_STEPS);
        assert_eq!(start(fresh, 2), start(used, 2), "{id}");
        assert!(play(fresh, 2, MOST_STEPS) == play(used, 2, MOST_STEPS), "{id}");
    });
}

#[test]
fn a_restored_task_continues_identically() {
    for_every_task(|id, saved, restored| {
        for (seed, steps) in [(0, 0), (1, 1), (2, 5), (3, 40)] {
            start(saved, seed);
            if play(saved, seed, steps).last().is_some_and(|(step, _)| step.ended()) {
                continue;
            }
            restored.restore(&saved.save().unwrap().expect(id)).unwrap();
            assert!(saved.render() == restored.render(), "{id}");
            assert!(play(saved, 9, MOST_STEPS) == play(restored, 9, MOST_STEPS), "{id}");
        }
    });
}

#[test]
fn a_damaged_state_is_refused_or_harmless() {
    let mut rng = rng::seeded(0);
    let mut last_task = Vec::new();
    for_every_task(|id, env, _| {
        let mut observation = start(env, 0);
        let action = vec![0.0; env.spec().actions.width()];
        let saved = env.save().unwrap().expect(id);
        assert!(matches!(env.restore(&saved[..saved.len() / 2]), Err(Error::Input(_))), "{id}");
        let mut states = vec![vec![0; saved.len()], std::mem::take(&mut last_task)];
        states.extend((0..300).map(|_| {
            let mut state = saved.clone();
            state[rng.random_range(saved.len().saturating_sub(40)..saved.len())] = rng.random();
            state
        }));
        for state in states {
            // Any answer will do, but not a panic.
            let _ = env.restore(&state).and_then(|()| env.step(&action, &mut observation));
        }
        last_task = saved;
    });
}

#[test]
fn an_invalid_action_is_an_error_and_changes_nothing() {
    for_every_task(|id, env, _| {
        let actions = env.spec().actions;
        let width = actions.width();
        let mut invalid =
            vec![vec![], vec![0.0; width + 1], vec![f32::NAN; width], vec![f32::INFINITY; width]];
        if let Space::Discrete(count) = actions {
            invalid.extend([-1.0, 0.5, count as f32].map(|action| vec![action]));
        }
        if let Space::MultiDiscrete(counts) = &actions {
            for (part, &count) in counts.iter().enumerate() {
                invalid.extend([-1.0, 0.5, count as f32].map(|value| {
                    (0..width).map(|index| if index == part { value } else { 0.0 }).collect()
                }));
            }
        }
        let mut observation = start(env, 0);
        let before = env.save().unwrap();
        for action in invalid {
            assert!(env.step(&action, &mut observation).is_err(), "{id} took {action:?}");
            assert_eq!(env.save().unwrap(), before, "{id}");
        }
    });
}

#[test]
fn max_steps_moves_the_time_limit() {
    for id in ["minigrid/DoorKey-8x8", "cartpole", "pendulum"] {
        let mut env = make(id, "max_steps = 3").unwrap();
        start(&mut *env, 0);
        let truncated: Vec<_> =
            play(&mut *env, 0, 9).iter().map(|(step, _)| step.truncated).collect();
        assert_eq!((env.spec().time_limit, truncated), (Some(3), vec![false, false, true]), "{id}");
    }
}

#[test]
fn an_unknown_setting_is_refused_by_every_task() {
    for_every_task(|id, _, _| {
        let Err(Error::Input(message)) = make(id, "colour = 1") else { panic!("{id} took it") };
        assert!(message.contains("`env.args.colour`"), "{message}");
    });
}

#[test]
fn a_misspelt_id_is_refused_with_the_nearest_one() {
    for (wrong, nearest) in [
        ("minigrid/DoorKey-5x", "minigrid/DoorKey-5x5"),
        ("doorkey-8x8", "minigrid/DoorKey-8x8"),
        ("MiniGrid-MultiRoom-N2-S4-v0", "minigrid/MultiRoom-N2-S4"),
        ("CartPole-v1", "cartpole"),
        ("popgym-RepeatPreviousEasy-v0", "popgym/RepeatPreviousEasy"),
    ] {
        let Err(Error::Input(message)) = make(wrong, "") else { panic!("{wrong} was accepted") };
        assert!(message.ends_with(&format!("did you mean `{nearest}`?")), "{message}");
    }
}

#[test]
fn resetting_and_stepping_allocate_nothing() {
    for_every_task(|id, env, _| {
        let (actions, mut rng) = (env.spec().actions, rng::seeded(0));
        let (mut action, mut observation) = (vec![0.0; actions.width()], start(env, 0));
        let allocations = allocation_counter::measure(|| {
            for step in 1..=200 {
                actions.sample(&mut rng, &mut action);
                if env.step(&action, &mut observation).unwrap().ended() || step % 50 == 0 {
                    env.reset(step, &mut observation).unwrap();
                }
            }
        });
        assert_eq!(allocations.count_total, 0, "{id}");
    });
}

#[test]
fn a_picture_is_whole_and_follows_the_state() {
    let boards = ["popgym/BattleshipEasy", "popgym/MineSweeperHard", "popgym/LabyrinthEscapeHard"];
    for id in ["minigrid/KeyCorridorS3R3", "cartpole", "pendulum"].into_iter().chain(boards) {
        let mut env = make(id, "").unwrap();
        let [one, other] = [0, 1].map(|seed| {
            start(&mut *env, seed);
            env.render().expect(id)
        });
        assert_eq!(one.rgb.len(), one.width * one.height * 3, "{id}");
        assert!(one != other, "{id}");
    }
}
