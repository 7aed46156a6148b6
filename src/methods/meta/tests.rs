use halflight_envs::{ActionChoice, EnvConfig, Memory, rng};

use super::{
    imagination::dirichlet,
    online::{Online, Variant},
    *,
};
use crate::{
    agent::{Archive, Metrics},
    methods::testing::{Run, actions_of},
};

const SLOTS: usize = 4;

fn run(variant: Variant, settings: &str) -> Run<Online> {
    Run::new(("sliders", SLOTS, 10_000), settings, |settings, setup| {
        Online::new(variant, settings, setup)
    })
}

#[test]
fn dirichlet_draws_average_to_their_parameter_however_small() {
    let (mean, mut rng) = ([0.6, 0.3, 0.099, 1e-3, 1e-30], rng::seeded(0));
    let draws: Vec<_> = (0..40_000).map(|_| dirichlet(&mean, &mut rng)).collect();
    for (index, mean) in mean.into_iter().enumerate() {
        let found = draws.iter().map(|draw| f64::from(draw[index])).sum::<f64>() / 40_000.0;
        assert!((found - mean).abs() < 0.01, "{found}, not {mean}");
    }
}

#[test]
fn a_virtual_trial_keeps_its_task_is_not_stored_and_reads_no_real_reward() {
    let play = |poisoned: bool| {
        let mut envs = EnvConfig::new("sliders").build(SLOTS, 0).unwrap();
        let spec = envs.spec();
        let budget = &crate::agent::MemoryBudget::unlimited();
        let setup = crate::methods::testing::setup(spec, budget, SLOTS, 999);
        let settings = &mut Settings::new("virtual_share = 1.0".parse().unwrap());
        let mut agent = Online::new(Variant::Sdvt, settings, &setup).unwrap();
        let mut memory = Memory::new(SLOTS, agent.policy().memory_width());
        let (mut actions, mut taken, mut tasks) = ([0.0; 5 * SLOTS], Vec::new(), Vec::new());
        for _ in 0..120 {
            let mut seen = envs.observations().clone();
            seen.previous_rewards.iter_mut().filter(|_| poisoned).for_each(|of| *of = f32::NAN);
            memory.forget(&seen.first);
            agent.explore(&seen, &mut memory, &mut actions).unwrap();
            let mut step = envs.step(&actions).unwrap().clone();
            for slot in (0..SLOTS).filter(|_| poisoned) {
                (step.steps[slot].reward, step.after.previous_rewards[slot]) = (f64::NAN, f32::NAN);
            }
            agent.learn(&step, &memory, &mut Metrics::default()).unwrap();
            taken.extend(actions);
            tasks.push(agent.progress.imagination.tasks[0].clone().unwrap());
        }
        assert_eq!(agent.progress.stored.len(), 0);
        assert_eq!(Vec::from_iter(tasks.chunk_by(PartialEq::eq).map(<[_]>::len)), [40; 3]);
        (taken, Archive::write(|archive| agent.keep_policy(archive)).unwrap())
    };
    assert!(play(false) == play(true));
}

#[test]
fn evaluation_never_imagines() {
    let [mut real, mut imagining] =
        [0, 1].map(|share| run(Variant::Sdvt, &format!("virtual_share = {share}")));
    // Too few steps for any update, and enough for virtual trials to be under way.
    imagining.play(5);
    let weights = Archive::write(|archive| imagining.agent.keep_policy(archive)).unwrap();
    Archive::read(&weights, |archive| real.agent.keep_policy(archive)).unwrap();
    let actions =
        |run: &Run<Online>| actions_of(run.agent.policy(), "sliders", ActionChoice::Greedy);
    assert_eq!(actions(&real), actions(&imagining));
}

#[test]
fn only_the_decoders_train_the_encoder() {
    for (belief_every, changes) in [(1_000_000, false), (100, true)] {
        let mut run = run(
            Variant::Varibad,
            &format!("belief_every = {belief_every}\nbelief.normalize_inputs = false"),
        );
        let weights = |run: &mut Run<Online>| {
            let policy = &mut run.agent.policy;
            let belief = Archive::write(|archive| {
                policy.augmentation.belief.as_mut().unwrap().keep_policy(archive)
            });
            [belief, Archive::write(|archive| policy.base.keep_policy(archive))].map(Result::unwrap)
        };
        let before = weights(&mut run);
        run.play(80);
        let after = weights(&mut run);
        assert_eq!([0, 1].map(|part| before[part] != after[part]), [changes, true]);
    }
}

#[test]
fn memory_outlasts_an_episode_and_not_a_trial() {
    for variant in [Variant::Varibad, Variant::Sdvt, Variant::Rl2] {
        let run = run(variant, "");
        let policy = run.agent.policy();
        // The encoder's or the base agent's state at each step, with the first slider held at `push`
        // for one step of the first trial. Every episode's first observation is the same.
        let states = |push: f32| {
            let mut envs = EnvConfig::new("sliders").build(1, 0).unwrap();
            let mut memory = Memory::new(1, policy.memory_width());
            let state = |time| {
                memory.forget(&envs.observations().first);
                let (seen, rng) = (envs.observations(), &mut rng::seeded(0));
                policy.act(seen, &mut memory, ActionChoice::Greedy, rng, &mut [0.0; 5]).unwrap();
                envs.step(&[
                    if time % 20 == 18 && time < 40 { push } else { 0.0 },
                    0.0,
                    0.0,
                    0.0,
                    0.0,
                ])
                .unwrap();
                memory.row(0)[..64].to_vec()
            };
            (0..43).map(state).collect::<Vec<_>>()
        };
        let [one, other] = [0.0, 0.1].map(states);
        assert_eq!(
            [18, 22, 39, 40, 42].map(|time| one[time] == other[time]),
            [true, false, false, true, true]
        );
    }
}
