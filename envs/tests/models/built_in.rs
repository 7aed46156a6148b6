use halflight_envs::{Env, Space, model::ModelEnv};

use crate::model;

#[test]
fn opening_at_three_net_hears_earns_the_exact_return_in_episodic_tiger() {
    let mut env = ModelEnv::new(model("tiger-episodic", ""));
    assert_eq!(env.spec().observations, Space::Discrete(3));
    let (episodes, mut total, mut seen) = (400_000, 0.0, [0.0]);
    for seed in 0..episodes {
        env.reset(seed, &mut seen).unwrap();
        assert_eq!(seen, [2.0]);
        let mut net_left: i32 = 0;
        while net_left.abs() < 3 {
            total += env.step(&[0.0], &mut seen).unwrap().reward;
            net_left += if seen == [0.0] { 1 } else { -1 };
        }
        let last = env.step(&[if net_left > 0 { 2.0 } else { 1.0 }], &mut seen).unwrap();
        assert!(last.terminated);
        total += last.reward;
    }
    assert!((total / episodes as f64 - 5.160).abs() < 0.05, "{}", total / episodes as f64);
}

#[test]
fn the_t_maze_shows_its_cue_only_once_and_pays_the_cued_arm() {
    let mut env = ModelEnv::new(model("t-maze", "length = 3"));
    let (north, east, south, west) = (0.0, 1.0, 2.0, 3.0);
    let mut cues = [0, 0];
    for seed in 0..200 {
        let mut seen = [0.0];
        env.reset(seed, &mut seen).unwrap();
        let cue = seen[0] as usize;
        cues[cue] += 1;
        let walk = [north, west, east, west, east, south, east, east, east];
        for (action, expected) in walk.into_iter().zip([2, 2, 2, 2, 2, 2, 2, 3, 3]) {
            let step = env.step(&[action], &mut seen).unwrap();
            assert_eq!((step.reward, step.ended(), seen[0] as usize), (0.0, false, expected));
        }
        let arm = seed as usize % 2;
        let last = env.step(&[[north, south][arm]], &mut seen).unwrap();
        assert_eq!((last.reward, last.terminated), (if arm == cue { 4.0 } else { -0.1 }, true));
    }
    assert!(cues.iter().all(|&count| count > 70), "{cues:?}");
}

#[test]
fn a_restored_simulation_continues_as_the_original_does() {
    let [mut original, mut copy] = [(); 2].map(|()| ModelEnv::new(model("tiger", "")));
    let run = |env: &mut ModelEnv| {
        let step = |time: usize| {
            let mut seen = [0.0];
            (env.step(&[(time % 3) as f32], &mut seen).unwrap(), seen, env.true_state())
        };
        (0..50).map(step).collect::<Vec<_>>()
    };
    original.reset(7, &mut [0.0]).unwrap();
    assert!(run(&mut original).iter().all(|(step, ..)| !step.ended()));
    copy.restore(&original.save().unwrap().unwrap()).unwrap();
    assert_eq!(run(&mut original), run(&mut copy));
}
