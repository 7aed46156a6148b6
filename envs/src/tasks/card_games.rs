//! The card games of POPGym (Morad et al.), each of which asks for a different kind of memory.

use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::{Task, discrete_action, foreign_state};
use crate::{Env, EnvSpec, Error, Result, Space, Step, rng, state};

const DECK: usize = 52;
const COLOURS: usize = 2;
const SUITS: usize = 4;
const RANKS: usize = 13;

#[derive(Clone, Copy)]
enum Game {
    /// The card on show counts as the first of `lag`.
    RepeatPrevious {
        lag: usize,
    },
    RepeatFirst,
    CountRecall,
    Autoencode,
    HigherLower,
}

/// The name, the game, the number of decks, and how many faces the cards show.
const GAMES: [(&str, Game, usize, usize); 15] = [
    ("RepeatPreviousEasy", Game::RepeatPrevious { lag: 4 }, 1, SUITS),
    ("RepeatPreviousMedium", Game::RepeatPrevious { lag: 32 }, 2, SUITS),
    ("RepeatPreviousHard", Game::RepeatPrevious { lag: 64 }, 3, SUITS),
    ("RepeatFirstEasy", Game::RepeatFirst, 1, SUITS),
    ("RepeatFirstMedium", Game::RepeatFirst, 8, SUITS),
    ("RepeatFirstHard", Game::RepeatFirst, 16, SUITS),
    ("CountRecallEasy", Game::CountRecall, 1, COLOURS),
    ("CountRecallMedium", Game::CountRecall, 2, SUITS),
    ("CountRecallHard", Game::CountRecall, 4, RANKS),
    ("AutoencodeEasy", Game::Autoencode, 1, SUITS),
    ("AutoencodeMedium", Game::Autoencode, 2, SUITS),
    ("AutoencodeHard", Game::Autoencode, 3, SUITS),
    ("HigherLowerEasy", Game::HigherLower, 1, RANKS),
    ("HigherLowerMedium", Game::HigherLower, 2, RANKS),
    ("HigherLowerHard", Game::HigherLower, 3, RANKS),
];

pub(crate) fn tasks() -> Vec<Task> {
    let task = |(name, game, decks, faces)| {
        let cards = decks * DECK;
        let summary = match game {
            Game::RepeatPrevious { lag } => format!("Name the suit shown {} steps ago", lag - 1),
            Game::RepeatFirst => format!("Name the first card's suit for {} steps", cards - 1),
            Game::CountRecall => format!("Say how often each of {faces} values has been dealt"),
            Game::Autoencode => format!("Watch {cards} suits, then recite them backwards"),
            Game::HigherLower => format!("Guess whether the next of {cards} cards ranks higher"),
        };
        Task::new(format!("popgym/{name}"), summary, move |_| Ok(CardGame::new(game, decks, faces)))
    };
    GAMES.into_iter().map(task).collect()
}

#[derive(Clone)]
struct CardGame {
    game: Game,
    faces: usize,
    deal: Deal,
}

#[derive(Clone, Serialize, Deserialize)]
struct Deal {
    /// Faces in the order of dealing.
    cards: Vec<u8>,
    /// The face that CountRecall asks about at each step; empty in the other games.
    queries: Vec<u8>,
    steps: usize,
}

impl CardGame {
    fn new(game: Game, decks: usize, faces: usize) -> Self {
        let cards = vec![0; decks * DECK];
        let queries = if matches!(game, Game::CountRecall) { cards.clone() } else { Vec::new() };
        Self { game, faces, deal: Deal { cards, queries, steps: 0 } }
    }

    fn length(&self) -> usize {
        let cards = self.deal.cards.len();
        if matches!(self.game, Game::Autoencode) { 2 * cards - 1 } else { cards - 1 }
    }

    fn action_count(&self) -> usize {
        match self.game {
            Game::CountRecall => self.deal.cards.len() / self.faces + 1,
            Game::HigherLower => 2,
            _ => self.faces,
        }
    }

    /// What a right answer earns and a wrong one costs.
    fn stake(&self) -> f64 {
        let unpaid_cards = match self.game {
            Game::RepeatPrevious { lag } => lag,
            Game::RepeatFirst | Game::CountRecall => 1,
            Game::Autoencode | Game::HigherLower => 0,
        };
        1.0 / (self.deal.cards.len() - unpaid_cards) as f64
    }

    /// The right action now, or `None` if all are alike.
    fn answer(&self) -> Option<usize> {
        let Deal { cards, queries, steps } = &self.deal;
        let face = |index: usize| cards.get(index).map(|&face| usize::from(face));
        match self.game {
            Game::RepeatPrevious { lag } => face((steps + 1).checked_sub(lag)?),
            Game::RepeatFirst => face(0),
            Game::CountRecall => {
                Some(cards[..=*steps].iter().filter(|&&card| card == queries[*steps]).count())
            }
            Game::Autoencode => face(self.length() - 1 - steps),
            Game::HigherLower => {
                let (shown, next) = (cards[*steps], cards[steps + 1]);
                (next != shown).then_some(usize::from(next < shown))
            }
        }
    }

