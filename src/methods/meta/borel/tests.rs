use halflight_envs::{EnvConfig, Memory, dataset::Recorder};

use super::*;
use crate::nn::ops::tests::assert_close;

/// The 21 collectors of `gridworld` take three waves.
fn started(task: &str, settings: &str) -> (Borel, EnvBatch) {
    let envs = EnvConfig::new(task).build(8, 0).unwrap();
    let spec = envs.spec();
    let budget = &crate::agent::MemoryBudget::unlimited();
    let setup = crate::methods::testing::setup(spec, budget, 8, 99);
    (Borel::new(&mut Settings::new(settings.parse().unwrap()), &setup).unwrap(), envs)
}

/// An agent whose trials have been put together.
fn assembled(task: &str, settings: &str) -> (Borel, EnvBatch) {
    let short = "collector_steps = 150\ncollector.learning_starts = 140\n\
                 replay_steps = 300\ntrials_per_task = 10";
    let (mut agent, mut envs) = started(task, &format!("{short}\n{settings}"));
    let none = Dataset::new(envs.spec()).unwrap();
    while !matches!(agent.phase(), Phase::Prepare { name: "belief", .. }) {
        agent.prepare(&mut envs, &none, &mut Metrics::default()).unwrap();
    }
    (agent, envs)
}

#[test]
fn every_reward_of_a_trial_is_that_of_its_task_however_it_was_mixed() {
    let cells = (0..25u8).map(|at| [at % 5, at / 5].map(f32::from));
    let goals: Vec<_> = cells.filter(|[x, y]| x.max(*y) > 1.0).collect();
    for (mixing, foreign_episodes) in [("relabel", 2), ("replay", 2), ("none", 0)] {
        let (agent, _) = assembled("gridworld", &format!("mixing = '{mixing}'\nmixed_share = 1.0"));
        assert_eq!(agent.assembled.count(), 210);
        for index in 0..210 {
            for step in agent.assembled.trial(index).steps() {
                assert_eq!(
                    step.reward,
                    if step.arrival == goals[index / 10] { 1.0 } else { -0.1 },
                    "{mixing}"
                );
            }
        }
        for (index, episode) in agent.assembled.episodes.episodes().enumerate() {
            let is_own =
                agent.logs.own[index / 40].episodes().any(|own| own.actions() == episode.actions());
            assert_eq!(is_own, index % 4 >= foreign_episodes, "{mixing}");
        }
    }
}

#[test]
fn rescoring_gives_a_tasks_own_logs_the_rewards_of_the_query() {
    let (mut agent, mut envs) = assembled("gridworld", "mixing = 'none'\nrescore_logs = true");
    // The first task, whose goal is (2, 0), gets a log that was paid for reaching (3, 0).
    agent.logs.own.swap(0, 1);
    (agent.assembled.tasks, agent.config.trials_per_task) = (0, 30);
    agent.assemble(&mut envs).unwrap();
    let trials: Vec<_> = (210..240).map(|index| agent.assembled.trial(index)).collect();
    let steps = || trials.iter().flat_map(|trial| trial.steps());
    assert!(steps().all(|step| (step.reward == 1.0) == (step.arrival == [2.0, 0.0])));
    assert!(steps().any(|step| step.arrival == [3.0, 0.0]));
}

#[test]
fn a_replayed_episode_moves_as_its_new_task_does() {
    let (agent, _) = assembled("wind", "mixed_share = 0.5");
    let mut still = EnvConfig::new("wind").build(40, 0).unwrap();
    let winds = &still.step(&[0.0; 80]).unwrap().after;
    assert!(agent.logs.replayed.iter().all(|log| log.episode_count() == 12));
    for index in 0..agent.assembled.count() {
        for step in agent.assembled.trial(index).steps() {
            let drift =
                [0, 1].map(|axis| step.arrival[axis] - step.observation[axis] - step.action[axis]);
            assert_close(&drift, winds.observation(index / 10), "the wind");
        }
    }
}

