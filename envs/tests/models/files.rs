use std::{fs, io::Write, path::Path};

use flate2::{Compression, write::GzEncoder};
use halflight_envs::{
    EnvConfig, EnvSpec, Result,
    model::{is_model_path, parse_pomdp, parse_pomdpx, self_contained},
    team::parse_dpomdp,
};

macro_rules! sample {
    ($name:literal) => {
        include_str!(concat!("../../../solvers/tests/readers/samples/", $name))
    };
}

const JULIA: &str = sample!("pomdpx/julia.pomdpx");
const SAMPLES: [(&str, &str); 4] = [
    ("pomdp", sample!("pomdp/doors.pomdp")),
    ("pomdpx", sample!("pomdpx/rooms.pomdpx")),
    ("dpomdp", sample!("dpomdp/relay.dpomdp")),
    ("rddl", sample!("rddl/lamps.rddl")),
];
const COIN: &str = "discount: 0.9\nvalues: reward\nstates: heads tails\nactions: 2\n\
    observations: a b\nT: * uniform\nO: * uniform\nR: 0 : * : * : * 1\n";

fn gzipped(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut packed = GzEncoder::new(Vec::new(), Compression::default());
    packed.write_all(bytes.as_ref()).unwrap();
    packed.finish().unwrap()
}

fn saved(folder: &Path, name: &str, bytes: impl AsRef<[u8]>) -> Result<EnvSpec> {
    fs::write(folder.join(name), bytes).unwrap();
    EnvConfig::new(folder.join(name).to_str().unwrap()).spec()
}

fn is_same(left: &EnvSpec, right: &EnvSpec) -> bool {
    left.model == right.model && left.team == right.team && left.factored == right.factored
}

#[test]
fn the_content_tells_the_format_under_any_name_gzipped_or_not() {
    let folder = tempfile::tempdir().unwrap();
    for (own, text) in SAMPLES {
        let expected = saved(folder.path(), &format!("plain.{own}"), text).unwrap();
        let named = SAMPLES.map(|(end, _)| (end, (end != own).then_some("despite its name")));
        let others = [("txt", None), ("XML", None), ("dat", Some("a run keeps no copy"))];
        for (end, notice) in named.into_iter().chain(others) {
            for bytes in [text.into(), gzipped(text)] {
                let found = saved(folder.path(), &format!("model.{end}"), bytes).unwrap();
                assert!(is_same(&found, &expected), "{own} as {end}");
                assert_eq!(found.notices.len(), usize::from(notice.is_some()), "{own} as {end}");
                assert!(found.notices.iter().zip(notice).all(|(all, part)| all.contains(part)));
            }
        }
        let name = format!("model.{own}.gz");
        assert!(saved(folder.path(), &name, gzipped(text)).unwrap().notices.is_empty());
        // A checkpoint keeps only the last extension.
        let copy = self_contained(&folder.path().join(&name)).unwrap();
        assert!(is_same(&saved(folder.path(), "model.gz", copy).unwrap(), &expected));
        assert!(is_model_path(&name));
    }
    let error = saved(folder.path(), "notes.txt", "Dear reader").unwrap_err().to_string();
    assert!(error.contains("does not start as a .pomdp, .pomdpx, .dpomdp or .rddl"), "{error}");
}

#[test]
fn a_gzipped_instance_finds_its_gzipped_domain() {
    let (folder, whole) = (tempfile::tempdir().unwrap(), SAMPLES[3].1);
    let (domain, instance) = whole.split_at(whole.find("non-fluents wiring").unwrap());
    fs::write(folder.path().join("domain.rddl.gz"), gzipped(domain)).unwrap();
    let found = saved(folder.path(), "one.rddl.gz", gzipped(instance)).unwrap();
    assert!(is_same(&found, &saved(folder.path(), "whole.rddl", whole).unwrap()));
}

