//! `env.wrappers`, on scripted tasks.

mod toy;

use halflight_envs::{EnvBatch, EnvConfig, EnvSpec, Error, Space, Step, View};
use toy::{Toy, countdown};

const ALL: &str = "{kind='fields', keep=['cue', 'place']}, {kind='normalize'}, \
    {kind='noise', std=0.5, probability=0.5}, {kind='mask', elements=[1]}, {kind='blank'}, \
    {kind='previous-action'}, {kind='previous-reward'}, {kind='frame-stack', frames=3}";

fn config(wrappers: &str) -> Result<EnvConfig, toml::de::Error> {
    toml::from_str(&format!("id = 'toy'\nwrappers = [{wrappers}]"))
}

fn wrapped(task: &Toy, wrappers: &str) -> EnvBatch {
    config(wrappers).unwrap().build_with(task.copies(1), 0).unwrap()
}

fn dict<const N: usize>(fields: [(&str, Space); N]) -> Space {
    Space::Dict(fields.into_iter().map(|(name, field)| (name.to_owned(), field)).collect())
}

/// Shows `cue = 3, place = [time, 15], speed = 7`, pays 0.5, and ends after three steps.
fn walker() -> Toy {
    let place = Space::vector(&[0.0, 10.0], &[4.0, 30.0]);
    let space =
        dict([("cue", Space::Discrete(4)), ("place", place), ("speed", Space::unbounded(1))]);
    Toy::new(EnvSpec::new(space, Space::Discrete(2)), |_, time, _, observation| {
        observation.copy_from_slice(&[3.0, time as f32, 15.0, 7.0]);
        Step { reward: 0.5, terminated: time == 3, truncated: false }
    })
}

/// What the policy sees at each of the next `steps` steps, always taking action 1.
fn seen(batch: &mut EnvBatch, steps: usize) -> Vec<Vec<f32>> {
    let actions = vec![1.0; batch.slots() * batch.spec().actions.width()];
    (0..steps).map(|_| batch.step(&actions).unwrap().before.values.clone()).collect()
}

#[test]
fn mask_holds_elements_at_the_value_nearest_to_zero() {
    let mut batch = wrapped(&walker(), "{kind='mask', elements=[0, 2, 3]}");
    assert_eq!(seen(&mut batch, 2), [[0.0, 0.0, 10.0, 0.0], [0.0, 1.0, 10.0, 0.0]]);
}

#[test]
fn fields_keeps_the_order_of_the_space() {
    let mut batch = wrapped(&walker(), "{kind='fields', keep=['speed', 'cue']}");
    assert_eq!(batch.spec().observations.to_string(), "Dict(cue: Discrete(4), speed: Box(1))");
    assert_eq!(batch.spec().base_observations(), &walker().spec.observations);
    assert_eq!(seen(&mut batch, 1), [[3.0, 7.0]]);
}

#[test]
fn normalize_maps_boxes_and_their_bounds() {
    let mut batch = wrapped(&walker(), "{kind='normalize'}");
    assert_eq!(seen(&mut batch, 2), [[3.0, -1.0, -0.5, 7.0], [3.0, -0.5, -0.5, 7.0]]);
    assert_eq!(batch.spec().observations.leaves()[1], &Space::vector(&[-1.0; 2], &[1.0; 2]));

    let mut batch = wrapped(&walker(), "{kind='normalize', mean=[1, 5, 3.0], std=2}");
    assert_eq!(seen(&mut batch, 1), [[3.0, -0.5, 5.0, 2.0]]);
    assert_eq!(batch.spec().observations.leaves()[1], &Space::vector(&[-0.5, 2.5], &[1.5, 12.5]));
}

#[test]
fn categories_count_small_whole_numbers_from_their_lower_bounds() {
    let whole = |low: [f32; 2], high: [f32; 2]| {
        Space::Box(halflight_envs::BoxSpace {
            shape: vec![2],
            low: low.into(),
            high: high.into(),
            integer: true,
        })
    };
    let space =
        dict([("cell", whole([-1.0, 2.0], [1.0, 6.0])), ("pixel", whole([1.0; 2], [255.0; 2]))]);
    let task = Toy::new(EnvSpec::new(space, Space::Discrete(2)), |_, _, _, observation| {
        observation.copy_from_slice(&[1.0, 3.0, 9.0, 200.0]);
        Step { reward: 0.0, terminated: false, truncated: false }
    });
    let mut batch = wrapped(&task, "{kind='categories'}");
    assert_eq!(batch.spec().observations.leaves()[0], &Space::MultiDiscrete(vec![3, 5]));
    assert_eq!(seen(&mut batch, 1), [[2.0, 1.0, 9.0, 200.0]]);
    let refused = config("{kind='categories'}").unwrap().build_with(walker().copies(1), 0);
    assert!(refused.err().unwrap().to_string().contains("no box of whole numbers"));
}

