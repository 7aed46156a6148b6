use std::{collections::BTreeMap, fs, process::Command, sync::LazyLock};

use halflight_envs::{EnvConfig, Error, factored::parse_rddl, model::self_contained};
use halflight_solvers::factored::FactoredPolicy;
use serde_json::{Value, json};

use crate::{score, settings};

/// The 2014 competition used four of these again.
const DOMAINS: [&str; 12] = [
    "IPPC2011/CooperativeRecon",
    "IPPC2011/CrossingTraffic",
    "IPPC2011/Elevators",
    "IPPC2011/GameOfLife",
    "IPPC2011/Navigation",
    "IPPC2011/SkillTeaching",
    "IPPC2011/SysAdmin",
    "IPPC2011/Traffic",
    "IPPC2014/AcademicAdvising",
    "IPPC2014/Tamarisk",
    "IPPC2014/TriangleTireworld",
    "IPPC2014/Wildfire",
];

/// The last line that Python prints.
fn python(arguments: &[&str]) -> String {
    let program = std::env::var_os("HALFLIGHT_PYTHON").unwrap_or("python3".into());
    let output = Command::new(program).args(arguments).output().unwrap();
    assert!(
        output.status.success(),
        "{}\n`scripts/test` installs the Python packages",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).lines().last().unwrap().into()
}

static COMPETITION: LazyLock<String> = LazyLock::new(|| {
    python(&["-c", "import rddlrepository as r; print(r.__path__[0])"]) + "/archive/competitions"
});

fn instance(domain: &str, number: usize) -> EnvConfig {
    EnvConfig::new(format!("{}/{domain}/POMDP/instance{number}.rddl", *COMPETITION))
}

fn planned(task: &EnvConfig, keys: Value, episodes: usize) -> (f64, f64) {
    score(task, &FactoredPolicy::new(&settings(keys), &task.spec().unwrap()).unwrap(), episodes)
}

#[test]
fn every_instance_of_the_competitions_loads_and_plays() {
    let again = ["CrossingTraffic", "Elevators", "SkillTeaching", "Traffic"];
    let domains =
        DOMAINS.map(String::from).into_iter().chain(again.map(|it| format!("IPPC2014/{it}")));
    for task in domains.flat_map(|domain| (1..=10).map(move |number| instance(&domain, number))) {
        let spec = task.spec().unwrap();
        assert!(spec.notices.is_empty(), "{:?}", spec.notices);
        let (least, most) = spec.reward_range.unwrap();
        assert!(
            (40.0 * least..=40.0 * most)
                .contains(&planned(&task, json!({"planner": "random"}), 2).0),
            "{}",
            task.id
        );
    }
    // Two lifts, each with at most one of four commands.
    let actions = |number| {
        instance("IPPC2011/Elevators", number).spec().unwrap().factored.unwrap().actions().len()
    };
    assert_eq!([actions(1), actions(2)], [5, 25]);
}

#[test]
fn random_play_earns_what_it_does_in_pyrddlgym() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/online/pyrddlgym_returns.py");
    let theirs: BTreeMap<String, (f64, f64)> =
        serde_json::from_str(&python(&[&[script, &COMPETITION, "100"], &DOMAINS[..]].concat()))
            .unwrap();
    for domain in DOMAINS {
        let ((ours, error), (other, other_error)) =
            (planned(&instance(domain, 1), json!({"planner": "random"}), 4000), theirs[domain]);
        println!("{domain}: {ours:.2} ± {error:.2}, pyRDDLGym {other:.2} ± {other_error:.2}");
        // A hundred episodes can miss a rare outcome altogether, and so understate their error.
        assert!(
            (ours - other).abs() <= 3.0 * other_error.max(error * 40f64.sqrt()).hypot(error),
            "{domain}"
        );
    }
}