#[test]
fn a_gzipped_file_that_is_cut_short_or_too_large_is_refused_in_little_memory() {
    let (folder, packed) = (tempfile::tempdir().unwrap(), gzipped(COIN));
    let cut = saved(folder.path(), "cut.pomdp.gz", &packed[..packed.len() - 3]).unwrap_err();
    assert!(cut.to_string().contains("gzipped, but cut short or damaged"), "{cut}");

    // The members of a gzipped file are joined, here to 4 GiB.
    let huge = [packed, gzipped(vec![b' '; 1 << 20]).repeat(4096)].concat();
    let used = allocation_counter::measure(|| {
        let error = saved(folder.path(), "huge.pomdp.gz", &huge).unwrap_err().to_string();
        assert!(error.contains("unpacks to more than the limit of 1 GiB"), "{error}");
    });
    assert!(used.bytes_max < 30_000_000, "{used:?}");
}

#[test]
fn values_may_be_plural_and_capitalised() {
    for (word, reward) in [("rewards", 1.0), ("Reward", 1.0), ("costs", -1.0), ("COST", -1.0)] {
        let model = parse_pomdp(&COIN.replace("reward", word)).unwrap();
        assert_eq!((model.rewards(0), model.notices()), (&[reward; 2][..], &[][..]));
    }
}

#[test]
fn an_invalid_opening_of_a_pomdpx_file_is_passed_over() {
    let valid = JULIA.replace("xmlns:=", "xmlns:xsi=");
    let expected = parse_pomdpx(&valid).unwrap();
    assert!(expected.notices().is_empty());
    for text in [JULIA, &valid.replace("xmlns:xsi=", "other="), &format!("\n{valid}")] {
        let found = parse_pomdpx(text).unwrap();
        assert!(found == expected && found.notices()[0].contains("attributes of `pomdpx` are not"));
    }
    let error = parse_pomdpx(&JULIA.replace("</Discount>", "</Count>")).unwrap_err().to_string();
    assert!(error.starts_with("line 3: not valid XML"), "{error}");
}

#[test]
fn what_is_replaced_doubtful_or_not_read_is_named() {
    let names = |notices: &[String], expected: &str| {
        assert!(matches!(notices, [one] if one.contains(expected)), "{expected}: {notices:?}");
    };
    for (old, new, expected) in [
        ("T:", "discount: 0.5\nT:", "line 6: this `discount:` replaces an earlier one"),
        ("T:", "start: 0 start: 1 T:", "line 6: this `start:` replaces an earlier one"),
        ("R:", "# R:", "no `R:` line, so every reward is 0"),
        ("tails", "tails // a coin", "line 3: `//` is read as a name; a comment starts with `#`"),
        ("heads tails", "heads,tails", "line 3: `heads,tails` is read as one name"),
        ("heads tails", "1 2", "line 3: `1` is read as a name, that of number 0"),
    ] {
        names(parse_pomdp(&COIN.replace(old, new)).unwrap().notices(), expected);
    }
    let valid = JULIA.replace("xmlns:=", "xmlns:xsi=");
    for (old, new, expected) in [
        ("fullyObs", "fullyobs", "line 5: the attribute `fullyobs` of `StateVar` is not read"),
        ("</pomdpx>", "<RewardFunction/></pomdpx>", "only the first `RewardFunction` in `pomdpx`"),
        ("</ValueTable>", "</ValueTable><Weight/>", "line 20: `Weight` in `Entry` is not read"),
        ("</ValueTable>", "</ValueTable> 7", "line 20: the text `7` in `Entry` is not read"),
        ("</ObsVar>", "<ValueEnum>x y z</ValueEnum></ObsVar>", "`ValueEnum` in `ObsVar` is not"),
        (
            "<NumValues>2</NumValues></O",
            "<ValueEnum>x x</ValueEnum></O",
            "two values are called `x`",
        ),
        ("<ObsVar vname=\"seen\"><NumValues>2</NumValues></ObsVar>", "", "there is no `ObsVar`"),
    ] {
        names(parse_pomdpx(&valid.replace(old, new)).unwrap().notices(), expected);
    }
    let team = "agents: 2\ndiscount: 1\nstates: 1\nactions:\na a\n2\nobservations:\n1\n1\n\
        T: * :\nuniform\nO: * :\nuniform\nR: a 1 : * : * : * : 3";
    names(parse_dpomdp(team).unwrap().joint().notices(), "line 5: `a` is listed twice");
}
