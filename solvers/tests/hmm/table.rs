use halflight_envs::{Result, rng::seeded};
use halflight_solvers::table::{Cell, Decimal, Table, TableOptions, TableWriter};
use rand::RngExt;

use crate::assert_refused;

/// The names and then each column, with `NaN` for a missing value.
fn read_with(text: &str, options: &TableOptions) -> Result<String> {
    let table = Table::parse(text, "data.csv", options)?;
    let columns = (0..table.names().len()).map(|column| table.numbers(column));
    Ok(format!("{} {:?}", table.names().join("|"), columns.collect::<Result<Vec<_>>>()?))
}

fn read(text: &str) -> Result<String> {
    read_with(text, &TableOptions::default())
}

#[test]
fn every_ordinary_spelling_of_a_table_gives_the_same_numbers() {
    for text in [
        "x,y\n1.5,1000000\n-2,NA\n3,0.25\n",
        "x,y\n1.5,1e6\n-2,\n3,.25",
        "x;y\n1,5;1_000_000\n-2;NA\n3;0,25\n",
        "x;y\n1,5;1.000.000\n-2;#N/A\n3;2,5E-1\n",
        "x;y\n1.5;1 000 000\n-2;nan\n3;0.25\n",
        "x\ty\n1,5\t1000000\n-2\t\n3\t0,25\n",
        "x|y\n1.5|1000000\n-2|null\n3|0.25\n",
        "# x,y\n1.5,1000000\n-2,NA\n3,0.25\n",
        "  x     y\n1.5  1000000.0\n-2.0    NA\n  3  0.25\n",
        "sep=;\nx;y\n1,5;1000000\n-2;NA\n3;0,25\n",
        "\"x\", \"y\"\n\"1,5\",\"1,000,000\"\n -2 , NA\n3, \"0.25\"\n",
        "x,y,\n1.5,1000000,\n-2,,\n3,0.25,\n",
        "Readings\nx,y\n1.5,1000000\n-2,NA\n3,0.25\n",
        "Readings,\n,\nx,y\n1.5,1000000\n,\n-2,NA\n3,0.25\n,\n",
        "Readings, March\n\nx,y\n\n1.5,1000000\n-2,NA\n  \n3,0.25\n\n",
        "Readings, lab 2, 2024\nx;y\n1,5;1000000\n-2;NA\n3;0,25\n",
    ] {
        assert_eq!(read(text).unwrap(), "x|y [[1.5, -2.0, 3.0], [1000000.0, NaN, 0.25]]", "{text}");
    }
}

#[test]
fn a_single_column_is_read_with_or_without_its_header() {
    for (text, name) in [
        ("y\n1.5\nNA\n2\n", "y"),
        ("y\n1,5\nNA\n2\n", "y"),
        ("y\n1,5\n\"\"\n2,0\n", "y"),
        ("Daily flow\ny\n1.5\nNA\n\n2\n", "y"),
        ("Daily flow\n2024-03-01\n\ny\n1.5\nNA\n2\n", "y"),
        ("Flow\n\"\"\ny\n1.5\nNA\n2\n", "y"),
        ("1.5\nNA\n2", "column 1"),
        ("1,5\nNA\n2", "column 1"),
    ] {
        assert_eq!(read(text).unwrap(), format!("{name} [[1.5, NaN, 2.0]]"), "{text}");
    }
    assert_eq!(read("NA,1.5\n2,3\n").unwrap(), "column 1|column 2 [[NaN, 2.0], [1.5, 3.0]]");
}

#[test]
fn what_is_ambiguous_is_refused_until_an_option_settles_it() {
    let decimal = |mark| with!(TableOptions::default(), decimal = Some(mark));
    let header = |given| with!(TableOptions::default(), header = Some(given));
    for (text, cause, options, expected) in [
        ("1,5\n2,25\n", "line 1: `1,5`", decimal(Decimal::Comma), "[[1.5, 2.25]]"),
        ("1,5\n2,25\n", "`decimal`", decimal(Decimal::Point), "[[1.0, 2.0], [5.0, 25.0]]"),
        ("a;b\n7;1.234\n", "line 2, column 2", decimal(Decimal::Comma), "[[7.0], [1234.0]]"),
        ("a\tb\n7\t1,234\n", "`1,234`", decimal(Decimal::Comma), "[[7.0], [1.234]]"),
        ("x,2020\n1,2\n3,4\n", "`header`", header(true), "x|2020 [[1.0, 3.0], [2.0, 4.0]]"),
        ("0,1\n0.5,2\n", "`header`", header(false), "[[0.0, 0.5], [1.0, 2.0]]"),
    ] {
        assert_refused(read(text), &["data.csv", cause]);
        assert!(read_with(text, &options).unwrap().ends_with(expected), "{text}");
    }
    // Another column can settle it too.
    assert_eq!(read("a;b\n0,5;1.234\n").unwrap(), "a|b [[0.5], [1234.0]]");
}