#[test]
fn a_frame_stack_holds_nothing_of_the_last_episode() {
    let mut batch =
        wrapped(&walker(), "{kind='fields', keep=['place']}, {kind='frame-stack', frames=3}");
    let times = |row: &[f32]| [row[0], row[2], row[4]];
    let stacks: Vec<_> = seen(&mut batch, 3).iter().map(|row| times(row)).collect();
    assert_eq!(stacks, [[0.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, 1.0, 2.0]]);
    assert_eq!(times(&batch.transitions().after.values), [1.0, 2.0, 3.0]);
    assert_eq!(times(&batch.observations().values), [0.0; 3]);

    for (space, stacked) in [
        (Space::unbounded(2), "Box(2, 2)"),
        (Space::Discrete(5), "MultiDiscrete(5, 5)"),
        (Space::MultiBinary(3), "MultiBinary(6)"),
    ] {
        let task = Toy::new(EnvSpec::new(space, Space::Discrete(2)), |_, _, _, _| Step::default());
        let batch = wrapped(&task, "{kind='frame-stack', frames=2}");
        assert_eq!(batch.spec().observations.to_string(), stacked);
    }
}

#[test]
fn the_previous_action_and_reward_are_blank_at_a_first_step() {
    let mut task = walker();
    task.spec.actions = Space::Tuple(vec![Space::Discrete(2), Space::vector(&[1.0], &[2.0])]);
    let mut batch = wrapped(&task, "{kind='previous-action'}, {kind='previous-reward'}");
    let appended: Vec<_> = seen(&mut batch, 4).iter().map(|row| row[4..].to_vec()).collect();
    assert_eq!(appended, [[2.0, 0.0, 0.0], [1.0, 1.0, 0.5], [1.0, 1.0, 0.5], [2.0, 0.0, 0.0]]);
    let widened = [&Space::Discrete(3), &Space::vector(&[0.0], &[2.0])];
    assert_eq!(batch.spec().observations.leaves()[3..5], widened);
}

#[test]
fn noise_has_the_stated_distribution() {
    let twice = "{kind='noise', std=0.3, probability=0.4, elements=[0, 2]}, \
        {kind='noise', std=0.4, elements=[2]}";
    let rows = seen(&mut wrapped(&walker(), twice), 20_000);
    let mean = |of: fn(&[f32]) -> f32| rows.iter().map(|row| of(row)).sum::<f32>() / 20_000.0;
    // Each margin is four standard errors. Variances add only if the two wrappers are independent.
    assert!(mean(|row| row[2] - 15.0).abs() < 0.015);
    assert!((mean(|row| (row[2] - 15.0).powi(2)) - 0.25).abs() < 0.01);
    assert!((mean(|row| f32::from(row[0] == 3.0)) - 0.7).abs() < 0.013);
    assert!(rows.iter().all(|row| row[3] == 7.0));
}

#[test]
fn noise_depends_on_the_episode_and_not_on_the_slot() {
    let config = config("{kind='noise', std=1}").unwrap();
    let alone = seen(&mut config.build_with(walker().copies(1), 5).unwrap(), 6);
    let paired = seen(&mut config.build_with(walker().copies(2), 5).unwrap(), 3);
    for time in 0..3 {
        assert_ne!(alone[time], alone[time + 3]);
        assert_eq!(paired[time], [&alone[time][..], &alone[time + 3]].concat());
    }
}

#[test]
fn blank_zeroes_one_uniformly_drawn_element_at_every_step() {
    let spec = EnvSpec::new(Space::vector(&[1.0; 4], &[4.0; 4]), Space::Discrete(2));
    let task = Toy::new(spec, |_, time, _, observation| {
        observation.copy_from_slice(&[1.0, 2.0, 3.0, 4.0]);
        Step { reward: 0.0, terminated: time == 2, truncated: false }
    });
    let mut batch = wrapped(&task, "{kind='blank'}");
    assert_eq!(batch.spec().observations, Space::vector(&[0.0; 4], &[4.0; 4]));
    let mut pairs = [[0_usize; 4]; 4];
    for episode in seen(&mut batch, 32_000).chunks(2) {
        let [first, second] = [&episode[0], &episode[1]].map(|row| {
            let blanked = row.iter().position(|&value| value == 0.0).unwrap();
            assert!((0..4).all(|at| at == blanked || row[at] == at as f32 + 1.0), "{row:?}");
            blanked
        });
        pairs[first][second] += 1;
    }
    // Four standard errors.
    assert!(pairs.as_flattened().iter().all(|count| count.abs_diff(1000) < 123), "{pairs:?}");
}

