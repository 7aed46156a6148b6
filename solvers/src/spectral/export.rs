//! A learned model as a tabular one, for the solver and for `.pomdp` files.

use halflight_envs::{
    Error, Result,
    model::{Names, Pomdp, PomdpBuilder, Row},
};

use super::{LearnedModel, SpectralConfig, operators::project};
use crate::dense::normalise;

/// The largest error in one probability for which the short form is taken.
const FORM_TOLERANCE: f64 = 0.03;
/// Added to each observation, since the data cannot show that one is impossible.
const LEAST_CHANCE: f64 = 1e-6;

/// One way in which a step can go.
struct Branch {
    /// The place of the observation in the tabular model, unless the episode ends.
    sight: Option<usize>,
    next: usize,
    chance: f64,
    reward: f64,
}

impl LearnedModel {
    /// The task's observations that occur, in the order of [`to_pomdp`](Self::to_pomdp).
    pub fn observations(&self) -> Vec<usize> {
        let mut seen: Vec<_> =
            self.operators.symbols.iter().map(|symbol| symbol.observation).collect();
        seen.sort();
        seen.dedup();
        seen
    }

    /// The model with the discount and rewards of `config`, if its states separate.
    ///
    /// A tabular model observes the state that a step arrives in. Where that cannot express what
    /// was learned, each state is split by the observation that led to it.
    pub fn to_pomdp(&self, config: &SpectralConfig) -> Result<Pomdp> {
        if !self.separates() {
            return Err(Error::input(format!(
                "`planner`: the solver needs states that separate, and these form the groups {:?}; \
                 choose `po-uct`, or lower `group_distance`",
                self.groups
            )));
        }
        let (seen, branches) = (self.observations(), self.branches(config)?);
        let (states, sights) = (self.operators.states(), seen.len());
        let arrivals: Vec<_> = branches.iter().map(|of| self.arrival_laws(of, sights)).collect();
        let is_short = branches.iter().zip(&arrivals).all(|(of, laws)| factorises(of, laws));
        let copies = if is_short { 1 } else { sights };
        let ends = self.operators.symbols.iter().any(|symbol| symbol.restart);
        let (live, name) =
            (states * copies, |index: usize| match (index / copies, index % copies) {
                (state, _) if state == states => "done".into(),
                (state, _) if is_short => format!("s{state}"),
                (state, sight) => format!("s{state}-after-o{}", seen[sight]),
            });
        let openings = self.openings(&seen);
        let mut builder = PomdpBuilder::new(
            (0..live + usize::from(ends)).map(name).collect::<Names>(),
            self.operators.actions(),
            seen.iter().map(|number| format!("o{number}")).collect::<Names>(),
            config.discount,
        )?
        .start(|row| {
            let masses = openings.iter().map(|law| law.iter().sum::<f64>()).enumerate();
            masses.for_each(|(state, mass)| row.add(state * copies, mass));
        })?;
        if ends {
            builder = builder.first_observations(|index, row| {
                add_smoothed(row, openings.get(index / copies).unwrap_or(&vec![0.0; sights]))
            })?;
        }
        builder
            .transitions(|action, index, row| match branches[action].get(index / copies) {
                None => row.add(live, 1.0),
                Some(from) => from.iter().for_each(|branch| {
                    let next =
                        branch.sight.map_or(live, |sight| branch.next * copies + sight % copies);
                    row.add(next, branch.chance);
                }),
            })?
            .observations(|action, index, row| match arrivals[action].get(index) {
                Some(law) if is_short => add_smoothed(row, law),
                _ => add_smoothed(
                    row,
                    &(0..sights).map(|o| f64::from(o == index % copies)).collect::<Vec<_>>(),
                ),
            })?
            .rewards(|action, index| {
                let from = branches[action].get(index / copies).into_iter().flatten();
                from.map(|branch| branch.chance * branch.reward).sum()
            })
    }

    /// `[action][state]`: the nearest law over the symbol and the next state.
    fn branches(&self, config: &SpectralConfig) -> Result<Vec<Vec<Vec<Branch>>>> {
        let (operators, seen) = (&self.operators, self.observations());
        let (states, (of_symbols, of_states)) = (operators.states(), self.rewards(config)?);
        let from = |action: usize, state: usize| {
            let rows = operators.steps[action].iter().map(|step| step.row(state));
            let mut law: Vec<f64> =
                rows.flat_map(|row| row.iter().copied().collect::<Vec<_>>()).collect();
            project(&mut law);
            let branch = |(index, &chance): (usize, &f64)| {
                let symbol = operators.symbols[index / states];
                let sight =
                    seen.binary_search(&symbol.observation).ok().filter(|_| !symbol.restart);
                let reward = of_symbols[action][index / states] + of_states[state];
                Branch { sight, next: index % states, chance, reward }
            };
            law.iter().enumerate().map(branch).collect()
        };
        Ok((0..operators.actions()).map(|a| (0..states).map(|s| from(a, s)).collect()).collect())
    }

    /// `[next][sight]`: the law of the observation on arriving, under the stationary belief.
    fn arrival_laws(&self, branches: &[Vec<Branch>], sights: usize) -> Vec<Vec<f64>> {
        let mut laws = vec![vec![f64::MIN_POSITIVE; sights]; branches.len()];
        for (from, weight) in branches.iter().zip(&self.operators.start) {
            for branch in from {
                let Some(sight) = branch.sight else { continue };
                laws[branch.next][sight] += weight.max(LEAST_CHANCE) * branch.chance;
            }
        }
        laws.iter_mut().for_each(|law| _ = normalise(law));
        laws
    }

    /// `[state][sight]`: how an episode starts. That is after a restart if there are any, and
    /// otherwise in the stationary belief.
    fn openings(&self, seen: &[usize]) -> Vec<Vec<f64>> {
        let of_sight = |&observation: &usize| self.operators.opening(observation);
        let columns: Vec<_> = seen.iter().map(of_sight).collect();
        let states = 0..self.operators.states();
        let mut joint: Vec<f64> =
            states.flat_map(|s| columns.iter().map(move |of| of[s].max(0.0))).collect();
        normalise(&mut joint);
        joint.chunks(seen.len()).map(<[f64]>::to_vec).collect()
    }
}

/// Whether the observation depends on the next state alone, by `laws`.
fn factorises(branches: &[Vec<Branch>], laws: &[Vec<f64>]) -> bool {
    branches.iter().all(|from| {
        laws.iter().enumerate().all(|(next, law)| {
            let mut joint = vec![0.0; law.len()];
            for branch in from.iter().filter(|branch| branch.next == next) {
                branch.sight.iter().for_each(|&sight| joint[sight] += branch.chance);
            }
            let reach: f64 = joint.iter().sum();
            joint
                .iter()
                .zip(law)
                .all(|(both, share)| (both - reach * share).abs() <= FORM_TOLERANCE)
        })
    })
}

fn add_smoothed(row: &mut Row, weights: &[f64]) {
    let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let mut law: Vec<f64> = weights.iter().map(|weight| weight / total + LEAST_CHANCE).collect();
    normalise(&mut law);
    row.add_all(&law);
}
