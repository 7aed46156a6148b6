//! Darkroom, from "Supervised Pretraining Can Learn In-Context Reinforcement Learning" by Lee et al.

use std::{cmp::Ordering, sync::Arc};

use rand::seq::SliceRandom;

use super::{Expert, Lesson, Taught};
use crate::{Result, Trials, model::PomdpBuilder, rng, tasks::Args};

pub(super) fn task(args: &mut Args) -> Result<Taught> {
    let size: usize = args.integer("size", 3..=30)?.unwrap_or(10);
    let horizon = args.integer("max_steps", 2 * size..=1000)?.unwrap_or(100);
    let mut goals: Vec<usize> = (0..size * size).collect();
    goals.shuffle(&mut rng::seeded(0));
    let trials = Trials::new(1, goals.len() - goals.len() / 5, goals.len() / 5);
    // Twice the size is enough steps to reach any goal.
    Taught::new(args, trials, [horizon, 2 * size], move |task| lesson(size, goals[task], horizon))
}

/// A cell is `size * y + x`. The actions raise x, lower x, raise y, lower y, and stay.
fn lesson(size: usize, goal: usize, horizon: usize) -> Result<Lesson> {
    let next = |action, cell: usize| match (action, cell % size, cell / size) {
        (0, x, _) if x + 1 < size => cell + 1,
        (1, 1.., _) => cell - 1,
        (2, _, y) if y + 1 < size => cell + size,
        (3, _, 1..) => cell - size,
        _ => cell,
    };
    let model = PomdpBuilder::new(size * size, 5, size * size, 1.0)?
        .start(|row| row.add(0, 1.0))?
        .first_observations(|cell, row| row.add(cell, 1.0))?
        .transitions(|action, cell, row| row.add(next(action, cell), 1.0))?
        .observations(|_, cell, row| row.add(cell, 1.0))?
        .rewards(|action, cell| f64::from(next(action, cell) == goal))?;
    let advice = |cell: usize| match ((cell % size).cmp(&(goal % size)), cell.cmp(&goal)) {
        (Ordering::Less, _) => 0,
        (Ordering::Greater, _) => 1,
        (_, Ordering::Less) => 2,
        (_, Ordering::Greater) => 3,
        _ => 4,
    };
    let optimum = (horizon - (goal % size + goal / size).saturating_sub(1)) as f64;
    Ok(Lesson {
        model: Arc::new(model),
        expert: Expert::Script((0..size * size).map(advice).collect()),
        optimum,
    })
}

#[cfg(test)]
mod tests {
    use crate::model::StateOracle;

    #[test]
    fn the_script_is_optimal_and_averages_its_computed_return() {
        let earned = |goal| {
            let lesson = super::lesson(10, goal, 100).unwrap();
            let mut play = lesson.begin(0);
            let mut step =
                |_| lesson.advice(&play).map(|action| lesson.advance(&mut play, action)).unwrap();
            let earned: f64 = (0..100).map(&mut step).sum();
            assert_eq!(
                [earned; 2],
                [lesson.optimum, StateOracle::new(&lesson.model, 100).unwrap().value()]
            );
            earned
        };
        assert_eq!((0..100).map(earned).sum::<f64>(), 9199.0);
    }
}
