//! Exact fixed points, and the path of a picture from the task to a state.

use halflight_envs::{Env, EnvConfig, EnvSpec, Space, Step, rng};
use rand::RngExt;

use super::*;
use crate::{experience::Drawn, methods::testing};

type Run = testing::Run<ActiveInference>;

/// From an observation, an action and a coin to the next observation, the reward and the end.
type Rule = fn(f32, usize, bool) -> (f32, f64, bool);

/// A task of one number, which starts at 2.
struct Chain(Rule, f32, bool);

impl Env for Chain {
    fn spec(&self) -> EnvSpec {
        EnvSpec::new(Space::unbounded(1), Space::Discrete(2))
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.1, self.2, observation[0]) = (2.0, rng::seeded(seed).random(), 2.0);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let (next, reward, terminated) = self.0(self.1, action[0] as usize, self.2);
        (self.1, observation[0]) = (next, next);
        Ok(Step { reward, terminated, truncated: false })
    }
}

/// `G` and `q` of both actions at each of `observations`, after training.
fn learned(rule: Rule, settings: &str, observations: &[f32]) -> (Vec<f32>, Vec<f32>) {
    let settings = format!(
        "{settings}\nprecision = 1\nnormalize_observations = false\nupdate_every = 8\n\
         learning_rate = [3e-3, 0]\nefe_learning_rate = [3e-3, 0]"
    );
    let envs = EnvBatch::from_envs(vec![Box::new(Chain(rule, 0.0, false))], 0).unwrap();
    let mut run = Run::on(envs, 20_000, &settings, ActiveInference::new);
    run.play(20_000);
    let policy = &run.agent.policy;
    let states = matrix(observations.to_vec(), 1, &policy.encoder.device);
    let q = policy.log_probabilities(policy.network.actor.forward(states.clone()), &[]).exp();
    (values(&policy.network.efe.forward(states)), values(&q))
}

#[test]
fn the_expected_free_energy_and_the_policy_reach_their_fixed_point() {
    let rule: Rule = |at, action, _| match (at == 2.0, action) {
        (true, 0) => (0.0, 0.5, true),
        (true, _) => (-1.0, 0.0, false),
        (false, _) => (0.0, 1.0 - action as f64, true),
    };
    let (efe, q) = learned(rule, "surprise_weight = 0", &[2.0, -1.0]);
    let found = [efe[0], efe[1], efe[2], efe[3], q[1], q[2]];
    let expected = [-0.5, -0.724, -1.0, 0.0, 0.556, 0.731];
    assert!(found.iter().zip(expected).all(|(found, of)| (found - of).abs() < 0.03), "{found:?}");
}

#[test]
fn an_action_with_an_unpredictable_outcome_costs_its_variance() {
    let rule: Rule =
        |at, action, coin| (action as f32 * if coin { 1.0 } else { -1.0 }, 0.0, at != 2.0);
    let (efe, _) = learned(rule, "", &[2.0]);
    assert!((efe[1] - efe[0] - 0.99).abs() < 0.1, "{efe:?}");
}

/// An agent on `cartpole-pixels` with a small VAE, after its pre-training.
fn pretrained(updates: u64, frozen: bool) -> Run {
    let settings = format!(
        "[vae]\nlatent = 8\nhidden = [32]\nfrozen = {frozen}\n\
         convolutions = [{{ channels = 8, kernel = 8, stride = 4 }}, {{ channels = 8, kernel = 3, stride = 2 }}]\n\
         pretraining = {{ steps = 1500, updates = {updates}, batch_size = 8 }}"
    );
    let mut run = Run::new(("cartpole-pixels", 1, 1000), &settings, ActiveInference::new);
    run.prepare();
    run
}

/// The first `count` steps in the buffer.
fn replayed(run: &Run, count: u64) -> Steps {
    let drawn: Vec<_> = (0..count).map(|id| Drawn { id, weight: 1.0 }).collect();
    Steps::gather(&run.agent.experience.replay, &drawn, &run.agent.policy.layout)
}