#[test]
fn fixed_policies_earn_their_known_returns() {
    for (task, planner, expected, tolerance) in [
        (EnvConfig::new("sysadmin"), "noop", 117.72, 2.5),
        (instance("IPPC2011/Traffic", 1), "noop", -75.0, 2.0),
        (instance("IPPC2011/Traffic", 1), "random", -36.5, 2.0),
    ] {
        let (found, _) = planned(&task, json!({"planner": planner}), 2000);
        assert!((found - expected).abs() < tolerance, "{} {planner}: {found}", task.id);
    }
}

#[test]
fn the_built_in_tasks_play_step_for_step_as_their_instances_do() {
    let same = |id, domain| {
        [EnvConfig::new(id), instance(domain, 1)]
            .map(|task| planned(&task, json!({"planner": "random"}), 20_000))
    };
    let [ours, theirs] = same("sysadmin", "IPPC2011/SysAdmin");
    assert!((ours.0 - theirs.0).abs() < 1e-9);
    // Its bits are in another order, so only the law is the same.
    let [ours, theirs] = same("crossing-traffic", "IPPC2011/CrossingTraffic");
    assert!((ours.0 - theirs.0).abs() < 3.0 * ours.1.hypot(theirs.1), "{ours:?} {theirs:?}");
}

#[test]
fn an_instance_and_its_domain_make_one_file() {
    let task = instance("IPPC2011/Navigation", 1);
    let whole = String::from_utf8(self_contained(task.id.as_ref()).unwrap()).unwrap();
    assert!(parse_rddl(&whole).unwrap() == *task.spec().unwrap().factored.unwrap());
    let folder = tempfile::tempdir().unwrap();
    fs::copy(&task.id, folder.path().join("alone.rddl")).unwrap();
    let refusal =
        EnvConfig::new(folder.path().join("alone.rddl").to_string_lossy()).spec().unwrap_err();
    assert!(refusal.to_string().contains("navigation_pomdp.rddl or domain.rddl"), "{refusal}");
}

#[test]
fn a_construct_outside_the_subset_is_refused_with_its_name_and_line() {
    let sample = include_str!("../readers/samples/rddl/lamps.rddl");
    assert_eq!(parse_rddl(sample).unwrap().actions().len(), 3);
    for (old, new, part) in [
        ("Bernoulli(0.1)", "Normal(0, 1)", "`Normal`"),
        ("Bernoulli(0.1)", "switch (x) { default : true }", "`switch`"),
        ("Bernoulli(0.1)", "Bernoulli(0.1) + 1 > 1", "`Bernoulli` as a number"),
        ("Bernoulli(0.1)", "lit'(?l)", "reading `lit'`"),
        ("Bernoulli(0.1)", "lit(?m)", "`?m` is no variable"),
        ("Bernoulli(0.1)", &"~".repeat(100_000), "200 operations deep"),
        ("state-fluent, bool", "state-fluent, real", "the `real` state-fluent `lit`"),
        ("observ-fluent", "interm-fluent", "`interm-fluent`"),
        ("lamp : object", "lamp : {@a, @b}", "enumerated or derived type `lamp`"),
        ("state-action-constraints", "termination", "the section `termination`"),
        ("mend(a) + mend(b) <= 1", "lit(a)", "a constraint on the state"),
    ] {
        let line = 1 + sample.lines().position(|line| line.contains(old)).unwrap();
        let Err(Error::Input(message)) = parse_rddl(&sample.replace(old, new)) else {
            panic!("{part} was read")
        };
        assert!(
            message.starts_with(&format!("line {line}: ")) && message.contains(part),
            "{message}"
        );
    }
}

#[test]
fn every_planner_beats_random_play_on_sysadmin() {
    let task = EnvConfig::new("sysadmin");
    let (random, _) = planned(&task, json!({"planner": "random"}), 500);
    for (planner, iterations, least) in
        [("snap", 30, 310.0), ("pomcp", 300, random + 30.0), ("despot", 1, random + 30.0)]
    {
        let (found, _) =
            planned(&task, json!({"planner": planner, "iterations": iterations, "depth": 5}), 10);
        println!("{planner} {found} {random}");
        assert!(found > least, "{planner}: {found}, where random play earns {random}");
    }
}
