//! Gaussian beliefs whose mean may itself be Gaussian, and the moments of simple functions of them.

use std::f64::consts::FRAC_PI_2;

use super::{Cost, Start};
use crate::tape::{Mat, Var};

/// X ~ N(M, V̄) with M ~ N(μ, Σ).
#[derive(Clone)]
pub(super) struct Belief {
    pub mean: Var,
    /// Σ + V̄.
    pub total: Var,
    /// Σ, unless M is known.
    pub spread: Option<Var>,
}

/// The moments of Y = f(X), and of its mean given M.
pub(super) struct Moments {
    pub output: Belief,
    /// C, `[input, output]`: the covariance of X and Y is the total times C, and that of their means Σ C.
    pub slope: Var,
}

/// The covariance of two parts, from that of each and the one between them.
fn joint(first: &Var, between: Var, second: &Var) -> Var {
    Var::join(2, &[first.clone(), between.clone(), between.t(), second.clone()])
}

impl Belief {
    pub fn known(mean: Var, covariance: Var) -> Self {
        Self { mean, total: covariance, spread: None }
    }

    pub fn at(point: Var) -> Self {
        Self::known(point.clone(), Var::zeros(point.rows(), point.rows()))
    }

    pub fn of_start(start: &Start) -> Self {
        Self::known(Var::column(&start.mean), Var::column(&start.std).squared().to_diagonal())
    }

    /// V̄.
    pub fn variance(&self) -> Var {
        self.spread.as_ref().map_or(self.total.clone(), |spread| &self.total - spread)
    }

    /// The law of `matrix` X + `shift`.
    pub fn mapped(&self, matrix: &Var, shift: &Var) -> Self {
        let carry = |covariance: &Var| matrix * covariance * matrix.t();
        Self {
            mean: matrix * &self.mean + shift,
            total: carry(&self.total),
            spread: self.spread.as_ref().map(carry),
        }
    }

    /// The joint law of X and a function of it.
    pub fn extended(&self, Moments { output, slope }: &Moments) -> Self {
        let extend = |own: &Var, other: &Var| joint(own, own * slope, other);
        Self {
            mean: Var::join(1, &[self.mean.clone(), output.mean.clone()]),
            total: extend(&self.total, &output.total),
            spread: self
                .spread
                .as_ref()
                .zip(output.spread.as_ref())
                .map(|(own, other)| extend(own, other)),
        }
    }

    /// The joint law of X and an action that the filter knows (Equation 10). `shared` is the
    /// covariance of X and what the policy read.
    pub fn with_action(&self, shared: &Var, Moments { output, slope }: &Moments) -> Self {
        let between = shared * slope;
        let extend = |own: &Var| joint(own, between.clone(), &output.total);
        Self {
            mean: Var::join(1, &[self.mean.clone(), output.mean.clone()]),
            total: extend(&self.total),
            spread: self.spread.as_ref().map(extend),
        }
    }

    /// The same for an action that is given.
    pub fn with_known_action(&self, action: Var) -> Self {
        let slope = Var::zeros(self.mean.rows(), action.rows());
        self.with_action(&self.total, &Moments { output: Belief::at(action), slope })
    }

    /// W_z, and the inverse covariance of the observation that it comes from.
    fn gain(&self, sensor: &Var) -> (Var, Var) {
        let precision = (self.variance() + sensor).inverse();
        (self.variance() * &precision, precision)
    }

    /// The update of Equation 2, with -ln p(observation) less its constant.
    pub fn observed(&self, observation: &Var, sensor: &Var) -> (Self, Var) {
        let ((gain, precision), error) = (self.gain(sensor), observation - &self.mean);
        let surprise = (error.t() * &precision * &error - precision.log_det()).scaled(0.5);
        (
            Self::known(
                &self.mean + &gain * error,
                (&self.total - gain * &self.total).symmetrised(),
            ),
            surprise,
        )
    }

    /// The update by an observation that is yet to come (Equations 5 to 9). The total stays.
    pub fn anticipated(&self, sensor: &Var) -> Self {
        let learnt = (self.gain(sensor).0 * self.variance()).symmetrised();
        let spread = self.spread.as_ref().map_or(learnt.clone(), |spread| spread + learnt);
        Self { spread: Some(spread), ..self.clone() }
    }

    /// The moments of sin(`matrix` X + `phase`).
    pub fn sines(&self, matrix: &Var, phase: &Var) -> Moments {
        let Belief { mean, total, spread } = self.mapped(matrix, phase);
        let damping = total.diagonal().scaled(-0.5);
        let (both, amplitude) = (&damping + damping.t(), damping.exp());
        let (apart, together) = ((&mean - mean.t()).cos(), (&mean + mean.t()).cos());
        // Averaging over X given M only damps a wave, so one formula serves both covariances.
        let covariance = |of: &Var| {
            let [rising, falling] =
                [&both + of, &both - of].map(|exponent| exponent.exp() - both.exp());
            (rising.times(&apart) - falling.times(&together)).scaled(0.5)
        };
        Moments {
            slope: matrix.t().times(&amplitude.times(&mean.cos()).t()),
            output: Belief {
                mean: amplitude.times(&mean.sin()),
                total: covariance(&total),
                spread: spread.as_ref().map(covariance),
            },
        }
    }

    /// X, then the sines of its `angles`, then their cosines. The slope is that of all three.
    pub fn with_waves(&self, angles: &[usize]) -> Moments {
        let (size, count) = (self.mean.rows(), angles.len());
        if count == 0 {
            return Moments { output: self.clone(), slope: Var::identity(size) };
        }
        let pick = Mat::from_fn(2 * count, size, |wave, element| {
            f64::from(angles[wave % count] == element)
        });
        let phase =
            Mat::from_fn(2 * count, 1, |wave, _| if wave < count { 0.0 } else { FRAC_PI_2 });
        let waves = self.sines(&pick.into(), &phase.into());
        Moments {
            output: self.extended(&waves),
            slope: Var::join(2, &[Var::identity(size), waves.slope]),
        }
    }

    /// The mean of the saturating cost under N(μ, Σ + V̄).
    pub fn cost(&self, cost: &Cost, angles: &[usize]) -> Var {
        let features = Self::known(self.mean.clone(), self.total.clone()).with_waves(angles).output;
        let rows = Mat::from_fn(cost.rows.len(), features.mean.rows(), |i, j| {
            cost.rows[i][j] / cost.width
        });
        let Belief { mean, total, .. } =
            features.mapped(&rows.into(), &Var::column(&cost.target).scaled(-1.0 / cost.width));
        let widened = total + Var::identity(mean.rows());
        Var::from(1.0)
            - (widened.log_det() + mean.t() * widened.inverse() * mean).scaled(-0.5).exp()
    }
}
