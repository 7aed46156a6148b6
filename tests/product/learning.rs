//! Agents learn what needs memory, and their controls do not.

use crate::trials::RECURRENT;
use halflight::{
    Registry, Result,
    envs::{Env, EnvSpec, Space, Step, rng},
};

use crate::{
    common::weights,
    toys::masked,
    trials::{Trial, trials},
};

/// The share of T-maze episodes that end in the correct arm, which pays 4 where the other pays -0.1.
fn correct_share(trial: &Trial) -> f64 {
    (trial.score(None).mean_return + 0.1) / 4.1
}

fn t_maze(registry: &Registry) -> impl Iterator<Item = Trial<'_>> {
    let recurrent =
        trials(registry, "t-maze", 16_000, &[RECURRENT]).into_iter().filter(Trial::is_recurrent);
    recurrent.map(|trial| {
        // Its latent can tell the cue from the future, so its memory learns later.
        let trial = if trial.kind == "pgif" { trial.with("steps=32000") } else { trial };
        trial
            .with("env.count=16")
            .with("env.args.length=3")
            .with("env.time_limit=30")
            .with("agent.discount=0.9")
            // With 200, `brac` finds the cue in only about half of the seeds.
            .with("agent.behaviour.updates=800")
    })
}

fn every_recurrent_agent_learns_the_t_maze(core: &str) {
    let registry = Registry::default();
    for trial in t_maze(&registry) {
        let share = correct_share(&trial.with(&format!("agent.memory={{kind={core:?}, size=16}}")));
        assert!(share > 0.95, "{} with {core}: {share}", trial.kind);
    }
}

#[test]
fn lstm_serves_every_agent() {
    every_recurrent_agent_learns_the_t_maze("lstm");
}

#[test]
fn gru_serves_every_agent() {
    every_recurrent_agent_learns_the_t_maze("gru");
}

#[test]
fn min_gru_serves_every_agent() {
    every_recurrent_agent_learns_the_t_maze("min-gru");
}

#[test]
fn lru_serves_every_agent() {
    every_recurrent_agent_learns_the_t_maze("lru");
}

#[test]
fn gated_lru_serves_every_agent() {
    every_recurrent_agent_learns_the_t_maze("gated-lru");
}

#[test]
fn transformer_serves_every_agent() {
    every_recurrent_agent_learns_the_t_maze("transformer");
}

#[test]
fn frame_stack_serves_every_agent() {
    every_recurrent_agent_learns_the_t_maze("frame-stack");
}

#[test]
fn bf16_rounds_differently_and_learns_all_the_same() {
    let registry = Registry::default();
    for trial in t_maze(&registry).filter(|trial| ["ppo", "rql-ais"].contains(&trial.kind)) {
        let rounded = trial.with("precision=bf16");
        assert!(weights(rounded.train().path()) != weights(trial.train().path()));
        assert!(correct_share(&rounded) > 0.95, "{}", trial.kind);
    }
}

#[test]
fn without_memory_no_agent_beats_chance_in_the_t_maze() {
    let registry = Registry::default();
    for trial in t_maze(&registry) {
        let share = correct_share(&trial.with("agent.memory={kind=\"none\"}"));
        assert!(share < 0.58, "{}: {share}", trial.kind);
    }
}

#[test]
fn the_ais_losses_fall_wherever_they_are_an_option() {
    let registry = Registry::default();
    for trial in t_maze(&registry).filter(|trial| trial.default("agent.ais").is_some()) {
        let run = trial.with("agent.ais={}").train();
        let lines = crate::common::metrics(run.path());
        let losses: Vec<_> =
            lines.iter().filter_map(|line| line["loss/observation"].as_f64()).collect();
        assert!(losses[losses.len() - 1] < losses[0] / 3.0, "{}: {losses:?}", trial.kind);
    }
}

/// Shows a bit, then a blank, and pays by the distance of the second action from the bit's own.
struct Aim {
    actions: Space,
    best: [Vec<f32>; 2],
    bit: usize,
    waited: bool,
}

