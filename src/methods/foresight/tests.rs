//! What a backward encoder can see, and what the bottleneck lets through.

use burn::{
    module::{ModuleMapper, Param},
    tensor::Device,
};
use halflight_envs::{EnvSpec, Space, rng};
use rand::RngExt;

use super::*;
use crate::{
    agent::Settings,
    methods::ais::Outcomes,
    nn::{
        Activation, Adam, Features, Gradients, MemoryConfig, column,
        ops::{self, tests::assert_close},
        values,
    },
};

impl Latent {
    /// Overwrites every weight that sees the future with NaN.
    pub(crate) fn spoil_hindsight(&mut self) {
        struct Spoil;
        impl ModuleMapper for Spoil {
            fn map_float<const D: usize>(&mut self, of: Param<Tensor<D>>) -> Param<Tensor<D>> {
                of.map(|value| value + f32::NAN)
            }
        }
        self.hindsight = Some(Module::map(self.hindsight.take().unwrap(), &mut Spoil));
    }
}

impl ForesightConfig {
    pub(crate) fn parse(settings: &str) -> Self {
        let defaults = Self::defaults(&EnvSpec::new(Space::Discrete(1), Space::Discrete(1)));
        Settings(settings.parse().unwrap()).resolve(defaults, Self::resolve).unwrap()
    }
}

/// A latent for observations of one number.
fn latent(settings: &str) -> (Latent, Init) {
    let (device, features) = (Device::flex(), Features::new(&Space::unbounded(1), false).unwrap());
    let inputs =
        Inputs::new(features, &Space::Discrete(1), &MemoryConfig::default(), &device).unwrap();
    let mut init = Init::new(0, Activation::Elu, &device);
    let config = ForesightConfig::parse(settings);
    (Latent::new(Some(&config), Role::Critic, 1, &inputs, &mut init), init)
}

/// Whole episodes, each given by its observations after the first. These are also the rewards.
fn futures(episodes: &[&[f32]], depth: usize) -> Futures {
    let (next, steps) = (episodes.concat(), episodes.iter().map(|episode| episode.len()));
    let terminated = steps.clone().flat_map(|steps| (1..=steps).map(move |at| at == steps));
    let (actions, rewards) = (vec![1.0; next.len()], next.clone());
    let seen = Outcomes { actions, rewards, next, terminated: terminated.collect() };
    let stretches: Vec<_> = steps.map(|steps| Stretch { learned: steps, steps }).collect();
    Futures::new(&seen, &stretches, depth, 0.5, &Device::flex())
}

#[test]
fn a_summary_reads_exactly_the_later_observations_of_its_own_episode() {
    let episode: Vec<_> = (0..60).map(|time| (time as f32 * 1.7).sin()).collect();
    for (settings, reach) in [
        ("", None),
        ("encoder = 'transformer'\nlook_ahead = 60", None),
        ("encoder = 'transformer'\nlook_ahead = 30", Some(30)),
        ("encoder = 'transformer'\nlook_ahead = 7\nlayers = 3", Some(7)),
    ] {
        let hindsight = latent(settings).0.hindsight.unwrap();
        let summary = |episodes: &[&[f32]], row: usize| {
            values(&hindsight.summary(&futures(episodes, 0)).narrow(0, row, 1))
        };
        // b[10] after an edit to s[time].
        let edited = |time: usize| {
            let mut episode = episode.clone();
            episode[time - 1] += 50.0;
            summary(&[&episode], 10)
        };
        let plain = summary(&[&episode], 10);
        assert!((1..=10).all(|time| edited(time) == plain), "{settings}");
        assert!(edited(11) != plain && edited(15) != plain, "{settings}");
        if let Some(reach) = reach {
            assert!(edited(10 + reach) != plain && edited(11 + reach) == plain, "{settings}");
        }
        let among_others = summary(&[&[9.0; 3], &episode, &[-9.0; 200]], 13);
        assert_close(&among_others, &plain, settings);
    }
}

#[test]
fn value_prediction_targets_stop_at_the_end_of_their_episode() {
    let found = futures(&[&[1.0, 2.0, 4.0], &[8.0]], 2);
    let [now, next] = &found.later[..] else { panic!("a depth of 2") };
    let rows = |rows: &[[f32; 3]]| -> Vec<f32> {
        rows.iter().flat_map(|[sum, reward, on]| [sum.ln_1p(), reward.ln_1p(), *on]).collect()
    };
    let expected = [[3.0, 1.0, 1.0], [4.0, 2.0, 1.0], [4.0, 4.0, 0.0], [8.0, 8.0, 0.0]];
    assert_eq!(values(&now.targets), rows(&expected));
    assert_eq!(values(&next.targets)[..6], rows(&expected[1..3]));
    assert_eq!(next.known, [true, true, false, false]);
}

/// Fits `Q(s0, u)` to a coin that only `s1` shows. Returns the squared error and the KL.
fn fit_the_coin(kl_weight: f64) -> [f64; 2] {
    const ROWS: usize = 128;
    let (latent, mut init) = latent(&format!("auxiliary = 'none'\nkl_weight = {kl_weight}"));
    let mut network = (init.head(1 + latent.width(), &[16], 1, 1.0), latent);
    let (mut adam, mut rng) = (Adam::new("test", &network, 10.0), rng::seeded(0));
    let (weights, mut metrics) = ([1.0 / ROWS as f32; ROWS], Metrics::default());
    for update in 0..500 {
        if update == 450 {
            metrics.take();
        }
        let coins: Vec<_> = (0..ROWS).map(|_| if rng.random() { 1.0 } else { -1.0 }).collect();
        let futures = futures(&coins.chunks(1).collect::<Vec<_>>(), 0);
        let (gradients, ()) = Gradients::of(&network, |(q, latent)| {
            let start = column([0.0; ROWS], &Device::flex());
            let noise = latent.noise(&start, &mut rng);
            let (input, price) =
                latent.with_posterior(start, &noise, (Some(&futures), &weights), &mut metrics);
            let returns = column(coins, &Device::flex());
            let error = ops::squared_error(q.forward(input), returns, &weights);
            metrics.record("error", scalar(&error));
            (error + price.unwrap(), ())
        });
        adam.step(&mut network, &gradients, 3e-3).unwrap();
    }
    let means = metrics.take();
    [means[0].1, means[1].1]
}

#[test]
fn a_cheap_bottleneck_passes_the_future_and_a_dear_one_does_not() {
    let [error, kl] = fit_the_coin(0.01);
    assert!(error < 0.1 && kl > 0.6, "error {error}, KL {kl}");
    let [error, kl] = fit_the_coin(10.0);
    assert!(error > 0.9 && kl < 0.02, "error {error}, KL {kl}");
}