#[test]
fn wrappers_are_restored_exactly() {
    let mut config = config(ALL).unwrap();
    config.time_limit = Some(5);
    let space = dict([("cue", Space::Discrete(9)), ("place", Space::vector(&[0.0], &[999.0]))]);
    let mut task = Toy::new(EnvSpec::new(space, Space::Discrete(2)), countdown);
    for saves in [true, false] {
        task.saves = saves;
        let mut original = config.build_with(task.copies(5), 1).unwrap();
        seen(&mut original, 13);
        let mut resumed = config.build_with(task.copies(5), 2).unwrap();
        assert!(resumed.restore(&original.save().unwrap()).unwrap().is_empty());
        assert_eq!(seen(&mut resumed, 30), seen(&mut original, 30));
    }
}

#[test]
fn a_step_allocates_nothing() {
    let mut config = config(ALL).unwrap();
    config.time_limit = Some(2);
    let mut batch = config.build_with(walker().copies(8), 0).unwrap();
    let run = || (0..10).for_each(|_| assert!(batch.step(&[1.0; 8]).is_ok()));
    assert_eq!(allocation_counter::measure(run).count_total, 0);
}

#[test]
fn the_spec_says_whether_a_models_bounds_still_hold() {
    let view = |wrappers| wrapped(&walker(), wrappers).spec().view;
    assert_eq!(view(""), View::Exact);
    assert_eq!(view("{kind='previous-action'}, {kind='frame-stack', frames=2}"), View::Derived);
    assert_eq!(view("{kind='previous-reward'}, {kind='mask', elements=[0]}"), View::Revealing);
}

#[test]
fn bad_settings_are_refused_by_place_and_key() {
    let cases = [
        ("{kind='mask', elements=[4]}", "[0].elements: ", "elements 0 to 3, not 4"),
        ("{kind='mask', elements=[]}", "[0].elements: ", "at least one"),
        ("{kind='noise'}", "[0].std: ", "or `probability`"),
        ("{kind='noise', std=-1}", "[0].std: ", "not -1"),
        ("{kind='noise', std=nan}", "[0].std: ", "not NaN"),
        ("{kind='noise', std=1, elements=[0]}", "[0].std: ", "changes nothing"),
        ("{kind='noise', probability=1.5}", "[0].probability: ", "not 1.5"),
        ("{kind='noise', probability=1, elements=[1]}", "[0].probability: ", "changes nothing"),
        ("{kind='fields', keep=['cue']}, {kind='blank'}", "[1].kind: ", "the only element"),
        ("{kind='frame-stack', frames=0}", "[0].frames: ", "from 1 to 1024"),
        ("{kind='frame-stack', frames=2_000_000_000}", "[0].frames: ", "from 1 to 1024"),
        ("{kind='normalize', mean=[1, 2]}", "[0].mean: ", "have 3"),
        ("{kind='normalize', mean=inf}", "[0].mean: ", "finite"),
        ("{kind='normalize', std=[1, 0, 1]}", "[0].std: ", "above 0"),
        ("{kind='fields', keep=['plaec']}", "[0].keep: ", "did you mean `place`?"),
        ("{kind='fields', keep=[]}", "[0].keep: ", "at least one"),
        ("{kind='fields', keep=['speed']}, {kind='normalize'}", "[1].std: ", "no bounds"),
        ("{kind='fields', keep=['cue']}, {kind='normalize'}", "[1].kind: ", "needs a Box"),
        ("{kind='previous-reward'}, {kind='fields', keep=['cue']}", "[1].kind: ", "needs a Dict"),
    ];
    for (wrappers, place, cause) in cases {
        let built = config(wrappers).unwrap().build_with(walker().copies(1), 0);
        let Err(Error::Input(message)) = built else { panic!("{wrappers} was not refused") };
        let named = message.starts_with(&format!("env.wrappers{place}"));
        assert!(named && message.contains(cause), "{message}");
    }
}

#[test]
fn unknown_kinds_and_keys_get_serdes_usual_message() {
    for (wrappers, expected) in [
        ("{kind='nois'}", "unknown variant `nois`, expected one of `mask`, `noise`"),
        ("{kind='frame-stack', frame=2}", "unknown field `frame`, expected `frames`"),
        ("{kind='previous-action', size=2}", "unknown field `size`"),
        ("{kind='previous-reward', size=2}", "unknown field `size`"),
    ] {
        let error = config(wrappers).unwrap_err();
        assert!(error.message().contains(expected), "{error}");
    }
}

#[test]
fn a_config_reads_back_as_it_was_written() {
    let config = config(ALL).unwrap();
    assert_eq!(toml::from_str::<EnvConfig>(&toml::to_string(&config).unwrap()).unwrap(), config);
}
