//! Spaces, episodes and resuming, when nothing goes wrong.

use std::process::Command;

use halflight_envs::{EnvBatch, EnvConfig, Error, Observations, Space, rng};

use crate::{FOLDER, child, clock, config, is_child, passes, python, started};

/// What followed each of `steps` steps of alternating actions, and what was shown next.
fn play(batch: &mut EnvBatch, steps: usize) -> Vec<[Observations; 2]> {
    let step = |time| {
        let actions: Vec<_> =
            (0..batch.slots()).map(|slot| (time / (slot + 1) % 2) as f32).collect();
        [batch.step(&actions).unwrap().after.clone(), batch.observations().clone()]
    };
    (0..steps).map(step).collect()
}

#[test]
fn cartpole_matches_plain_gymnasium_across_resets() {
    let script = "import sys, gymnasium
env = gymnasium.make('CartPole-v1')
for seed in sys.argv[1:]:
    print(*env.reset(seed=int(seed))[0])
    over = False
    while not over:
        observation, _, over, _, _ = env.step(1)
        print(*observation)";
    let mut batch = started(config("CartPole-v1", "").build(1, 4));
    assert_eq!(batch.spec().time_limit, Some(500));
    let (mut seen, mut episodes) = (Vec::<f32>::new(), 0);
    while episodes < 3 {
        let step = batch.step(&[1.0]).unwrap();
        seen.extend(&step.before.values);
        if step.steps[0].terminated {
            seen.extend(&step.after.values);
            episodes += 1;
        }
    }
    let seeds = (0..3).map(|episode| (rng::nth(4, episode) >> 33).to_string());
    let printed = Command::new(python()).args(["-c", script]).args(seeds).output().unwrap().stdout;
    let numbers = str::from_utf8(&printed).unwrap().split_whitespace();
    assert_eq!(numbers.map(|number| number.parse().unwrap()).collect::<Vec<f32>>(), seen);
}

#[test]
fn results_do_not_depend_on_the_number_of_workers() {
    let lines = "time_limit = 15\nwrappers = [{kind='noise', std=0.1}]";
    for mut config in [config("CartPole-v1", lines), clock("globals")] {
        let runs = [1, 3].map(|workers| {
            config.workers = Some(workers);
            play(&mut started(config.build(5, 0)), 60)
        });
        assert_eq!(runs[0], runs[1]);
    }
}

#[test]
fn each_episode_is_reset_once_whoever_ends_it() {
    // By the task, by Gymnasium's time limit, by ours, and by two at once.
    for (line, length, terminated) in [
        ("", 4, true),
        ("args.max_episode_steps = 2", 2, false),
        ("time_limit = 3", 3, false),
        ("time_limit = 4", 4, true),
    ] {
        let config = config("tasks:Clock-v0", &format!("args.count_resets = true\n{line}"));
        let mut batch = started(config.build(1, 0));
        // The first reset of all looks for a mask.
        for resets in 2..5 {
            let [last, next] = play(&mut batch, length).pop().unwrap();
            assert_eq!(last.values[..2], [length as f32, resets as f32]);
            assert_eq!(next.values[..2], [0.0, resets as f32 + 1.0]);
            let step = batch.transitions().steps[0];
            assert_eq!((step.terminated, step.truncated), (terminated, !terminated));
        }
    }
}

