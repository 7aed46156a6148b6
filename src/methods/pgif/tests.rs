//! What a backward encoder can see, and what the bottleneck lets through.

use burn::{
    module::{Module, ModuleMapper, Param},
    tensor::{Device, Tensor},
};
use halflight_envs::{ActionChoice, EnvSpec, Space, rng};
use rand::RngExt;

use super::{
    config::FutureConfig,
    futures::{Futures, Stretch},
    latent::{Latent, Role},
    ppo::PgifPpo,
    sac::Network,
};
use crate::{
    agent::{Metrics, Settings},
    experience::HostOutcomes,
    losses,
    methods::{
        sac::{self, Learner},
        testing::{Run, actions_of},
    },
    nn::{
        Activation, Adam, Features, Gradients, Init, Inputs, MemoryConfig, column, equal_weights,
        ops::tests::assert_close, values,
    },
};

impl Latent {
    /// Overwrites every weight that sees the future with NaN.
    fn spoil_hindsight(&mut self) {
        struct Spoil;
        impl ModuleMapper for Spoil {
            fn map_float<const D: usize>(&mut self, of: Param<Tensor<D>>) -> Param<Tensor<D>> {
                of.map(|value| value + f32::NAN)
            }
        }
        self.hindsight = Module::map(self.hindsight.clone(), &mut Spoil);
    }
}

impl FutureConfig {
    fn parse(settings: &str) -> Self {
        let spec = EnvSpec::new(Space::Discrete(1), Space::Discrete(1));
        let defaults = Self::defaults(&crate::agent::Setup::plain(
            &spec,
            &crate::agent::MemoryBudget::unlimited(),
            1,
            1,
        ));
        Settings::new(settings.parse().unwrap()).resolve(defaults, Self::resolve).unwrap()
    }
}

/// A latent for observations of one number.
fn latent(settings: &str) -> (Latent, Init) {
    let (device, features) = (Device::flex(), Features::new(&Space::unbounded(1), false).unwrap());
    let inputs =
        Inputs::of(features, &Space::Discrete(1), &MemoryConfig::of("none"), &device).unwrap();
    let mut init = Init::new(0, Activation::Elu, &device);
    let config = FutureConfig::parse(settings);
    (Latent::new(&config, Role::Critic, 1, &inputs, &mut init), init)
}

/// Whole episodes, each given by its observations after the first. These are also the rewards.
fn futures(episodes: &[&[f32]], depth: usize) -> Futures {
    let (next, steps) = (episodes.concat(), episodes.iter().map(|episode| episode.len()));
    let terminated = steps.clone().flat_map(|steps| (1..=steps).map(move |at| at == steps));
    let (actions, rewards) = (vec![1.0; next.len()], next.clone());
    let seen = HostOutcomes { actions, rewards, next, terminated: terminated.collect() };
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
        let hindsight = latent(settings).0.hindsight;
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
    assert_eq!(values(&next.known), [1.0, 1.0, 0.0, 0.0]);
}

/// Fits `Q(s0, u)` to a coin that only `s1` shows. Returns the squared error and the KL.
fn fit_the_coin(kl_weight: f64) -> [f64; 2] {
    const ROWS: usize = 128;
    let (latent, mut init) = latent(&format!("auxiliary = 'none'\nkl_weight = {kl_weight}"));
    let mut network = (init.head(1 + 5, &[16], 1, 1.0), latent);
    let (mut adam, mut rng) = (Adam::new("test", &network, 10.0), rng::seeded(0));
    let (weights, mut metrics) = (equal_weights(ROWS, &Device::flex()), Metrics::default());
    for update in 0..500 {
        if update == 450 {
            metrics.take();
        }
        let coins: Vec<_> = (0..ROWS).map(|_| if rng.random() { 1.0 } else { -1.0 }).collect();
        let futures = futures(&coins.chunks(1).collect::<Vec<_>>(), 0);
        let (gradients, ()) = Gradients::of(&network, |(q, latent)| {
            let start = column([0.0; ROWS], &Device::flex());
            let noise = latent.noise(&start, ActionChoice::Sample, &mut rng);
            let (input, kl_loss) =
                latent.with_posterior(start, &noise, (&futures, &weights), &mut metrics);
            let returns = column(coins, &Device::flex());
            let error = losses::squared_error(q.forward(input), returns, weights.clone());
            metrics.record_tensor("error", &error);
            (error + kl_loss, ())
        });
        adam.step(&mut network, &gradients, 3e-3).unwrap();
    }
    let means = metrics.take();
    [means[0].1, means[1].1]
}