#[test]
fn faults_are_named_by_file_line_and_column() {
    for (text, cause) in [
        (
            "T\n\nx,y\n1,2\n\n3,oops\n4,5\n6,7\n",
            "data.csv, line 6, column 2 (`y`): `oops` is not a number",
        ),
        ("x,y\nbad,worse\n1,2\n3,4\n", "line 2, column 1 (`x`)"),
        ("x,\"y\nz\"\n1,2\n3,inf\n", "line 4, column 2"),
        ("y\noops\n4\n5\n", "line 2, column 1 (`y`): `oops`"),
        ("flow rate\ninf\n4\n5\n", "line 2, column 1 (`flow rate`): `inf`"),
        ("1.2.3\n4\n5\n", "line 1, column 1: `1.2.3`"),
        (
            "x;y\n1,5;2\n2.5;3\n",
            "line 3, column 1 (`x`): `2.5` is not a number with a decimal comma",
        ),
        ("x,y\n1,2\n3\n4,5\n", "line 3: has 1 cell, but line 1 has 2"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3: has 3 cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 1: has 2 cells, but the rows have 4"),
        ("x,y\n1,2\n3,\"4\n5,6\n", "line 3: a quotation mark"),
        ("x,y\n", "no rows of data"),
        ("\n \n", "no rows of data"),
    ] {
        assert_refused(read(text), &[cause]);
    }
    let table = Table::parse("speed,Load,x,x\n1,2,3,4\n", "data.csv", &Default::default()).unwrap();
    assert_eq!([table.column("load").unwrap(), table.column("4").unwrap()], [1, 3]);
    assert_refused(table.column("sped"), &["did you mean `speed`"]);
    assert_refused(table.column("x"), &["columns 3 and 4"]);
}

#[test]
fn files_are_decoded_whatever_their_encoding() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("données 1.CSV");
    let utf16 = "\u{feff}débit\r\n1,5\r\n2".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [utf16, b"d\xe9bit\r1,5\r2\r".to_vec()] {
        std::fs::write(&path, bytes).unwrap();
        let table = Table::read(&path, &TableOptions::default()).unwrap();
        assert_eq!((&*table.names()[0], table.numbers(0).unwrap()), ("débit", vec![1.5, 2.0]));
    }
}

#[test]
fn written_text_cannot_run_as_a_formula_and_reads_back_unchanged() {
    let texts = ["=1+1", "+A1", "-x", "@SUM(A1)", "a;=b", "'=quoted", "say \"hi\"", "-3"];
    let numbers = [0.1 + 0.2, -1e-300, 1e300, f64::NAN, 0.0, -7.0, 1.234, 5e-324];
    let mut bytes = Vec::new();
    let mut writer = TableWriter::new(&mut bytes, &["=name", "n"]).unwrap();
    for (text, number) in texts.into_iter().zip(numbers) {
        writer.row([Cell::Text(text), Cell::Number(number)]).unwrap();
    }
    writer.finish().unwrap();
    let written = String::from_utf8(bytes).unwrap();
    let firsts: Vec<&str> = written.lines().map(|line| line.rsplit_once(',').unwrap().0).collect();
    let expected = ["\"'=name\"", "\"'=1+1\"", "\"'+A1\"", "\"'-x\"", "\"'@SUM(A1)\"", "\"a;=b\""];
    assert_eq!(firsts[..6], expected);
    let table = Table::parse(&written, "out.csv", &TableOptions::default()).unwrap();
    assert_eq!(table.names(), ["=name", "n"]);
    assert_eq!(table.cells(0).map(|cell| cell.1).collect::<Vec<_>>(), texts);
    assert_eq!(format!("{:?}", table.numbers(1).unwrap()), format!("{numbers:?}"));
}

#[test]
fn random_text_is_read_or_refused_without_a_panic() {
    let pieces = [
        ",", ";", "\t", " ", "\n", "\n", "\n", "\"", "1", "23", "456", ".", "-", "e", "_", "é",
        "NA", "x", "sep=", "\u{feff}", "\r",
    ];
    let (rng, mut accepted) = (&mut seeded(0), 0);
    for _ in 0..30_000 {
        let length = rng.random_range(0..16);
        let text: String = (0..length).map(|_| pieces[rng.random_range(0..pieces.len())]).collect();
        let options = with!(
            TableOptions::default(),
            header = [None, None, Some(true), Some(false)][rng.random_range(0..4)],
            delimiter = [None, None, None, Some(' ')][rng.random_range(0..4)],
            skip_lines = rng.random_bool(0.1).then_some(1),
            decimal = None
        );
        if let Ok(table) = Table::parse(&text, "data.csv", &options) {
            assert!(table.rows() > 0 && !table.names().is_empty(), "{text:?}");
            let series = halflight_solvers::hmm::Series::new(&table, &Default::default());
            accepted += usize::from(series.is_ok());
        }
    }
    assert!(accepted > 1000);
}