#[test]
fn nested_observations_of_every_dtype_arrive_in_sorted_order_without_text() {
    let mut batch = started(config("tasks:Nested-v0", "").build(1, 0));
    let spec = batch.spec().clone();
    let boxes = ["Box(1)"; 12].join(", ");
    let expected = format!(
        "Dict(Flags: MultiBinary(2), boxes: Tuple({boxes}), grid: MultiDiscrete(2, 3, 4, 5), \
         inner: Dict(scalar: Box()), z: Discrete(3))"
    );
    assert_eq!(spec.observations.to_string(), expected);
    let boxes = spec.observations.leaves().into_iter().filter_map(|leaf| match leaf {
        Space::Box(array) => Some((array.integer, array.high[0])),
        _ => None,
    });
    let kinds =
        [&[(true, 1.0)], &[(false, 1.0); 3][..], &[(true, 1.0); 8], &[(false, f32::INFINITY)]];
    assert_eq!(boxes.collect::<Vec<_>>(), kinds.concat());
    assert!(spec.notices[0].starts_with("observation['inner']['note'] is text"));
    assert!(spec.notices[1].starts_with("observation['mission'] is text"));

    let step = batch.step(&[0.0]).unwrap();
    let row = [&[0.0, 1.0][..], &[1.0; 12], &[1.0, 2.0, 3.0, 4.0], &[0.25], &[2.0]].concat();
    assert_eq!((&step.before.values, &step.after.values), (&row, &row));
    assert_eq!(step.steps[0].reward, 2.0);
}

#[test]
fn nested_actions_arrive_inside_their_space() {
    let mut batch = started(config("tasks:Echo-v0", "workers = 1").build(2, 0));
    let sent =
        [[0.1, 2.7, 0.0, 1.0, 2.0, 1.0, 0.0, 0.0], [-5.0, 99.0, 2.0, 2.0, 0.0, 0.0, 1.0, 2.0]];
    let received =
        [[0.1, 3.0, 0.0, 11.0, 22.0, 1.0, 0.0, -1.0], [-0.1, 9.0, 2.0, 12.0, 20.0, 0.0, 1.0, 1.0]];
    assert_eq!(batch.step(&sent.concat()).unwrap().after.values, received.concat());
}

#[test]
fn values_larger_than_a_pipe_arrive_whole() {
    let mut batch = started(config("tasks:Mirror-v0", "workers = 2").build(3, 0));
    let actions: Vec<_> = (0..3 * 100_000).map(|index| index as f32).collect();
    assert!(batch.step(&actions).unwrap().after.values == actions);
}

#[test]
fn arguments_keep_their_values_and_types() {
    let args = r#"args = {text="é\"\n", rate=1e-7, far=-inf, deep={list=[1, 2.0, true]}}"#;
    assert!(config("tasks:Arguments-v0", args).spec().is_ok());
    assert!(config("tasks:Arguments-v0", &args.replace("2.0", "2")).spec().is_err());
}

#[test]
fn masks_follow_the_episode_through_its_reset() {
    let mut batch = started(clock("mask").build(1, 0));
    let second: Vec<_> = play(&mut batch, 5).iter().map(|[_, now]| now.mask(0)[1]).collect();
    assert_eq!(second, [true, false, true, false, true]);
}

#[test]
fn a_resumed_batch_continues_exactly_with_other_workers() {
    let mut config = config("CartPole-v1", "workers = 1\nwrappers = [{kind='noise', std=0.1}]");
    let mut original = started(config.build(3, 1));
    play(&mut original, 37);
    config.workers = Some(2);
    let mut resumed = started(config.build(3, 2));
    assert!(resumed.restore(&original.save().unwrap()).unwrap().is_empty());
    assert_eq!(play(&mut resumed, 60), play(&mut original, 60));
}

#[test]
fn a_task_that_ignores_its_seed_resumes_with_new_episodes_and_a_notice() {
    let mut batch = started(clock("unseeded").build(2, 0));
    play(&mut batch, 2);
    let saved = batch.save().unwrap();
    assert!(batch.restore(&saved).unwrap()[0].starts_with("2 of 2 episodes"));
    assert_eq!(batch.observations().first, [true; 2]);
    play(&mut batch, 4);
    assert!(batch.transitions().finished.iter().map(|episode| episode.length).eq([4, 4]));
}

