//! Files as editors and spreadsheets save them give the same result as plain ones.

use serde_json::Value;

use crate::common::{Sandbox, number};

/// `text`, whose characters are all in Latin-1, as other programs would save it.
fn forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        ("a byte-order mark and CRLF", marked.clone().into()),
        ("UTF-16LE", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-16 without a mark", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("Windows-1252", text.chars().map(|letter| letter as u8).collect()),
        ("CR", text.replace('\n', "\r").into()),
        ("no final newline", text.trim_end().into()),
    ]
}

/// Asserts that `line` gives the same `keys` for every form of `text`, and for each of `others`.
/// Returns the result for `text`.
#[track_caller]
fn read_alike(line: &str, extension: &str, text: &str, others: &[String], keys: &[&str]) -> Value {
    let sandbox = Sandbox::new();
    let result = |name: &str, form: &str, bytes: &[u8]| {
        sandbox.write(name, bytes);
        let output = sandbox.command(line).args([name, "--json"]).output().unwrap();
        assert!(output.status.success(), "{form}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice::<Value>(&output.stdout).unwrap()
    };
    let plain = result(&format!("plain.{extension}"), "plain", text.as_bytes());
    let name = format!("Données d'été (2).{}", extension.to_uppercase());
    let others = others.iter().map(|other| (other.as_str(), other.clone().into_bytes()));
    for (form, bytes) in forms(text).into_iter().chain(others) {
        let found = result(&name, form, &bytes);
        for key in keys {
            assert!(!plain[key].is_null() && found[key] == plain[key], "{form}: {key} in {found}");
        }
    }
    plain
}

#[test]
fn a_config_resolves_the_same_in_every_form() {
    let text = "# Café\nsteps = 1000000\n[env]\nid = \"t-maze\"\n[agent]\nkind = \"r2d2\"\nhidden = [100]\n";
    let others = [
        text.replace(" = ", "\t=\t"),
        text.replace("1000000", "1_000_000"),
        text.replace("1000000", "1e6").replace("[100]", "[1e2]"),
    ];
    let checked = read_alike("check", "toml", text, &others, &["config"]);
    assert!(checked["config"].as_str().unwrap().contains("steps = 1000000\n"));
}

#[test]
fn a_model_file_has_the_same_value_in_every_form() {
    let keys = ["lower", "upper", "blind_value"];
    let text = include_str!("../../solvers/tests/readers/samples/pomdp/doors.pomdp");
    let others =
        [text.replace(' ', "\t"), text.replace("1000", "1e3"), text.replace("1000", "1_000")];
    // Listening for ever earns -1 / (1 - 0.75).
    let solved = read_alike("solve --threads 1", "pomdp", text, &others, &keys);
    assert!((number(&solved, "blind_value") + 4.0).abs() < 1e-3);

    let text = include_str!("../../solvers/tests/readers/samples/pomdpx/rooms.pomdpx");
    let text = text.replace("<pomdpx>", "<!-- Café --><pomdpx>").replace(">8<", ">1000<");
    let others =
        [text.replace("  ", "\t"), text.replace("1000", "1e3"), text.replace("1000", "1_000")];
    read_alike("solve --threads 1 --horizon 3", "pomdpx", &text, &others, &keys);
}

#[test]
fn a_series_fits_the_same_in_every_form() {
    let text = "débit,level\n1.5,1000000\n2.5,\n3.5,3000000\n0.5,2000000\n";
    let german = text.replace(',', ";").replace('.', ",");
    let others = [
        text.replace(',', "\t"),
        format!("Gauge 7;\n;\n{german}"),
        german,
        format!("Readings at the weir\n\n{text}"),
        text.replace("\n3.5", "\n\n,\n3.5") + "\n\n",
        text.replace("2.5,", "2.5,NA"),
        text.replace("1000000", "1e6").replace("3000000", "3_000_000"),
    ];
    let fitted =
        read_alike("hmm fit --states 1 --emission diagonal", "csv", text, &others, &["model"]);
    let mean = |column: usize| {
        fitted["model"]["emissions"][column]["gaussian"]["means"][0][0].as_f64().unwrap()
    };
    assert!((mean(0) - 2.0).abs() < 1e-9 && (mean(1) - 2e6).abs() < 1e-3, "{fitted}");
}

#[test]
fn a_count_may_be_written_with_an_exponent_or_underscores_anywhere() {
    let sandbox = Sandbox::new();
    let checked = sandbox.json("check r2d2/t-maze --set env.args.length=1e1");
    assert_eq!(
        checked["states"],
        sandbox.json("check r2d2/t-maze --set env.args.length=10")["states"]
    );
    sandbox.json(
        "sweep q-table/tiger --steps 1_000 --seeds 1e0 --first-seed 1_0 --jobs 1e0 --out sweep",
    );
    assert_eq!(sandbox.json("check sweep/seed=10")["steps"], 1000);
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    let sandbox = Sandbox::new();
    sandbox.write("mixed.csv", "x;y\n1,5;2\n2.5;3\n3,5;9\n");
    sandbox.refuses("hmm fit mixed.csv --states 1", &["mixed.csv", "line", "decimal"]);
    sandbox.write("comma.pomdp", "discount: 0,9\n");
    sandbox.refuses("check comma.pomdp", &["line 1", "with a point"]);
    sandbox.write("book.csv", b"PK\x03\x04\x14\0\0\0\x08\x08");
    sandbox.refuses("hmm fit book.csv --states 1", &["book.csv", "not text"]);
}