impl Env for Aim {
    fn spec(&self) -> EnvSpec {
        EnvSpec::new(Space::Discrete(3), self.actions.clone())
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.bit, self.waited) = ((seed % 2) as usize, false);
        observation[0] = self.bit as f32;
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        observation[0] = 2.0;
        let miss: f32 =
            action.iter().zip(&self.best[self.bit]).map(|(taken, best)| (taken - best).abs()).sum();
        let terminated = std::mem::replace(&mut self.waited, true);
        Ok(Step {
            reward: if terminated { -f64::from(miss) } else { 0.0 },
            terminated,
            truncated: false,
        })
    }
}

#[test]
fn every_kind_of_action_space_is_learned() {
    let reals = Space::vector(&[10.0, -1.0], &[14.0, 0.0]);
    for (actions, best) in [
        (Space::MultiDiscrete(vec![3, 2]), [vec![2.0, 0.0], vec![0.0, 1.0]]),
        (Space::MultiBinary(3), [vec![1.0, 0.0, 1.0], vec![0.0, 0.0, 0.0]]),
        (reals.clone(), [vec![11.0, -0.2], vec![13.0, -0.7]]),
        (
            Space::Tuple(vec![reals, Space::Discrete(2)]),
            [vec![11.0, -0.2, 1.0], vec![13.0, -0.7, 0.0]],
        ),
    ] {
        let name = actions.to_string();
        let has_choices = matches!(actions, Space::MultiDiscrete(_) | Space::MultiBinary(_));
        let others: &[_] = if has_choices {
            &["rql-ais", "r2d2", "sac", "brac", "pgif", "active-inference"]
        } else {
            &[]
        };
        let aim =
            move || Aim { actions: actions.clone(), best: best.clone(), bit: 0, waited: false };
        let registry = Registry::default().with_task("aim", aim);
        for trial in trials(&registry, "aim", 12_000, &[&["ppo", "bc"], others]) {
            if trial.kind == "dqn" {
                continue;
            }
            // Without the bit, the best mean miss is 1 or more.
            let miss =
                -trial.with("agent.base.memory={kind='lstm', size=16}").score(None).mean_return;
            assert!(miss < 0.3, "{} on {name}: {miss}", trial.kind);
        }
    }
}

/// Shows which option of each of two choices is forbidden. Higher options of the first pay more, and
/// lower ones of the second.
struct Dials {
    seed: u64,
    time: u64,
}

impl Dials {
    fn forbidden(&self) -> [usize; 2] {
        [0, 1].map(|dial| (rng::nth(self.seed, 2 * self.time + dial) % 3) as usize)
    }
}

impl Env for Dials {
    fn spec(&self) -> EnvSpec {
        let dials = Space::MultiDiscrete(vec![3, 3]);
        masked(EnvSpec::new(dials.clone(), dials))
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        *self = Self { seed, time: 0 };
        observation.copy_from_slice(&self.forbidden().map(|option| option as f32));
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let [first, second] = self.forbidden().map(|option| option as f32);
        assert!(action[0] != first && action[1] != second, "{action:?} is forbidden");
        let best = if first == 2.0 { 1.0 } else { 2.0 } - f32::from(second == 0.0);
        self.time += 1;
        observation.copy_from_slice(&self.forbidden().map(|option| option as f32));
        let reward = (action[0] - action[1] - best).into();
        Ok(Step { reward, terminated: self.time == 3, truncated: false })
    }

    fn action_mask(&self, mask: &mut [bool]) {
        let [first, second] = self.forbidden();
        mask.fill(true);
        (mask[first], mask[3 + second]) = (false, false);
    }
}

#[test]
fn masks_hold_for_each_of_several_choices() {
    let registry = Registry::default().with_task("dials", || Dials { seed: 0, time: 0 });
    let covered = ["rql-ais", "r2d2", "dqn", "sac", "pgif", "active-inference"];
    for trial in trials(&registry, "dials", 5000, &[&covered]) {
        // Random play loses 4 an episode.
        let regret = -trial.score(None).mean_return;
        assert!(regret < 0.2, "{}: {regret}", trial.kind);
    }
}
