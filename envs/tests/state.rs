//! Saved values come back whole, may grow, and are refused when damaged.

use std::collections::{BTreeMap, VecDeque};

use halflight_envs::{
    rng::{self, Rng},
    state::{self, Element, format1},
};
use rand::RngExt;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Empty,
    Point(i8, u16),
    Named { label: String, weight: Option<f64> },
    Many(Vec<Shape>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Record {
    flags: VecDeque<bool>,
    wide: (u64, i64, u128, i128, char),
    reals: Vec<Vec<f32>>,
    shapes: BTreeMap<String, Shape>,
    next: Option<Box<Record>>,
    rng: Rng,
}

fn shape(rng: &mut Rng, depth: u32) -> Shape {
    match rng.random_range(0..3 + u32::from(depth > 0)) {
        0 => Shape::Empty,
        1 => Shape::Point(rng.random(), rng.random()),
        2 => Shape::Named {
            label: "é".repeat(rng.random_range(0..4)),
            weight: rng.random::<bool>().then(|| rng.random()),
        },
        _ => Shape::Many((0..rng.random_range(0..4)).map(|_| shape(rng, depth - 1)).collect()),
    }
}

fn record(rng: &mut Rng) -> Record {
    let (chance, bits) = (rng.random::<f64>().powi(4), rng.random_range(0..64));
    Record {
        flags: (0..rng.random_range(0..700)).map(|_| rng.random_bool(chance)).collect(),
        wide: (rng.random::<u64>() >> bits, rng.random(), rng.random(), rng.random(), rng.random()),
        reals: (0..rng.random_range(0..4)).map(|count| vec![rng.random(); count]).collect(),
        shapes: (0..rng.random_range(0..4)).map(|key| (format!("{key}"), shape(rng, 3))).collect(),
        next: rng.random_bool(0.3).then(|| Box::new(record(rng))),
        rng: rng::seeded(rng.random()),
    }
}

#[test]
fn random_values_come_back_from_both_formats() {
    let rng = &mut rng::seeded(0);
    for count in 0..100 {
        let records: Vec<_> = (0..count % 7).map(|_| record(rng)).collect();
        for bytes in [state::encode(&records), format1::encode(&records)] {
            assert_eq!(state::decode::<Vec<Record>>(&bytes.unwrap()).unwrap(), records);
        }
        let (index, arrays) = state::split(&records, 16).unwrap();
        let (count, mut arrays) = (arrays.len(), BTreeMap::from_iter(arrays));
        assert_eq!(arrays.len(), count, "two arrays share a name");
        let joined: Vec<Record> = state::join(&index, |name| arrays.remove(name)).unwrap();
        assert!(joined == records && arrays.is_empty());
    }
}

#[test]
fn damage_never_panics_and_a_cut_or_longer_file_is_refused() {
    let rng = &mut rng::seeded(1);
    let records: Vec<_> = (0..3).map(|_| record(rng)).collect();
    for bytes in [state::encode(&records).unwrap(), format1::encode(&records).unwrap()] {
        let read = |bytes: &[u8]| state::decode::<Vec<Record>>(bytes);
        assert!((0..bytes.len()).all(|end| read(&bytes[..end]).is_err()));
        assert!(read(&[&bytes[..], &[0]].concat()).is_err());
        for _ in 0..3000 {
            let mut damaged = bytes.clone();
            damaged[rng.random_range(0..bytes.len())] = rng.random();
            _ = read(&damaged);
        }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Older {
    steps: u64,
    rewards: Vec<f32>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Newer {
    rewards: Vec<f32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    bonuses: Vec<f32>,
    steps: u64,
}

#[test]
fn a_struct_may_gain_a_field_and_a_field_that_nothing_reads_is_an_error() {
    let newer = |steps, bonuses| Newer { rewards: vec![0.5], bonuses, steps };
    let older = [1, 2].map(|steps| Older { steps, rewards: vec![0.5] });
    let grown: [Newer; 2] = state::decode(&state::encode(&older).unwrap()).unwrap();
    assert_eq!(grown, [newer(1, vec![]), newer(2, vec![])]);

    let mixed = Vec::from([0, 1, 0, 0, 2, 0].map(|count| newer(7, vec![1.0; count])));
    let bytes = state::encode(&mixed).unwrap();
    assert_eq!(state::decode::<Vec<Newer>>(&bytes).unwrap(), mixed);
    let refusal = state::decode::<Vec<Older>>(&bytes).unwrap_err().to_string();
    assert!(refusal.contains("`bonuses`, which nothing reads"), "{refusal}");
}

#[test]
fn records_are_stored_by_column_under_their_fields_names() {
    let records: Vec<_> = (0..1000).map(|steps| Older { steps, rewards: vec![2.0] }).collect();
    let (index, arrays) = state::split(&records, 1024).unwrap();
    let found: Vec<_> = arrays.iter().map(|(name, of)| (&**name, of.element)).collect();
    assert_eq!(found, [(".steps", Element::U16), (".rewards", Element::F32)]);
    assert_eq!(arrays[1].1.bytes, 2f32.to_le_bytes().repeat(1000));
    assert!(index.len() < 64, "{}", index.len());
}

#[test]
fn a_forged_length_or_depth_is_refused_at_once() {
    #[derive(Debug, Deserialize)]
    struct Nest(#[allow(dead_code)] Vec<Nest>);
    let deep = state::decode::<Nest>(&[1; 100_000]).unwrap_err();
    assert!(deep.to_string().contains("nested too deeply"), "{deep}");
    let long = state::encode(&vec![(); 1 << 20]).unwrap();
    assert!(state::decode::<Vec<()>>(&long).is_err());
}
