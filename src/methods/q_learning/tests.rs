//! Which loss trains what, and what replay reproduces.

use std::ops::Range;

use burn::tensor::Device;
use halflight_envs::{EnvConfig, rng, wrappers::Wrapper};

use super::*;
use crate::{
    experience::{Drawn, Row, Span, Windows},
    methods::testing,
    nn::{Activation, Init, matrix, ops::tests::assert_close, values},
};

const LISTEN: usize = 0;
const OPEN_RIGHT: usize = 2;

type Run = testing::Run<QLearning>;

impl Run {
    fn of(variant: Variant, task: &str, slots: usize, steps: u64, settings: &str) -> Self {
        Self::new((task, slots, steps), settings, |settings, setup| {
            QLearning::new(variant, settings, setup)
        })
    }

    fn batch(&self, ids: impl IntoIterator<Item = u64>, weight: f32) -> Batch {
        let drawn = ids.into_iter().map(|id| Drawn { id, weight }).collect();
        let targets = self.agent.config.sampling().targets;
        Batch::gather(&self.agent.experience.replay, drawn, &self.agent.policy.inputs, targets)
    }

    /// The norms of the gradients of the encoder and of the Q head.
    fn norms(&self, batch: &Batch) -> [f64; 2] {
        let (gradients, network) =
            (self.agent.gradients(batch, &mut Metrics::default()).0, &self.agent.policy.network);
        [gradients.norm(&network.representation.encoder), gradients.norm(&network.q)]
    }
}

/// 400 steps of random play on frozen weights.
fn filled(variant: Variant, task: &str, settings: &str) -> (Run, Vec<f32>) {
    let mut run = Run::of(variant, task, 1, 1000, &format!("learning_starts = 1000\n{settings}"));
    // An LSTM's output is the first half of its state.
    let outputs =
        run.play(400).iter().flat_map(|state| &state[..state.len() / 2]).copied().collect();
    (run, outputs)
}

#[test]
fn the_td_loss_trains_the_encoder_of_r2d2_and_not_that_of_rql_ais() {
    for (variant, reaches_encoder) in [(Variant::RqlAis, false), (Variant::R2d2, true)] {
        let (mut run, _) = filled(variant, "tiger", "");
        let batch = run.batch(0..12, 1.0);
        let before = run.norms(&batch);
        // Another target head changes the TD loss and nothing else.
        run.agent.target.q = QHead::new(
            [64, 3],
            &[32, 32],
            false,
            &mut Init::new(9, Activation::Elu, &Device::flex()),
        );
        let after = run.norms(&batch);
        assert!(before[0] > 0.0 && before[1] != after[1]);
        assert_eq!(before[0] != after[0], reaches_encoder);
    }
}

#[test]
fn the_ais_loss_gives_the_q_head_no_gradient() {
    let [light, heavy] = ["ais.weight = 1", "ais.weight = 8"].map(|settings| {
        let (run, _) = filled(Variant::RqlAis, "tiger", settings);
        run.norms(&run.batch(0..12, 1.0))
    });
    assert_eq!([8.0 * light[0], light[1]], heavy);
}

#[test]
fn importance_weights_scale_both_losses() {
    let (run, _) = filled(Variant::RqlAis, "tiger", "");
    assert_eq!(
        run.norms(&run.batch(0..12, 0.25)),
        run.norms(&run.batch(0..12, 1.0)).map(|norm| norm / 4.0)
    );
}

#[test]
fn the_stored_state_and_burn_in_reproduce_the_acting_memory() {
    for burn_in in [0, 7, 50] {
        let settings = format!(
            "replay = {{ sequence_length = 10, burn_in = {burn_in} }}\nmemory.previous_reward = true"
        );
        let (run, acting) = filled(Variant::RqlAis, "tiger", &settings);
        let encoder = &run.agent.policy.network.representation.encoder;
        // With one slot, the windows in order are the steps in order, across two episode ends.
        let replayed = values(&run.batch(0..38, 1.0).unroll(encoder, encoder).0);
        assert!(
            replayed.iter().zip(&acting).all(|(replayed, acting)| (replayed - acting).abs() < 1e-5)
        );
        assert_eq!(replayed.len(), 380 * 64);
    }
}

#[test]
fn a_loss_is_the_mean_over_real_steps_whatever_the_lengths_beside_them() {
    let (run, _) = filled(Variant::RqlAis, "tiger-episodic", "");
    let summed = |batch: Batch| {
        let mut metrics = Metrics::default();
        run.agent.gradients(&batch, &mut metrics);
        metrics
            .take()
            .iter()
            .map(|(_, mean)| *mean as f32 * batch.weights.dims()[0] as f32)
            .collect::<Vec<_>>()
    };
    let alone = (0..30).map(|id| summed(run.batch([id], 1.0)));
    let total = alone
        .reduce(|total, part| total.iter().zip(part).map(|(total, part)| total + part).collect());
    assert_close(&summed(run.batch(0..30, 1.0)), &total.unwrap(), "the three losses");
}