#[test]
fn replay_gives_the_states_of_acting_and_no_stack_crosses_episodes() {
    for frozen in [false, true] {
        let (mut run, mut acted, mut time) = (pretrained(2, frozen), Vec::new(), 0);
        for _ in 0..80 {
            let seen = run.envs.observations();
            run.memory.forget(&seen.first);
            time = if seen.first[0] { 1 } else { time + 1 };
            let (state, stacks) = run.agent.policy.infer(seen, &run.memory);
            assert_eq!(stacks[0].len(), time.min(4) * 3 * 37 * 85);
            acted.push(values(&state));
            run.play(1);
        }
        let (steps, vae) = (replayed(&run, 79), run.agent.policy.network.vae.as_ref());
        assert!(steps.terminated.iter().filter(|&&ended| ended).count() >= 2);
        let [before, now, next] = [When::Before, When::Now, When::Next]
            .map(|when| values(&run.agent.states(&steps, when, vae).0));
        for step in 0..79 {
            let is = |states: &[f32], time: usize| states[16 * step..][..16] == acted[time];
            assert!(is(&now, step), "{step}");
            assert!(steps.first[step] || is(&before, step - 1), "{step}");
            assert!(steps.terminated[step] || is(&next, step + 1), "{step}");
        }
    }
}

#[test]
fn the_agents_losses_reach_the_encoder_unless_it_is_frozen() {
    for frozen in [false, true] {
        let mut run = pretrained(2, frozen);
        run.play(20);
        run.agent.config.vae.0.as_mut().unwrap().weight = 0.0;
        let (agent, steps) = (&run.agent, replayed(&run, 16));
        let (gradients, ()) = Gradients::of(&agent.policy.network, |network| {
            (agent.loss(network, &steps, &mut rng::seeded(0), &mut Metrics::default()), ())
        });
        assert_eq!(gradients.norm(&agent.policy.network.vae) == 0.0, frozen);
    }
}

/// The R² of a linear read-out of the pole's angle from the latent's mean, on held-out steps.
fn angle_r2(run: &Run) -> f64 {
    let [mut pictures, mut truth] =
        ["cartpole-pixels", "cartpole"].map(|id| EnvConfig::new(id).build(1, 99).unwrap());
    let (policy, mut rng) = (&run.agent.policy, rng::seeded(1));
    let (mut memory, mut samples) = (Memory::new(1, policy.memory_width()), Vec::new());
    for _ in 0..600 {
        memory.forget(&pictures.observations().first);
        let (state, stacks) = policy.infer(pictures.observations(), &memory);
        policy.encoder.remember(&stacks, &mut memory);
        let inputs: Vec<_> =
            values(&state)[..8].iter().chain(&[1.0]).map(|&of| f64::from(of)).collect();
        samples.push((inputs, f64::from(truth.observations().values[2])));
        let action = [f32::from(rng.random::<bool>())];
        pictures.step(&action).and(truth.step(&action)).unwrap();
    }
    let ((fitted, held_out), mut weights) = (samples.split_at(400), [0.0; 9]);
    let miss = |(inputs, angle): &(Vec<f64>, f64), weights: &[f64]| {
        angle - inputs.iter().zip(weights).map(|(a, b)| a * b).sum::<f64>()
    };
    // Least squares, one weight at a time.
    for at in (0..9).cycle().take(9000) {
        let along: f64 = fitted.iter().map(|of| of.0[at] * miss(of, &weights)).sum();
        weights[at] += along / fitted.iter().map(|of| of.0[at].powi(2)).sum::<f64>();
    }
    let mean = held_out.iter().map(|of| of.1).sum::<f64>() / held_out.len() as f64;
    let spread: f64 = held_out.iter().map(|of| (of.1 - mean).powi(2)).sum();
    1.0 - held_out.iter().map(|of| miss(of, &weights).powi(2)).sum::<f64>() / spread
}

#[test]
fn the_pole_angle_can_be_read_from_the_latent_after_pre_training() {
    let [before, after] = [1, 500].map(|updates| angle_r2(&pretrained(updates, true)));
    println!("R² {before:.3} before pre-training and {after:.3} after");
    assert!(after >= 0.8 && after > before, "{before}, {after}");
}
