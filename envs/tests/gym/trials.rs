//! Task distributions that are written in Python.

use halflight_envs::{Error, Lineup, Move, Starts};

use crate::{config, started};

#[test]
fn a_python_task_is_told_its_hidden_task_and_resumes_within_a_trial() {
    let config = config("tasks:Numbered-v0", "workers = 2");
    let [mut envs, mut restored] = [(); 2].map(|()| started(config.build(2, 0)));
    assert_eq!(envs.spec().reward_range, Some((0.0, 99.0)));
    assert_eq!(envs.spec().trials.as_ref().unwrap().evaluation().tasks, [3, 4]);
    envs.line_up(Lineup { tasks: vec![4, 0, 2], episodes: 2, starts: Starts::Excluding }, 0)
        .unwrap();
    (0..3).for_each(|_| _ = envs.step(&[0.0; 2]).unwrap());
    assert!(restored.restore(&envs.save().unwrap()).unwrap().is_empty());
    for envs in [&mut envs, &mut restored] {
        let mut seen = Vec::new();
        for _ in 0..3 {
            let after = &envs.step(&[0.0; 2]).unwrap().after;
            seen.push((after.previous_rewards[0], after.arrival(0)[0], after.observation(0)[0]));
        }
        // An episode starts at 20, the place of its starts, and counts two steps.
        assert_eq!(seen, [(4.0, 22.0, 22.0), (2.0, 21.0, 21.0), (2.0, 22.0, 20.0)]);
    }
    let step = |action| Move { observation: &[7.0], action, arrival: &[9.0] };
    assert_eq!(envs.task_rewards(3, &[step(&[0.0]), step(&[1.0])]).unwrap(), [3.0, 82.0]);
}

#[test]
fn a_wrong_declaration_is_refused_by_name() {
    for (declared, cause) in [
        ("3", "must be a dict"),
        ("{}", "task_distribution['training_tasks'] must be a count"),
        ("{training_task = 2}", "did you mean `training_tasks`?"),
        ("{training_tasks = 0}", "needs a training task"),
        ("{training_tasks = 2, episodes = 0}", "1 to 1000 episodes"),
        ("{training_tasks = 2, reward_range = [1, 0]}", "two finite numbers in order"),
    ] {
        let outcome = config("tasks:Numbered-v0", &format!("args.declared = {declared}")).spec();
        assert!(matches!(&outcome, Err(Error::Input(text)) if text.contains(cause)), "{outcome:?}");
    }
}
