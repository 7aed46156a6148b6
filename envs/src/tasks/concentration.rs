//! POPGym's Concentration: turn cards over two at a time, and find the pairs.

use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::{Task, discrete_action, foreign_state};
use crate::{Env, EnvSpec, Result, Space, Step, rng, state};

/// The name, the number of cards, and how many faces they show: colours or ranks.
const LEVELS: [(&str, usize, u8); 3] =
    [("ConcentrationEasy", 52, 2), ("ConcentrationMedium", 104, 2), ("ConcentrationHard", 52, 13)];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |(name, cards, faces)| {
        let summary = format!("Find the pairs among {cards} hidden cards of {faces} kinds");
        Task::new(format!("popgym/{name}"), summary, move |_| Ok(Concentration::new(cards, faces)))
    };
    LEVELS.map(task).into()
}

#[derive(Clone, Serialize, Deserialize)]
struct Concentration {
    /// Also the code for the back of a card.
    faces: u8,
    cards: Vec<u8>,
    /// What each card shows between turns: its face once it is paired.
    shown: Vec<u8>,
    /// The card turned in the first half of this turn.
    first: Option<usize>,
    steps: u32,
}

impl Concentration {
    fn new(cards: usize, faces: u8) -> Self {
        Self { faces, cards: vec![0; cards], shown: vec![faces; cards], first: None, steps: 0 }
    }

    fn max_steps(&self) -> u32 {
        2 * self.cards.len() as u32
    }

    fn pair_reward(&self) -> f64 {
        1.0 / (self.cards.len() / 2) as f64
    }

    /// What each card of a failed turn earns.
    fn waste_reward(&self) -> f64 {
        -1.0 / f64::from(self.max_steps())
    }

    fn is_paired(&self, card: usize) -> bool {
        self.shown[card] != self.faces
    }

    fn observe(&self, turned: impl IntoIterator<Item = usize>, observation: &mut [f32]) {
        observation.iter_mut().zip(&self.shown).for_each(|(seen, &face)| *seen = face.into());
        turned.into_iter().for_each(|card| observation[card] = self.cards[card].into());
    }
}

impl Env for Concentration {
    fn spec(&self) -> EnvSpec {
        let table = Space::MultiDiscrete(vec![usize::from(self.faces) + 1; self.cards.len()]);
        EnvSpec {
            time_limit: Some(self.max_steps()),
            reward_range: Some((2.0 * self.waste_reward(), self.pair_reward())),
            ..EnvSpec::new(table, Space::Discrete(self.cards.len()))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.cards.iter_mut().zip((0..self.faces).cycle()).for_each(|(card, face)| *card = face);
        self.cards.shuffle(&mut rng::seeded(seed));
        self.shown.fill(self.faces);
        (self.first, self.steps) = (None, 0);
        self.observe(None, observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let card = discrete_action(action, self.cards.len())?;
        let first = self.first.take();
        self.observe(first.into_iter().chain([card]), observation);
        let (is_new, face) = (!self.is_paired(card), self.cards[card]);
        let reward = match first {
            None if is_new => {
                self.first = Some(card);
                0.0
            }
            None => self.waste_reward(),
            Some(first) if is_new && first != card && self.cards[first] == face => {
                (self.shown[first], self.shown[card]) = (face, face);
                self.pair_reward()
            }
            Some(_) => 2.0 * self.waste_reward(),
        };
        self.steps = self.steps.saturating_add(1);
        let terminated = reward > 0.0 && !self.shown.contains(&self.faces);
        Ok(Step { reward, terminated, truncated: self.steps >= self.max_steps() })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(self).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let saved: Self = state::decode(saved)?;
        let sizes = |game: &Self| (game.faces, game.cards.len(), game.shown.len());
        let is_card = |(&face, &shown)| face < self.faces && [face, self.faces].contains(&shown);
        let is_ours = sizes(&saved) == sizes(self)
            && saved.cards.iter().zip(&saved.shown).all(is_card)
            && saved.first.is_none_or(|first| first < self.cards.len());
        if !is_ours {
            return Err(foreign_state());
        }
        *self = saved;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::RngExt;

    use super::*;
    use crate::tasks::original::Original;

    /// A card that starts or completes a pair.
    fn best_card(game: &Concentration) -> usize {
        let fits = |card: usize| {
            game.first.is_none_or(|first| first != card && game.cards[first] == game.cards[card])
        };
        (0..game.cards.len()).find(|&card| !game.is_paired(card) && fits(card)).unwrap()
    }

    #[test]
    fn concentration_matches_python_step_for_step() {
        let (mut original, mut rng) = (Original::start(), rng::seeded(0));
        for (name, cards, faces) in LEVELS {
            let (mut ours, mut endings) = (Concentration::new(cards, faces), BTreeSet::new());
            original.make_like(name, &ours);
            for (seed, accuracy) in (0..).zip([0.0, 0.5, 0.9, 1.0, 1.0]) {
                let mut first = vec![f32::NAN; cards];
                ours.reset(seed, &mut first).unwrap();
                assert_eq!(original.reset(seed), first);
                let dealt: Vec<u8> = original.state();
                let count = |pile: &[u8], face| pile.iter().filter(|&&card| card == face).count();
                assert!((0..faces).all(|face| count(&ours.cards, face) == count(&dealt, face)));
                ours.cards = dealt;
                for time in 0.. {
                    let card = match rng.random_bool(accuracy) {
                        // Turns one card twice for half of the time, and wins at the last step.
                        _ if seed == 4 && time < cards => 0,
                        true => best_card(&ours),
                        false => rng.random_range(0..cards),
                    };
                    let (step, _) = original.step_alike(&mut ours, card as f32);
                    if step.ended() {
                        endings.insert((step.terminated, step.truncated));
                        break;
                    }
                }
            }
            assert_eq!(endings.len(), 3, "{name}");
        }
    }

    #[test]
    fn cards_are_shuffled_as_in_python() {
        let (mut original, mut ours) = (Original::start(), Concentration::new(52, 13));
        original.make_like("ConcentrationHard", &ours);
        let start = |seed| {
            ours.reset(seed, &mut [0.0; 52]).unwrap();
            ours.cards.clone()
        };
        original.assert_same_boards(1500, start, |cards| {
            [&[cards.windows(2).map(|pair| u8::from(pair[0] == pair[1])).sum()], cards].concat()
        });
    }
}
