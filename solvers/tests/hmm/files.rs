use halflight_envs::{Result, rng::seeded};
use halflight_solvers::{
    hmm::{Decoder, EmissionKind, Family, FitConfig, ModelFile, Series, SeriesOptions, fit},
    table::Table,
};

use crate::{assert_close, assert_refused};

const WEATHER: &str = r#"{
  "format": "halflight-hmm", "version": 1,
  "columns": [{"name": "sky", "labels": ["=sun", "rain", "snow"]}],
  "start": [1, 0],
  "transitions": [[[0.75, 0.25], [0.5, 0.5]]],
  "emissions": [{"categorical": {"probabilities": [[1, 0, 0], [0.5, 0.5, 0]]}}]
}"#;

fn table(text: &str) -> Table {
    Table::parse(text, "data.csv", &Default::default()).unwrap()
}

fn options(
    columns: &[&str],
    sequence: Option<&str>,
    emission: Option<EmissionKind>,
) -> SeriesOptions {
    let columns = columns.iter().map(|&name| name.into()).collect();
    with!(
        SeriesOptions::default(),
        columns = columns,
        sequence = sequence.map(String::from),
        emission = emission
    )
}

fn series(text: &str) -> Result<Series> {
    Series::new(&Table::parse(text, "data.csv", &Default::default())?, &SeriesOptions::default())
}

#[test]
fn dates_and_counters_are_left_out_with_a_note() {
    let text = ",date,t,x,y\n0,2024-01-01,0.1,5,1\n1,2024-01-02,0.4,NA,2\n2,2024-01-03,0.5,7,1\n\
                3,2024-01-04,0.9,5,0\n4,2024-01-05,2,6,3\n";
    let found = series(text).unwrap();
    assert_eq!(found.families, [Family::Gaussian { columns: 2 }]);
    assert_eq!((found.sequences[0].row(2), found.notes.len()), (&[7.0, 1.0][..], 4));
    assert!(found.notes[3].contains("`x` has no value in 1 of 5 rows"));
}

#[test]
fn text_is_categorical_with_or_without_a_header() {
    for text in [
        "sky\nsun\nrain\nNA\nsun\nrain\n",
        "sun\nrain\nNA\nsun\n",
        "Weather\n\nsky\nsun\nrain\nNA\nsun\nrain\n",
    ] {
        let found = series(text).unwrap();
        assert_eq!(found.columns[0].labels, ["rain", "sun"], "{text}");
        assert_eq!(format!("{:?}", &found.sequences[0].values()[..4]), "[1.0, 0.0, NaN, 1.0]");
    }
}

#[test]
fn options_pick_columns_sequences_and_emissions() {
    let data = table("who,n,sky,m\nb,10,sun,1\na,2,rain,4\nb,3,sun,2\n");
    let read =
        |columns, emission| Series::new(&data, &options(columns, Some("who"), emission)).unwrap();
    let mixed = read(&["m", "sky", "2"], None);
    assert_eq!(
        mixed.families,
        [Family::Gaussian { columns: 2 }, Family::Categorical { symbols: 2 }]
    );
    assert_eq!(mixed.sequences[0].values(), [1.0, 10.0, 1.0, 2.0, 3.0, 1.0]);
    assert_eq!(mixed.ids.unwrap().1, ["b", "a"]);
    let apart = read(&["n", "m"], Some(EmissionKind::Diagonal));
    assert_eq!(apart.families, [Family::Gaussian { columns: 1 }; 2]);
    assert_eq!(read(&["n"], Some(EmissionKind::Poisson)).families, [Family::Poisson]);
    assert_eq!(read(&["n"], Some(EmissionKind::Categorical)).columns[0].labels, ["2", "3", "10"]);
}

