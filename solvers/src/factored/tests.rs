//! SNAP's belief and estimate, against the paper's examples, Bayes' rule and central differences.

use halflight_envs::{EnvConfig, factored::parse_rddl, rng};
use rand::RngExt;

use super::{
    aggregate::{Aggregate, STEEPNESS, update},
    ascent::Objective,
};
use crate::tape::tests::gradient_error;

fn model(variables: &str, rules: &str, reward: &str) -> halflight_envs::factored::Factored {
    let declare = |(kind, names): (&str, &str)| -> String {
        names.split_whitespace().map(|name| format!("{name} : {{{kind}-fluent, bool}};")).collect()
    };
    let variables: String =
        ["state", "action", "observ"].into_iter().zip(variables.split('/')).map(declare).collect();
    let instance = "instance i { domain = d; max-nondef-actions = 1; horizon = 9; }";
    parse_rddl(&format!("domain d {{ pvariables {{ {variables} }}; cpfs {{ {rules} }}; reward = {reward}; }} {instance}")).unwrap()
}

#[test]
fn tiger_has_the_corrected_figures_of_the_papers_example() {
    let tiger = model(
        "left over / listen open-left open-right / heard",
        "left' = left; over' = over | ~listen; heard = if (listen) then Bernoulli(0.15 + 0.7 * left') else false;",
        "(~over) * (-10 * listen + open-left * (10 - 110 * left) + open-right * (110 * left - 100))",
    );
    assert!((update(&tiger, &[0.5, 0.0], 1, &[1.0])[0] - 0.85).abs() < 1e-12);
    let (formula, inputs) =
        Aggregate::new(&tiger).estimate(&[0.5, 0.0], (2, 10), STEEPNESS, &mut rng::seeded(0));
    let mut objective = Objective::new(formula);
    let mut value = |plan: [usize; 3]| {
        objective.value(
            &(0..inputs).map(|input| (plan[input / 3] == input % 3).into()).collect::<Vec<_>>(),
        )
    };
    assert!((value([1, 0, 0]) + 45.0).abs() < 1e-9);
    let plans = (0..9).map(|plan| [0, plan / 3, plan % 3]).map(|plan| (value(plan), plan));
    let (best, plan) = plans.max_by(|left, right| left.0.total_cmp(&right.0)).unwrap();
    assert!((best + 16.5).abs() < 1e-9 && plan == [0, 1, 2], "{best} {plan:?}");
}

#[test]
fn a_product_belief_learns_nothing_from_a_test_of_equality() {
    let pair = model(
        "x y / test / same",
        "x' = x; y' = y; same = Bernoulli(test * (0.1 + 0.8 * (x' <=> y')));",
        "0",
    );
    assert!(
        update(&pair, &[0.5, 0.5], 1, &[1.0]).iter().all(|marginal| (marginal - 0.5).abs() < 1e-12)
    );
}

#[test]
fn independent_bits_follow_bayes_rule() {
    let rules = "x' = Bernoulli(0.2 + 0.7 * x); y' = y; a = Bernoulli(0.3 + 0.4 * x'); b = Bernoulli(0.1 + 0.8 * y'); c = Bernoulli(0.1 + 0.8 * y');";
    let found = update(&model("x y / wait / a b c", rules, "0"), &[0.4, 0.5], 0, &[0.0, 1.0, 1.0]);
    let expected = [0.48 * 0.3 / (0.48 * 0.3 + 0.52 * 0.7), 0.81 / 0.82];
    assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-12));
}

/// The first instance of a competition domain, from the `rddlrepository` package.
fn competition(domain: &str) -> EnvConfig {
    let python = std::env::var_os("HALFLIGHT_PYTHON").unwrap_or("python3".into());
    let script = "import rddlrepository as r; print(r.__path__[0], end='')";
    let folder = std::process::Command::new(python).args(["-c", script]).output().unwrap().stdout;
    assert!(!folder.is_empty(), "`scripts/test` installs the Python packages");
    EnvConfig::new(format!(
        "{}/archive/competitions/IPPC2011/{domain}/POMDP/instance1.rddl",
        String::from_utf8_lossy(&folder)
    ))
}

#[test]
fn gradients_match_central_differences() {
    let rng = &mut rng::seeded(0);
    for domain in ["SysAdmin", "CrossingTraffic", "Traffic", "GameOfLife"] {
        let model = competition(domain).spec().unwrap().factored.unwrap();
        let belief: Vec<f64> = model.start().iter().map(|_| rng.random()).collect();
        for samples in [1, 3, 300] {
            let (formula, inputs) =
                Aggregate::new(&model).estimate(&belief, (4, samples), STEEPNESS, rng);
            let objective = std::cell::RefCell::new(Objective::new(formula));
            let both = |at: &[f64]| {
                let mut objective = objective.borrow_mut();
                (objective.value(at), objective.gradient(at))
            };
            let point: Vec<f64> = (0..inputs).map(|_| 0.3 * rng.random::<f64>()).collect();
            assert!(
                gradient_error(both, &point, 0..inputs.min(16)) < 1e-5,
                "{domain} with {samples}"
            );
        }
    }
}

#[test]
fn steep_sampling_networks_agree_with_enumeration() {
    let rule = |(own, parent)| {
        format!(
            "{own}' = fix-{own} | Bernoulli(if ({own}) then 0.7 + 0.25 * {parent} else 0.02); sees-{own} = Bernoulli(0.05 + 0.9 * {own}');"
        )
    };
    let ring = model(
        "x y z / fix-x fix-y fix-z / sees-x sees-y sees-z",
        &[("x", "y"), ("y", "z"), ("z", "x")].map(rule).concat(),
        "x + y + z",
    );
    let rng = &mut rng::seeded(0);
    let mut value = |samples| {
        let (formula, inputs) =
            Aggregate::new(&ring).estimate(&[0.9, 0.5, 0.7], (5, samples), 1e6, rng);
        Objective::new(formula)
            .value(&(0..inputs).map(|input| [0.2, 0.5, 0.1][input % 3]).collect::<Vec<_>>())
    };
    let (exact, draws) = (value(8), (0..2000).map(|_| value(1)).collect::<Vec<_>>());
    let errors = draws.iter().map(|draw| draw - exact);
    assert!(
        errors.clone().sum::<f64>().abs()
            < 3.0 * errors.map(|error| error * error).sum::<f64>().sqrt()
    );
    assert!(draws.iter().any(|draw| (draw - exact).abs() > 0.5));
}