#[test]
fn replay_noise_holds_actions_in_its_share_of_the_steps() {
    for noise in [0.0, 0.5, 1.0] {
        let (agent, _) = assembled("wind", &format!("replay_noise = {noise:?}"));
        let repeats: Vec<_> = (agent.logs.replayed.iter().flat_map(Dataset::episodes))
            .flat_map(|of| (1..of.steps()).map(move |time| of.action(time) == of.action(time - 1)))
            .collect();
        let share = repeats.iter().filter(|&&of| of).count() as f64 / repeats.len() as f64;
        // A hold ends at one step in ten, and real actions are never drawn twice.
        assert!((share - 0.9 * noise).abs() < 0.04, "{noise}: {share}");
    }
}

#[test]
fn relabelled_states_are_those_of_acting_across_goals_and_episode_ends() {
    for terminal_at_goal in [false, true] {
        let (mut agent, _) =
            assembled("gridworld", &format!("terminal_at_goal = {terminal_at_goal}"));
        // The same moves, as one trial and as four episodes. They cross the first goal twice in each.
        let route = [2.0, 2.0, 2.0, 4.0, 1.0].into_iter().cycle().take(15).cycle();
        let [mut whole, mut single] =
            [(); 2].map(|()| EnvConfig::new("gridworld").build(1, 0).unwrap());
        let lineup =
            halflight_envs::Lineup { tasks: vec![0], episodes: 1, starts: Default::default() };
        single.line_up(lineup, 0).unwrap();
        let (policy, mut recorder) = (&agent.policy, Recorder::new(single.spec(), 1).unwrap());
        let (mut memory, mut acted_on) = (Memory::new(1, policy.memory_width()), Vec::new());
        for action in route.take(60) {
            let (augmented, inner) =
                policy.prepare(whole.observations(), &memory, &mut rng::seeded(0));
            policy.store(&augmented, &inner, &mut memory);
            acted_on.push(augmented.shown);
            whole.step(&[action]).unwrap();
            recorder.record(single.step(&[action]).unwrap()).unwrap();
        }
        agent.assembled.episodes = recorder.into_dataset();
        let data = agent.assembled.through(&policy.augmentation, &mut rng::seeded(0)).unwrap();
        assert_eq!(
            (data.step_count(), data.episode_count()),
            (60, if terminal_at_goal { 9 } else { 1 })
        );
        assert!(data.episodes().all(|piece| piece.terminated()));
        for (step, shown) in acted_on.iter().enumerate() {
            let ((piece, time), mut row) = (data.locate(step), shown.values.clone());
            data.episode(piece).copy_observations(time, &mut row);
            assert!(
                row.iter().zip(&shown.values).all(|(one, other)| (one - other).abs() <= 1e-5),
                "{step}"
            );
            assert_eq!(shown.first[0], time == 0);
        }
    }
}

#[test]
fn every_phase_resumes_exactly() {
    let settings = "collector_steps = 50\nreplay_steps = 31\nreplay_noise = 0.5\n\
        trials_per_task = 2\nbelief_updates = 30";
    let state = |agent: &mut Borel, archive: &mut Archive| {
        archive.scope("policy", |archive| agent.keep_policy(archive))?;
        agent.keep_training(archive)
    };
    let finish = |resume_every: usize| {
        let (mut agent, mut envs) = started("gridworld", &format!("{settings}\nmixing = 'replay'"));
        let (none, metrics) = (Dataset::new(envs.spec()).unwrap(), &mut Metrics::default());
        // Three waves of 81 steps, 21 tasks, 30 updates of the belief, and 26 of the base agent.
        for turn in 1..=320 {
            match agent.phase() {
                Phase::Offline => agent.study(&none, metrics).unwrap(),
                _ => agent.prepare(&mut envs, &none, metrics).unwrap(),
            }
            if turn % resume_every == 0 {
                let saved = Archive::write(|archive| state(&mut agent, archive)).unwrap();
                let saved_envs = envs.save().unwrap();
                (agent, envs) = started("gridworld", &format!("{settings}\nmixing = 'replay'"));
                Archive::read(&saved, |archive| state(&mut agent, archive)).unwrap();
                envs.restore(&saved_envs).unwrap();
            }
        }
        assert_eq!(agent.phase(), Phase::Offline);
        Archive::write(|archive| state(&mut agent, archive)).unwrap()
    };
    let unbroken = finish(usize::MAX);
    assert!(finish(9) == unbroken && finish(10) == unbroken);
}