#[test]
fn columns_that_could_be_misread_are_refused_by_place() {
    assert_refused(series("y\n1\n2\nthree\n4\n"), &["data.csv, line 4, column 1", "`three`"]);
    assert_refused(series("share\n5%\n7%\n5%\n7%\n"), &["line 2", "`5%` is not a number"]);
    assert_refused(series("who,y\na,1.5\na,0\nb,2\n"), &["line 2, column 1", "`sequence`"]);
    assert_refused(series("trial_id,y\n1,1.5\n1,0\n2,2\n"), &["column 1", "`sequence`"]);
    let totalled = "day,y\n2024-01-01,1\n2024-01-02,2\nTotal,4\n";
    assert_refused(series(totalled), &["line 4", "`Total`", "`totals`"]);
    let counts = options(&[], None, Some(EmissionKind::Poisson));
    assert_refused(Series::new(&table("n\n1\n-2\n"), &counts), &["line 3", "not a count"]);
    let grouped = options(&[], Some("id"), None);
    assert_refused(Series::new(&table("id,y\n1,2\n,3\n"), &grouped), &["line 3", "id is missing"]);
}

#[test]
fn a_sample_written_as_csv_refits_to_its_model_and_the_file_reads_back_exactly() {
    let truth = ModelFile::from_json(WEATHER).unwrap();
    let (_, sample) = truth.model().sample(20_000, &mut seeded(1)).unwrap();
    let mut bytes = Vec::new();
    truth.write_sample(&sample, None, &mut bytes).unwrap();
    let data = series(str::from_utf8(&bytes).unwrap()).unwrap();
    assert_eq!(
        (data.sequences[0].values(), &*data.columns[0].labels[0]),
        (sample.values(), "=sun")
    );
    let fitted = fit(&data.sequences, &data.families, 2, &FitConfig::default()).unwrap();
    assert_close(&[fitted.log_likelihood], &[truth.model().log_likelihood(&sample).unwrap()], 8.0);
    let file = ModelFile::new(fitted.model, data.columns).unwrap();
    assert_eq!(ModelFile::from_json(&file.to_json()).unwrap(), file);
}

#[test]
fn decoding_writes_one_row_for_each_row_of_the_input() {
    let file = ModelFile::from_json(WEATHER).unwrap();
    let decode = |text, decoder| {
        let data = Series::for_model(&table(text), &file, &options(&[], Some("town"), None))?;
        let mut bytes = Vec::new();
        data.decode(file.model(), decoder)?.write(&mut bytes).unwrap();
        Ok(String::from_utf8(bytes).unwrap().replace('"', ""))
    };
    let text = "sky,town\n=sun,@a\n=sun,b\nrain,@a\nNA,b\n";
    let path = "line,town,step,state\n2,'@a,0,0\n3,b,0,0\n4,'@a,1,1\n5,b,1,0\n";
    assert_eq!(decode(text, Decoder::Viterbi).unwrap(), path);
    assert!(decode(text, Decoder::Filter).unwrap().ends_with("4,'@a,1,1,0,1\n5,b,1,0,0.75,0.25\n"));
    let unknown = decode("sky,town\n=sun,a\nrian,a\n", Decoder::Smooth);
    assert_refused(unknown, &["line 3, column 1", "did you mean `rain`"]);
    let impossible = decode("sky,town\n=sun,a\nsnow,a\n", Decoder::Smooth);
    assert_refused(impossible, &["data.csv, line 3 (step 1)", "impossible"]);
}

#[test]
fn a_damaged_model_file_is_refused_by_place() {
    for (good, bad, cause) in [
        ("[0.5, 0.5]]]", "[0.5, 0.4]]]", "transitions[0][1]: sums to 0.9, not 1"),
        ("[1, 0],", "[1.5, -0.5],", "start: holds the negative"),
        ("[0.5, 0.5, 0]", "[0.5, 0.5]", "emissions[0]: probabilities[1]: has 2 entries"),
        ("\"snow\"", "\"rain\"", "`rain` occurs twice"),
        ("\"version\": 1", "\"version\": 2, \"new\": 0", "version 2"),
        ("\"start\"", "\"strat\"", "line 4"),
        ("halflight-hmm", "other", "not an HMM file"),
        (
            "\"categorical\": {\"probabilities\": [[1, 0, 0], [0.5, 0.5, 0]]",
            "\"gaussian\": {\"means\": [[0], [1]], \"covariances\": [[[1]], [[0]]]",
            "covariances[1]: is not positive definite",
        ),
    ] {
        assert_refused(ModelFile::from_json(&WEATHER.replace(good, bad)), &[cause]);
    }
    assert!((0..WEATHER.len()).all(|end| ModelFile::from_json(&WEATHER[..end]).is_err()));
}