#[test]
fn a_light_kl_loss_lets_the_future_through_and_a_heavy_one_does_not() {
    let [error, kl] = fit_the_coin(0.01);
    assert!(error < 0.1 && kl > 0.6, "error {error}, KL {kl}");
    let [error, kl] = fit_the_coin(10.0);
    assert!(error > 0.9 && kl < 0.02, "error {error}, KL {kl}");
}

fn on_ppo(task: &str, future: &str) -> Run<PgifPpo> {
    let future = FutureConfig::parse(future);
    Run::new((task, 4, 1000), "rollout_length = 25", |settings, setup| {
        PgifPpo::new(settings, setup, &future)
    })
}

#[test]
fn actions_are_unchanged_when_all_hindsight_is_nan() {
    for (task, future) in
        [("umbrella", "auxiliary = 'force'"), ("pendulum", "encoder = 'transformer'")]
    {
        let mut run = on_ppo(task, future);
        run.play(50);
        let actions = |ppo: &PgifPpo| {
            [ActionChoice::Sample, ActionChoice::Greedy].map(|choice| actions_of(ppo, task, choice))
        };
        let before = actions(&run.agent);
        run.agent.network.latent.spoil_hindsight();
        assert_eq!(before, actions(&run.agent), "{task}");

        // Exploring goes on as well, until the update that reads the posterior.
        run.play(24);
        let update = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run.play(1)));
        let message = update.unwrap_err().downcast::<String>().unwrap();
        assert!(message.contains("the gradient of the actor-critic is NaN"), "{message}");
    }
}

#[test]
fn actions_and_targets_are_unchanged_when_all_hindsight_is_nan() {
    for (task, settings, future) in [
        ("umbrella", "memory.kind = 'none'", "auxiliary = 'vpn'"),
        ("pendulum", "memory.kind = 'none'", "auxiliary = 'force'"),
        ("pendulum", "memory.kind = 'gru'", "encoder = 'transformer'\nlook_ahead = 30"),
    ] {
        let (future, settings) = (
            FutureConfig::parse(future),
            format!("learning_starts = 200\nbatch_size = 4\n{settings}"),
        );
        let mut run = Run::new((task, 2, 1000), &settings, |settings, setup| {
            sac::build(settings, setup, |config, encoder, inputs, init| {
                Network::new((config, encoder, &future), inputs, init)
            })
        });
        run.play(150);
        let mut sac = run.agent;
        let batch = sac.draw();
        let observe = |sac: &Learner<Network>| {
            let (gradients, [_, targets]) =
                sac.gradients(&batch, None, &mut rng::seeded(0), &mut Metrics::default());
            let actions = [ActionChoice::Sample, ActionChoice::Greedy]
                .map(|choice| actions_of(sac, task, choice));
            let Network { critic, actor, .. } = &sac.network;
            (
                (actions, values(&targets)),
                [gradients.norm(&critic.latent), gradients.norm(&actor.latent)],
            )
        };
        let (before, norms) = observe(&sac);
        assert!(norms.iter().all(|&norm| norm > 0.0), "{task}: {norms:?}");
        sac.network.critic.latent.spoil_hindsight();
        sac.network.actor.latent.spoil_hindsight();
        let (after, norms) = observe(&sac);
        assert!(norms.iter().all(|norm| norm.is_nan()), "{task}: the losses must read it");
        assert_eq!(before, after, "{task}");
    }
}
