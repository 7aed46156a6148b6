//! Task distributions: trials in a batch, and the exact values of the built-in ones.

use halflight_envs::{
    ActionChoice, Clock, EnvBatch, EnvConfig, GridSearch, Lineup, Memory, Move, Observations,
    Policy, Starts, rng,
};

fn batch(id: &str, lines: &str, slots: usize) -> EnvBatch {
    let config: EnvConfig = toml::from_str(&format!("id = '{id}'\n{lines}")).unwrap();
    config.build(slots, 0).unwrap()
}

fn lineup(envs: &EnvBatch) -> Lineup {
    envs.spec().trials.as_ref().unwrap().training()
}

/// The mean return of each episode, over `rounds` trials in every slot.
fn returns(
    envs: &mut EnvBatch,
    rounds: usize,
    mut act: impl FnMut(&Observations, &mut [f32]),
) -> Vec<f64> {
    let (episodes, limit) = (lineup(envs).episodes as usize, envs.spec().time_limit.unwrap());
    let mut actions = vec![0.0; envs.slots() * envs.spec().actions.width()];
    let (mut sums, trials) = (vec![0.0; episodes], (rounds * envs.slots()) as f64);
    for time in 0..rounds * episodes * limit as usize {
        act(envs.observations(), &mut actions);
        let paid: f64 = envs.step(&actions).unwrap().steps.iter().map(|step| step.reward).sum();
        sums[time / limit as usize % episodes] += paid / trials;
    }
    sums
}

fn search(policy: GridSearch, rounds: usize) -> Vec<f64> {
    let (mut memory, mut rng) = (Memory::new(21, policy.memory_width()), rng::seeded(0));
    returns(&mut batch("gridworld", "", 21), rounds, |seen, actions| {
        memory.forget(&seen.first);
        policy.act(seen, &mut memory, ActionChoice::Sample, &mut rng, actions).unwrap();
    })
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], tolerance: f64) {
    let near = found.iter().zip(expected).all(|(one, other)| (one - other).abs() <= tolerance);
    assert!(near && found.len() == expected.len(), "{found:?}, not {expected:?}");
}

#[test]
fn the_grid_searches_earn_their_known_returns() {
    assert_near(&search(GridSearch::BayesOptimal, 2), &[4.0, 11.071, 11.071, 11.071], 5e-4);
    let total = |policy| search(policy, 400).iter().sum();
    assert_near(&[GridSearch::Thompson, GridSearch::ThompsonRedraw].map(total), &[11.7, 32.4], 0.5);
}

#[test]
fn a_trial_is_one_episode_of_the_batch_and_keeps_each_arrival() {
    let mut envs = batch("gridworld", "time_limit = 3\nargs.episodes = 2", 1);
    // The first goal is two cells to the right, and the second three.
    for (number, paid_at) in [(0, 2), (1, 3)] {
        assert_eq!((envs.observations().first[0], envs.observations().clock(0).episode), (true, 0));
        for time in 1..=6 {
            let (step, x) = (envs.step(&[2.0]).unwrap(), (time - 1) % 3 + 1);
            let shown = if time == 3 { 0 } else { x };
            assert_eq!(step.after.arrival(0), [x as f32, 0.0]);
            assert_eq!(step.after.observation(0), [shown as f32, 0.0]);
            assert_eq!(step.after.clock(0), Clock { episode: u32::from(time >= 3), step: shown });
            assert_eq!(step.steps[0].reward, if x == paid_at { 1.0 } else { -0.1 });
            assert_eq!((step.steps[0].ended(), step.after.first[0]), (time == 6, false));
        }
        let trial = envs.transitions().finished[0];
        assert_eq!((trial.number, trial.length), (number, 6));
    }
}

#[test]
fn a_batch_restored_within_a_trial_keeps_its_line_up() {
    let [mut saved, mut restored] = [(); 2].map(|()| batch("semi-circle", "time_limit = 4", 3));
    saved.line_up(Lineup { tasks: vec![90, 7], episodes: 3, starts: Starts::Uniform }, 5).unwrap();
    (0..6).for_each(|_| _ = saved.step(&[0.05; 6]).unwrap());
    restored.restore(&saved.save().unwrap()).unwrap();
    for _ in 0..30 {
        let [one, other] = [&mut saved, &mut restored].map(|envs| envs.step(&[0.05; 6]).unwrap());
        assert_eq!((&one.after, &one.finished), (&other.after, &other.finished));
    }
}