#[test]
fn the_action_gap_lowers_a_target_by_its_share_of_the_shortfall() {
    let [plain, widened] = ["", "action_gap = 0.75"].map(|settings| {
        let (run, _) = filled(Variant::R2d2, "tiger", settings);
        let (batch, Network { representation, q }) = (run.batch(0..3, 1.0), &run.agent.target);
        let summaries = batch.summaries(&representation.encoder, &representation.encoder);
        let [now, ahead] = summaries.clone().map(|z| q.forward(z));
        let targets = run.agent.targets(&batch, batch.later([now.clone(), ahead]), summaries);
        [targets, now, batch.actions].map(|of| values(&of))
    });
    let [targets, q, taken] = plain;
    let shortfalls = q.chunks(3).zip(taken.chunks(3)).map(|(q, taken)| {
        q[0].max(q[1]).max(q[2]) - q.iter().zip(taken).map(|(q, taken)| q * taken).sum::<f32>()
    });
    let expected: Vec<_> =
        targets.iter().zip(shortfalls).map(|(target, of)| target - 0.75 * of).collect();
    assert_ne!(expected, targets);
    assert_close(&widened[0], &expected, "the targets");
}

#[test]
fn the_heads_learn_the_exact_predictions_of_tiger() {
    let preset: toml::Table =
        include_str!("../../../configs/rql-ais/tiger-episodic.toml").parse().unwrap();
    let mut settings = preset["agent"].as_table().unwrap().clone();
    settings.remove("kind");
    let (steps, slots) = (preset["steps"].as_integer().unwrap() as u64, RQL_AIS.slots);
    let mut run = Run::of(Variant::RqlAis, "tiger-episodic", slots, steps, &settings.to_string());
    run.play(steps as usize / slots);

    let QPolicy { inputs, network, .. } = &run.agent.policy;
    let Representation { encoder, ais } = &network.representation;
    let mut seen = EnvConfig::new("tiger-episodic").build(1, 0).unwrap().observations().clone();
    let mut memory = Memory::new(1, encoder.state_width());
    for hears in 0..4 {
        let z = encoder.step(inputs.encode(&seen), &mut memory);
        let predict = |action| {
            ais.as_ref().unwrap().predict(
                z.clone(),
                matrix([0, 1, 2].map(|at| f32::from(at == action)).into(), 3, &Device::flex()),
            )
        };
        let opening = f64::from(values(&predict(OPEN_RIGHT).0)[0]) / run.agent.config.reward_scale;
        let hear_left = f64::from(values(&predict(LISTEN).1)[0]);
        let belief = 1.0 / (1.0 + (0.15f64 / 0.85).powi(hears));
        assert!(
            (opening - (110.0 * belief - 100.0)).abs() < 3.0,
            "opening after {hears} hears: {opening}"
        );
        assert!(
            (hear_left - (0.15 + 0.7 * belief)).abs() < 0.05,
            "hearing after {hears} hears: {hear_left}"
        );
        (seen.values[0], seen.first[0]) = (0.0, false);
    }

    let mut envs = EnvConfig::new("tiger-episodic").build(1, 1).unwrap();
    let (mut total, mut episodes, mut action) = (0.0, 0, [0.0]);
    while episodes < 20_000 {
        memory.forget(&envs.observations().first);
        run.agent.policy.act_with_epsilon(
            0.0,
            envs.observations(),
            &mut memory,
            &mut rng::seeded(0),
            &mut action,
        );
        let step = envs.step(&action).unwrap();
        (total, episodes) = (total + step.steps[0].reward, episodes + step.finished.len());
    }
    assert!(total / 20_000.0 >= 3.5, "{}", total / 20_000.0);
}

#[test]
fn images_that_are_replayed_as_bytes_give_the_same_update_as_floats() {
    struct AsFloats<'a>(&'a dyn Windows);
    impl Windows for AsFloats<'_> {
        fn span(&self, id: u64) -> Span<'_> {
            self.0.span(id)
        }

        fn read(&self, id: u64, positions: Range<usize>, visit: &mut dyn FnMut(Row)) -> bool {
            self.0.read(id, positions, visit)
        }
    }

    let shared =
        "learning_starts = 1000\nconvolutions = [{ channels = 3, kernel = 4, stride = 4 }]";
    let recurrent = "replay = { sequence_length = 3, burn_in = 2 }\nmemory.previous_action = true";
    for (variant, task, frames, settings) in [
        (Variant::Dqn, "cartpole-pixels", 4, "normalize_observations = false"),
        (Variant::R2d2, "cartpole-pixels", 1, recurrent),
        (Variant::R2d2, "cartpole-pixels", 2, recurrent),
    ] {
        let mut config = EnvConfig::new(task);
        config.wrappers.extend((frames > 1).then_some(Wrapper::FrameStack { frames }));
        let (envs, settings) = (config.build(2, 0).unwrap(), format!("{shared}\n{settings}"));
        let mut run = Run::on(envs, 2000, &settings, |settings, setup| {
            QLearning::new(variant, settings, setup)
        });
        run.play(30);
        let QLearning { experience, policy, config, .. } = &run.agent;
        assert!(
            experience.replay.as_bytes().is_some() && policy.inputs.features.pixels().is_some()
        );
        let sources: [&dyn Windows; 2] = [&experience.replay, &AsFloats(&experience.replay)];
        let [of_bytes, of_floats] = sources.map(|source| {
            let drawn = (0..9).map(|id| Drawn { id, weight: 1.0 }).collect();
            let batch = Batch::gather(source, drawn, &policy.inputs, config.sampling().targets);
            let (_, errors) = run.agent.gradients(&batch, &mut Metrics::default());
            (values(&errors), run.norms(&batch))
        });
        assert!(of_bytes.1[0] > 0.0);
        assert_eq!(of_bytes, of_floats, "{frames} frames");
    }
}
