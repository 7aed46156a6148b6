//! Playing a task at random, for a [`Probe`].

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hasher},
};

use halflight_envs::{EnvBatch, EnvConfig, Result, rng};

use super::evaluator::mean_and_error;
use crate::{agent::Probe, config::Registry, nn::random_action};

/// Every run of a task plays the same episodes, so that all seeds get the same defaults.
const SEED: u64 = 0x5eed;
const SLOTS: usize = 4;
/// It plays until every slot has finished an episode, and there are this many of those or of steps.
const EPISODES: usize = 200;
const STEPS: usize = 4000;
/// An episode that lasts this long counts as endless.
const LONGEST: usize = 1024;

/// A short run is a sign of slow steps, so the probe takes no more than this share of them.
const SHARE: u64 = 4;
const LEAST_STEPS: u64 = 400;

/// A few gains say little about how often they come. The probe then plays on until it has this many,
/// for at most these steps and this share of the run's.
const GAINS: usize = 8;
const PATIENT_STEPS: u64 = 40_000;
const PATIENT_SHARE: u64 = 50;

/// For a run of `steps`. `None` if the task fails, which training then reports with its step.
pub(crate) fn probe_task(registry: &Registry, task: &EnvConfig, steps: u64) -> Option<Probe> {
    let mut task = task.clone();
    task.workers = task.workers.map(|_| 1);
    // A simulator that is given one copy may not allow more.
    let slots = task.count.filter(|_| task.is_gymnasium()).map_or(SLOTS, |count| count.min(SLOTS));
    play(&mut registry.envs(&task, slots, SEED, None).ok()?, slots, steps).ok()
}

fn play(envs: &mut EnvBatch, slots: usize, steps: u64) -> Result<Probe> {
    let most_steps = (steps / SHARE).max(LEAST_STEPS) as usize;
    let (patient_steps, mut gains) = ((steps / PATIENT_SHARE).min(PATIENT_STEPS) as usize, 0);
    let (space, mut rng) = (envs.spec().actions.clone(), rng::seeded(SEED));
    let (mut actions, mut last) = (vec![0.0; slots * space.width()], vec![None; slots]);
    let (mut rewards, mut pairs, mut returns) = (Vec::new(), Vec::new(), Vec::new());
    let (mut lengths, mut finished, mut longest) = (vec![0; slots], vec![false; slots], 0);
    let (mut shortest, mut seen) = (None::<usize>, BTreeSet::new());
    while longest < LONGEST
        && rewards.len() < most_steps
        && (finished.contains(&false) || returns.len() < EPISODES && rewards.len() < STEPS)
        || (1..GAINS).contains(&gains) && rewards.len() < patient_steps
    {
        for (slot, action) in actions.chunks_mut(space.width()).enumerate() {
            random_action(&space, envs.observations().mask(slot), &mut rng, action);
        }
        let step = envs.step(&actions)?;
        for (slot, of) in step.steps.iter().enumerate() {
            let mut hasher = DefaultHasher::new();
            step.after.observation(slot).iter().for_each(|value| hasher.write_u32(value.to_bits()));
            seen.insert(hasher.finish());
            rewards.push(of.reward);
            pairs.extend(last[slot].map(|last| [last, of.reward]));
            last[slot] = (!of.ended()).then_some(of.reward);
            longest = longest.max(lengths[slot] + 1).min(LONGEST);
            gains += usize::from(of.reward > 0.0);
            if of.terminated {
                shortest = Some(shortest.unwrap_or(usize::MAX).min(lengths[slot] + 1));
            }
            lengths[slot] = if of.ended() { 0 } else { lengths[slot] + 1 };
            finished[slot] |= of.ended();
        }
        returns.extend(step.finished.iter().map(|episode| episode.total_return));
    }
    let mut counts = BTreeMap::<_, usize>::new();
    rewards.iter().for_each(|reward| *counts.entry((reward + 0.0).to_bits()).or_default() += 1);
    let usual = counts.iter().max_by_key(|of| of.1).map_or(0.0, |of| f64::from_bits(*of.0));
    let mean = |of: &dyn Fn(f64) -> f64| {
        rewards.iter().map(|&reward| of(reward)).sum::<f64>() / rewards.len() as f64
    };
    let (mean_return, return_error) =
        if returns.is_empty() { (0.0, 0.0) } else { mean_and_error(&returns) };
    Ok(Probe {
        episodes: returns.len(),
        longest,
        shortest,
        mean_return,
        return_error,
        largest_reward: rewards.iter().fold(0.0, |most, reward| reward.abs().max(most)),
        reward_rms: mean(&|reward| reward * reward).sqrt(),
        reward_density: mean(&|reward| f64::from(reward != usual)),
        gain_density: mean(&|reward| f64::from(reward > usual.max(0.0))),
        reward_correlation: correlation(&pairs),
        distinct_observations: seen.len(),
    })
}

fn correlation(pairs: &[[f64; 2]]) -> f64 {
    let means =
        [0, 1].map(|side| pairs.iter().map(|of| of[side]).sum::<f64>() / pairs.len() as f64);
    let product = |a: usize, b: usize| {
        pairs.iter().map(|of| (of[a] - means[a]) * (of[b] - means[b])).sum::<f64>()
    };
    let varies = |side: usize| pairs.iter().any(|of| of[side] != pairs[0][side]);
    if varies(0) && varies(1) {
        product(0, 1) / (product(0, 0) * product(1, 1)).sqrt()
    } else {
        1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_probe_finds_what_is_known_of_three_tasks() {
        let of = |id| probe_task(&Registry::default(), &EnvConfig::new(id), 1_000_000).unwrap();
        // One guess in four is right, whatever came before.
        let guesses = of("popgym/RepeatFirstEasy");
        assert_eq!((guesses.shortest, guesses.longest), (Some(51), 51));
        assert!((guesses.mean_return + 0.5).abs() < 4.0 * guesses.return_error, "{guesses:?}");
        assert!(
            (guesses.gain_density - 0.25).abs() < 0.03 && guesses.reward_correlation.abs() < 0.06
        );
        let steady = of("cartpole");
        assert_eq!(
            [steady.reward_density, steady.reward_rms, steady.reward_correlation],
            [0.0, 1.0, 1.0]
        );
        assert!(of("minigrid/DoorKey-8x8").gain_density < 1e-3);
    }
}