#[test]
fn the_reward_query_agrees_with_stepping_in_that_task_and_no_other() {
    for (id, starts) in [
        ("gridworld", Starts::Uniform),
        ("semi-circle", Starts::Uniform),
        ("sliders", Starts::Fixed),
    ] {
        let (mut envs, mut rng, mut differences) =
            (batch(id, "time_limit = 9", 1), rng::seeded(0), 0);
        envs.line_up(Lineup { tasks: vec![6], episodes: 2, starts }, 0).unwrap();
        let mut action = vec![0.0; envs.spec().actions.width()];
        for _ in 0..3000 {
            envs.spec().actions.sample(&mut rng, &mut action);
            let step = envs.step(&action).unwrap().clone();
            let (observation, arrival) = (step.before.observation(0), step.after.arrival(0));
            let asked = [Move { observation, action: &action, arrival }];
            assert_eq!(envs.task_rewards(6, &asked).unwrap(), step.after.previous_rewards, "{id}");
            differences +=
                u32::from(envs.task_rewards(2, &asked).unwrap() != step.after.previous_rewards);
        }
        assert!(differences > 10, "{id}");
    }
}

#[test]
fn what_a_distribution_lacks_is_refused() {
    let refusal = |outcome: halflight_envs::Result<()>| outcome.unwrap_err().to_string();
    let mut sliders = batch("sliders", "", 1);
    let usual = lineup(&sliders);
    let uniform = Lineup { starts: Starts::Uniform, ..usual.clone() };
    assert!(refusal(sliders.line_up(uniform, 0)).contains("the fixed start"));
    let beyond = Lineup { tasks: vec![10], ..usual.clone() };
    assert!(refusal(sliders.line_up(beyond, 0)).contains("0 to 9, not 10"));
    assert!(refusal(batch("tiger", "", 1).line_up(usual, 0)).contains("hidden tasks"));
    for mut envs in [batch("wind", "", 1), batch("sliders", "wrappers = [{kind = 'blank'}]", 1)] {
        assert!(refusal(envs.task_rewards(0, &[]).map(drop)).contains("no reward query"));
    }
}

#[test]
fn excluded_starts_avoid_the_goal_region() {
    let mut envs = batch("semi-circle", "", 500);
    let mut in_ring = |starts| {
        envs.line_up(Lineup { starts, ..lineup(&envs) }, 0).unwrap();
        let radii = envs.observations().values.chunks(2).map(|at| at[0].hypot(at[1]));
        radii.filter(|radius| (0.8..=1.2).contains(radius)).count()
    };
    assert!(in_ring(Starts::Uniform) > 100 && in_ring(Starts::Excluding) == 0);
}

#[test]
fn sliders_pay_for_their_pair_and_the_same_to_any_blind_policy() {
    let pairs = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0], [0, 2], [1, 3], [2, 4], [3, 0], [4, 1]];
    let mut envs = batch("sliders", "", 5);
    let trials = envs.spec().trials.clone().unwrap();
    for (lineup, pairs) in [trials.training(), trials.evaluation()].into_iter().zip(pairs.chunks(5))
    {
        envs.line_up(lineup, 0).unwrap();
        let knowing = returns(&mut envs, 1, |_, actions| {
            for (at, action) in actions.iter_mut().enumerate() {
                *action = f32::from(pairs[at / 5].contains(&(at % 5)));
            }
        });
        assert_near(&knowing, &[177.5; 2], 1e-4);
        let habit = [0.1, 0.03, 0.0, -0.1, 0.07].repeat(5);
        let blind = returns(&mut envs, 1, |_, actions| actions.copy_from_slice(&habit));
        assert_near(&blind, &[100.0; 2], 1e-4);
    }
}

#[test]
fn only_the_door_leads_out_of_the_room() {
    // The first task's door is straight up. Slot i walks at an angle of i degrees.
    let mut envs = batch("escape-room", "args.training_tasks = 1", 180);
    let heading = |degrees: u8| f32::from(degrees).to_radians().sin_cos();
    let actions: Vec<_> = (0..180).map(heading).flat_map(|(y, x)| [0.07 * x, 0.07 * y]).collect();
    let mut paid = [0.0; 180];
    for _ in 0..60 {
        let steps = &envs.step(&actions).unwrap().steps;
        paid.iter_mut().zip(steps).for_each(|(sum, step)| *sum += step.reward);
    }
    // The door spans 22.5 degrees, and the 15th step is the first beyond the wall.
    let expected = std::array::from_fn(|at| if (79..=101).contains(&at) { 46.0 } else { 0.0 });
    assert_eq!(paid, expected);
}

#[test]
fn each_task_has_its_own_steady_wind() {
    let mut envs = batch("wind", "", 40);
    let winds = envs.step(&[0.0; 80]).unwrap().after.values.clone();
    let twice: Vec<_> = winds.iter().map(|wind| 2.0 * wind).collect();
    assert_eq!(envs.step(&[0.0; 80]).unwrap().after.values, twice);
    let quadrant = |wind: &[f32]| usize::from(wind[0] > 0.0) + 2 * usize::from(wind[1] > 0.0);
    assert!((0..4).all(|of| winds.chunks(2).filter(|wind| quadrant(wind) == of).count() >= 7));
    assert!(winds.iter().all(|wind| wind.abs() <= 0.05));
}