    fn observe(&self, observation: &mut [f32]) {
        let Deal { cards, queries, steps } = &self.deal;
        let card = cards.get(*steps).map_or(0.0, |&face| f32::from(face));
        match self.game {
            Game::CountRecall => observation.copy_from_slice(&[card, queries[*steps].into()]),
            Game::Autoencode => {
                let is_watching = steps + 1 < cards.len();
                observation.copy_from_slice(&[is_watching.into(), card]);
            }
            _ => observation[0] = card,
        }
    }
}

impl Env for CardGame {
    fn spec(&self) -> EnvSpec {
        let card = Space::Discrete(self.faces);
        let observations = match self.game {
            Game::CountRecall => Space::MultiDiscrete(vec![self.faces; 2]),
            Game::Autoencode => Space::Tuple(vec![Space::Discrete(2), card]),
            _ => card,
        };
        EnvSpec {
            time_limit: Some(self.length() as u32),
            reward_range: Some((-self.stake(), self.stake())),
            ..EnvSpec::new(observations, Space::Discrete(self.action_count()))
        }
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        let mut rng = rng::seeded(seed);
        for pile in [&mut self.deal.cards, &mut self.deal.queries] {
            let faces = (0..self.faces as u8).cycle();
            pile.iter_mut().zip(faces).for_each(|(card, face)| *card = face);
            pile.shuffle(&mut rng);
        }
        self.deal.steps = 0;
        self.observe(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let action = discrete_action(action, self.action_count())?;
        if self.deal.steps == self.length() {
            return Err(Error::run("the cards have run out: reset the task before its next step"));
        }
        let reward = match self.answer() {
            Some(answer) if answer == action => self.stake(),
            Some(_) => -self.stake(),
            None => 0.0,
        };
        self.deal.steps += 1;
        self.observe(observation);
        Ok(Step { reward, terminated: self.deal.steps == self.length(), truncated: false })
    }

    fn save(&self) -> Result<Option<Vec<u8>>> {
        state::encode(&self.deal).map(Some)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<()> {
        let deal: Deal = state::decode(saved)?;
        let sizes = |deal: &Deal| (deal.cards.len(), deal.queries.len());
        let has_our_faces =
            deal.cards.iter().chain(&deal.queries).all(|&face| usize::from(face) < self.faces);
        if sizes(&deal) != sizes(&self.deal) || !has_our_faces || deal.steps > self.length() {
            return Err(foreign_state());
        }
        self.deal = deal;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::tasks::original::Original;

    fn sorted(pile: &[u8]) -> Vec<u8> {
        let mut pile = pile.to_vec();
        pile.sort();
        pile
    }

    #[test]
    fn every_game_matches_python_step_for_step() {
        let mut original = Original::start();
        let mut rng = rng::seeded(0);
        for (name, game, decks, faces) in GAMES {
            let mut ours = CardGame::new(game, decks, faces);
            let spec = ours.spec();
            let mut observation = vec![f32::NAN; spec.observations.width()];
            let spaces = original.make(&format!("popgym:popgym-{name}-v0"));
            assert_eq!([spec.observations, spec.actions], spaces, "{name}");
            for (seed, accuracy) in [(0, 0.0), (1, 0.5), (2, 1.0)] {
                let first = original.reset(seed);
                let (cards, queries): (Vec<u8>, Vec<u8>) = original.state();
                ours.reset(seed, &mut observation).unwrap();
                assert_eq!(sorted(&ours.deal.cards), sorted(&cards), "{name}");
                assert_eq!(sorted(&ours.deal.queries), sorted(&queries), "{name}");
                ours.deal = Deal { cards, queries, steps: 0 };
                ours.observe(&mut observation);
                assert_eq!(observation, first, "{name}");

                let mut total = 0.0;
                for left in (0..ours.length()).rev() {
                    let guess = rng.random_range(0..ours.action_count());
                    let action = ours.answer().filter(|_| rng.random_bool(accuracy));
                    let (step, _) = original.step_alike(&mut ours, action.unwrap_or(guess) as f32);
                    assert_eq!(step.terminated, left == 0, "{name}");
                    total += step.reward;
                }
                // Only HigherLower has steps that cannot be won: its ties.
                let best = if matches!(game, Game::HigherLower) { 0.8 } else { 1.0 - 1e-9 };
                assert_eq!(total > best, accuracy == 1.0, "{name} returned {total}");
                assert!(ours.step(&[0.0], &mut observation).is_err());
            }
        }
    }

    #[test]
    fn cards_and_queries_are_shuffled_independently() {
        let mut game = CardGame::new(Game::CountRecall, 1, SUITS);
        let (mut first, mut counts) = ([0.0; 2], [0; SUITS * SUITS]);
        for seed in 0..16_000 {
            game.reset(seed, &mut first).unwrap();
            counts[first[0] as usize * SUITS + first[1] as usize] += 1;
        }
        // Each count has mean 1000 and standard deviation 31.
        assert!(counts.iter().all(|count| (875..1125).contains(count)), "{counts:?}");
    }
}