#[test]
fn a_policy_sees_another_version_of_its_task_as_it_did_in_training() {
    let config = config("tasks:Nested-v0", "wrappers = [{kind='normalize'}]");
    let dict = |name: &str, field| Space::Dict([(name.to_owned(), field)].into());
    let mut scalar = Space::vector(&[0.0], &[1.0]);
    let wrong = dict("inner", dict("scalar", scalar.clone()));
    let Err(Error::Input(message)) = config.build_matching(1, 0, &wrong) else { panic!() };
    assert!(
        message.contains("trained on Dict(inner: Dict(scalar: Box(1))), but this task shows Dict(")
    );

    if let Space::Box(array) = &mut scalar {
        array.shape.clear();
    }
    let trained = dict("inner", dict("scalar", scalar));
    let batch = started(config.build_matching(1, 0, &trained));
    assert_eq!(batch.spec().base_observations(), &trained);
    assert_eq!(batch.observations().values, [-0.5]);
}

#[test]
fn python_tasks_stand_in_for_their_native_twins() {
    for (native, python) in [
        ("minigrid/Empty-5x5", "minigrid:MiniGrid-Empty-5x5-v0"),
        ("cartpole", "CartPole-v1"),
        ("popgym/RepeatPreviousEasy", "popgym:popgym-RepeatPreviousEasy-v0"),
    ] {
        let mut ours = started(EnvConfig::new(native).build(1, 0));
        let trained = ours.spec().base_observations();
        let mut theirs = started(config(python, "").build_matching(1, 0, trained));
        assert_eq!(
            (&theirs.spec().observations, &theirs.spec().actions),
            (trained, &ours.spec().actions)
        );
        // Only this one starts the same way whatever the seed.
        if native.starts_with("minigrid") {
            assert!(theirs.spec().notices[0].contains("['mission']"));
            assert_eq!(play(&mut theirs, 10), play(&mut ours, 10));
        }
    }
}

#[test]
fn a_mujoco_task_steps_and_resumes_exactly() {
    let mut batch = started(config("Hopper-v5", "").build(1, 0));
    assert_eq!(batch.spec().actions, Space::vector(&[-1.0; 3], &[1.0; 3]));
    let run = |batch: &mut EnvBatch| {
        (0..20).for_each(|_| assert!(batch.step(&[0.5; 3]).is_ok()));
        batch.observations().clone()
    };
    let earlier = run(&mut batch);
    let saved = batch.save().unwrap();
    let later = run(&mut batch);
    assert_ne!(earlier, later);
    assert!(batch.restore(&saved).unwrap().is_empty());
    assert_eq!(run(&mut batch), later);
}

#[test]
fn the_example_task_pays_for_remembering_its_cue() {
    if !is_child() {
        passes(child().current_dir(format!("{FOLDER}/../../../examples")));
        return;
    }
    let mut batch = started(config("cue_recall:CueRecall-v0", "").build(1, 0));
    let allowed = |batch: &EnvBatch, wanted| {
        batch.observations().masks.iter().position(|&allowed| allowed == wanted).unwrap() as f32
    };
    for remembers in [true, false].repeat(10) {
        let cue = batch.observations().values[1];
        assert_eq!(cue.abs(), 1e-3);
        for _ in 0..4 {
            assert_eq!(batch.step(&[allowed(&batch, true)]).unwrap().after.values[1], 0.0);
        }
        let last = batch.step(&[f32::from((cue > 0.0) == remembers)]).unwrap();
        assert_eq!(last.finished[0].total_return, f64::from(remembers));
    }
    let error = batch.step(&[allowed(&batch, false)]).unwrap_err();
    assert!(error.to_string().contains("is forbidden"));
}

#[test]
fn every_id_that_imports_a_module_says_so() {
    for (id, module) in [
        ("tiger", None),
        ("gym:CartPole-v1", None),
        ("gym:ALE/Pong-v5", None),
        ("gym:my.tasks:ALE/Pong-v5", Some("my.tasks")),
        ("gym:first:second:Task-v0", Some("first:second")),
        ("gym::second:Task-v0", Some(":second")),
        ("gym:first:", Some("first")),
    ] {
        assert_eq!(EnvConfig::new(id).python_module(), module, "{id}");
    }
}
