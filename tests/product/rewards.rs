//! Rewards of any size, and rewards that random play never finds.

use halflight::{
    Registry,
    envs::{EnvSpec, Space},
};

use crate::{
    common::{Sandbox, metrics, number, weights},
    toys::*,
    trials::{NEURAL, OFFLINE, Trial, offline_trials, trials},
};

/// Ten times, pays `unit` for naming the sign of what is shown. Chance earns 5 units.
fn sign(unit: f64) -> Registry {
    let shown = |play: &Play, time| play.draw(time, 2000) as f32 / 1000.0 - 0.9995;
    toy(EnvSpec::new(Space::vector(&[-1.0], &[1.0]), Space::Discrete(2)), move |play| {
        let time = play.actions.len();
        let right = time > 0 && (play.actions[time - 1] == 1) == (shown(play, time - 1) > 0.0);
        show_all(vec![shown(play, time)]).pay(unit * f64::from(right)).end_if(time == 10)
    })
}

/// Every agent online, and one that stands for those that also learn from a data set.
fn learners(registry: &Registry) -> Vec<Trial<'_>> {
    let offline = offline_trials(registry, "toy", 12_000, OFFLINE).into_iter();
    let online = trials(registry, "toy", 12_000, NEURAL).into_iter();
    online.chain(offline.filter(|trial| trial.kind == "rql-ais")).collect()
}

fn every_agent_learns_from_rewards_of(unit: f64) {
    let (scaled, plain) = (sign(unit), sign(1.0));
    for (trial, control) in learners(&scaled).iter().zip(learners(&plain)) {
        let score = trial.score(None).mean_return / unit;
        // These two stay under 9 in so few steps with a unit of 1 too.
        let is_slow =
            trial.kind == "rem-dyna" || trial.kind == "rql-ais" && trial.default("data").is_some();
        let least = if is_slow { (control.score(None).mean_return - 1.0).max(6.5) } else { 9.0 };
        assert!(score > least, "{}: {score} is not above {least}", trial.kind);
    }
}

#[test]
fn every_agent_learns_from_rewards_of_a_thousand() {
    every_agent_learns_from_rewards_of(1e3);
}

#[test]
fn every_agent_learns_from_rewards_of_a_thousandth() {
    every_agent_learns_from_rewards_of(1e-3);
}

#[test]
fn the_scale_is_found_saved_and_can_be_overridden() {
    let registry = sign(1e3);
    let all = trials(&registry, "toy", 100, NEURAL);
    let trial = all.iter().find(|trial| trial.kind == "rql-ais").unwrap();
    for (trial, scale) in [(trial.clone(), 1e-3), (trial.with("agent.reward_scale=7"), 7.0)] {
        let text = std::fs::read_to_string(trial.train().path().join("config.toml")).unwrap();
        let agent = &text.parse::<toml::Table>().unwrap()["agent"];
        let found = [&agent["reward_scale"], &agent["memory"]["reward_unit"]];
        for (found, expected) in found.into_iter().zip([scale, 1e3]) {
            assert!((found.as_float().unwrap() / expected - 1.0).abs() < 0.2, "{found}");
        }
    }
}

#[test]
fn sac_finds_a_flow_that_costs_hundreds_to_miss() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "valve.py",
        "import gymnasium as gym, numpy as np\n\
         class Valve(gym.Env):\n \
             observation_space, action_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Box(30, 1000, (1,))\n \
             def show(self):\n  self.x = self.np_random.uniform(-1, 1)\n  return np.float32([self.x])\n \
             def reset(self, *, seed=None, options=None):\n  \
                 super().reset(seed=seed)\n  self.time = 0\n  return self.show(), {}\n \
             def step(self, action):\n  \
                 cost, self.time = abs(float(action[0]) - 700 - 200 * self.x), self.time + 1\n  \
                 return self.show(), -cost, self.time == 10, False, {}\n\
         gym.register('Valve-v0', entry_point=Valve)\n",
    );
    sandbox.json(
        "train --agent sac --env gym:valve:Valve-v0 --steps 8000 --threads 1 --out run \
         --set env.workers=1 --set eval.every=0",
    );
    // The best steady flow loses 1,000, and the greatest 3,000.
    let score = number(&sandbox.json("eval run"), "mean_return");
    assert!(score > -300.0, "{score}");
}

#[test]
fn the_bonus_opens_a_lock_that_random_play_does_not_and_is_no_part_of_a_return() {
    const DIGITS: usize = 10;
    // A wrong digit of four starts again, so random play opens it once in a million tries.
    let registry = toy(symbols(DIGITS + 1, 4), |play| {
        let enter = |at: usize, &digit: &usize| if digit == at * at / 3 % 4 { at + 1 } else { 0 };
        let entered = play.actions.iter().fold(0, enter);
        let open = entered == DIGITS;
        show(entered).pay(open.into()).end_if(open).cut_if(!open && play.actions.len() == 20)
    });
    let all = trials(&registry, "toy", 24_000, &[&["dqn"]]);
    let trial = all.iter().find(|trial| trial.kind == "dqn").unwrap().with("agent.discount=0.9");
    let returns = |trial: &Trial| -> Vec<f64> {
        let lines = metrics(trial.train().path());
        lines.iter().filter_map(|line| line["train/return"].as_f64()).collect()
    };
    let with = returns(&trial);
    assert!(with[0] == 0.0 && with[with.len() - 1] > 0.5, "{with:?}");
    assert!(returns(&trial.with("agent.exploration_bonus=0")).iter().all(|&of| of == 0.0));
}

#[test]
fn the_episodic_bonus_pays_for_each_new_cell_and_not_for_staying_in_one() {
    // A step forward pays nothing, and staying pays 0.1. Four steps of the eight reach the last cell.
    let registry = toy(symbols(6, 2), |play| {
        let (time, cell) = (play.actions.len(), play.actions.iter().sum::<usize>().min(4));
        let stayed = play.actions.last() == Some(&0);
        show(if time == 0 { 5 } else { cell }).pay(0.1 * f64::from(stayed)).cut_if(time == 8)
    });
    let all = trials(&registry, "toy", 8_000, &[&["dqn"]]);
    let trial = all.iter().find(|trial| trial.kind == "dqn").unwrap();
    let trial = trial.with("agent.discount=0.5").with("agent.reward_scale=1");
    for (bonus, expected) in [(0, 0.8), (1, 0.4)] {
        let score = trial.with(&format!("agent.episodic_bonus={bonus}")).score(None).mean_return;
        assert!((score - expected).abs() < 1e-6, "{bonus}: {score}");
    }
}

#[test]
fn dynas_initial_value_is_in_the_tasks_own_unit() {
    let sandbox = Sandbox::new();
    // The goal is too far to reach in these steps.
    let table = |value: u8, scale: f64| {
        let keys = format!("--set agent.initial_value={value} --set agent.reward_scale={scale}");
        let run = format!("{value}-{scale}");
        sandbox.json(&format!(
            "train rem-dyna/continuous-gridworld --steps 5 --set eval.every=0 {keys} --out {run}"
        ));
        weights(&sandbox.path(&run))
    };
    let plain = table(1, 1.0);
    assert!(table(2, 0.5) == plain && table(2, 1.0) != plain);
}
