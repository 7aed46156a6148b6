//! PGIF learns through its prior, whichever agent it is built on.

use crate::common::{Sandbox, metrics, number};

const SAC: &str = "--set agent.base.update_every=12 --set agent.base.batch_size=48 \
                   --set agent.base.learning_rate=[8e-3,2e-3]";
const PPO: &str = "--set env.count=8 --set agent.base={kind='ppo',rollout_length=20,epochs=2,\
                   gae_lambda=1,hidden=[32],entropy_weight=0,learning_rate=[6e-3,0]}";

/// The regret over the last 500 of 3,000 training episodes of Umbrella at length 5.
fn assert_low_regret(base: &str, auxiliary: &str) {
    let sandbox = Sandbox::new();
    sandbox.json(&format!(
        "train pgif/umbrella {base} --steps 15000 --threads 1 --out run --set env.args.length=5 \
         --set eval.every=0 --set log.every=2500 --set agent.future.auxiliary={auxiliary}"
    ));
    let last = metrics(&sandbox.path("run")).pop().unwrap();
    let regret = 1.0 - number(&last, "train/last_reward");
    assert!(regret < 0.2, "{regret}");
    assert!(number(&last, "loss/actor_kl") > 0.0 && last["loss/actor_auxiliary"].is_f64());
    assert_eq!(last["loss/critic_kl"].is_f64(), base == SAC);
}

#[test]
fn sac_with_value_prediction_solves_a_short_umbrella() {
    assert_low_regret(SAC, "vpn");
}

#[test]
fn sac_with_force_solves_a_short_umbrella() {
    assert_low_regret(SAC, "force");
}

#[test]
fn ppo_with_value_prediction_solves_a_short_umbrella() {
    assert_low_regret(PPO, "vpn");
}

#[test]
fn ppo_with_force_solves_a_short_umbrella() {
    assert_low_regret(PPO, "force");
}

#[test]
fn a_recurrent_state_solves_the_t_maze_and_hindsight_alone_does_not() {
    let sandbox = Sandbox::new();
    for (memory, shares) in [("{kind='lstm',size=16}", 0.95..=1.01), ("{kind='none'}", 0.0..=0.58)]
    {
        let out = format!("run-{}", memory.len());
        sandbox.json(&format!(
            "train --agent pgif --env t-maze --steps 24000 --threads 1 --out {out} --set env.count=32 \
             --set env.args.length=3 --set env.time_limit=30 --set eval.every=0 \
             --set agent.base={{kind='ppo',discount=0.9,rollout_length=8,memory={memory}}}"
        ));
        let score = number(&sandbox.json(&format!("eval {out} --episodes 400")), "mean_return");
        assert!(shares.contains(&((score + 0.1) / 4.1)), "{memory}: {score}");
    }
}

#[test]
fn errors_name_the_nested_key() {
    let sandbox = Sandbox::new();
    for (setting, parts) in [
        ("agent.base.kind=dqn", ["agent.base.kind", "`ppo` or `sac`"]),
        ("agent.base.kind=brac", ["agent.base.kind", "without a data set"]),
        ("agent.base.batch_sise=2", ["agent.base.batch_sise", "`batch_size`"]),
        ("agent.future.heads=2", ["agent.future.heads", "an LSTM"]),
        ("agent.future.kl_weight=-1", ["agent.future.kl_weight", "not -1"]),
    ] {
        sandbox.fails(&format!("train --agent pgif --env umbrella --set {setting}"), 2, &parts);
    }
}
