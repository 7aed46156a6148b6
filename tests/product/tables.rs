//! Tables as people keep them give the result of the bare numbers, or a refusal whose advice works.

use serde_json::{Value, json};

use crate::common::{Sandbox, number};

const ROWS: usize = 60;

/// Goes round the levels 0, 10 and 20, four steps at each, so that a reversal changes the model.
fn level(step: usize) -> String {
    format!("{:.2}", (step / 4 % 3 * 10) as f64 + (step * step * 37 % 101) as f64 / 100.0)
}

/// The year, month and day of each step, from 20 December 2023.
fn day(step: usize) -> (usize, usize, usize) {
    match step {
        0..12 => (2023, 12, step + 20),
        12..43 => (2024, 1, step - 11),
        _ => (2024, 2, step - 42),
    }
}

fn date(pattern: &str, step: usize) -> String {
    let (year, month, day) = day(step);
    let fields = [("Y", year), ("y", year % 100), ("M", month), ("D", day)];
    let filled = fields.iter().fold(pattern.to_owned(), |text, (mark, value)| {
        text.replace(&format!("%{mark}"), &format!("{value:02}"))
    });
    filled.replace("%B", ["Dec", "Jan", "Feb"][month % 12])
}

fn iso(step: usize) -> String {
    date("%Y-%M-%D", step)
}

fn oldest_first() -> Vec<usize> {
    (0..ROWS).collect()
}

fn newest_first() -> Vec<usize> {
    (0..ROWS).rev().collect()
}

fn shuffled() -> Vec<usize> {
    (0..ROWS).map(|row| (row * 37 + 11) % ROWS).collect()
}

type Cells<'a> = &'a dyn Fn(usize) -> String;

/// A table with some columns before `level`.
fn beside(names: &str, cells: Cells, steps: &[usize]) -> String {
    let rows = steps.iter().map(|&step| format!("{},{}\n", cells(step), level(step)));
    format!("{names},level\n{}", rows.collect::<String>())
}

/// Fits files, and compares each with the bare levels in the order of time.
struct Bench {
    sandbox: Sandbox,
    bare: Value,
}

const FIT: &str = "hmm fit data.csv --states 3 --restarts 2 --threads 1";

impl Bench {
    fn new() -> Self {
        let sandbox = Sandbox::new();
        sandbox.write("data.csv", (0..ROWS).map(|step| level(step) + "\n").collect::<String>());
        let bare = sandbox.json(FIT);
        for state in 0..3 {
            let onward = &bare["model"]["transitions"][0][state][(state + 1) % 3];
            assert!(onward.as_f64().unwrap() > 0.2, "{bare}");
        }
        Self { sandbox, bare }
    }

    #[track_caller]
    fn fit(&self, text: &str, flags: &str) -> Value {
        self.sandbox.write("data.csv", text);
        let output = self.sandbox.run(&format!("{FIT} {flags} --json"));
        assert!(output.status.success(), "{}{text}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Asserts that the fit is that of the bare levels, and that the notices have all of `said`.
    #[track_caller]
    fn reads(&self, text: &str, flags: &str, said: &[&str]) -> Value {
        let found = self.fit(text, flags);
        for part in ["transitions", "emissions"] {
            assert_eq!(
                found["model"][part], self.bare["model"][part],
                "{}{text}",
                found["notices"]
            );
        }
        assert_says(&found, said);
        found
    }

    #[track_caller]
    fn refuses(&self, text: &str, flags: &str, parts: &[&str]) {
        self.sandbox.write("data.csv", text);
        let output = self.sandbox.run(&format!("{FIT} {flags}"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{message}{text}");
        assert!(parts.iter().all(|part| message.contains(part)), "{parts:?}: {message}");
    }
}

#[track_caller]
fn assert_says(result: &Value, parts: &[&str]) {
    let notices = result["notices"].to_string();
    assert!(parts.iter().all(|part| notices.contains(part)), "{parts:?} are not in {notices}");
}

#[test]
fn every_kind_of_clock_is_left_out_and_orders_the_rows() {
    let bench = Bench::new();
    let check = |names: &str, cells: Cells| {
        for (steps, order, said) in [
            (oldest_first(), "file", "left out"),
            (newest_first(), "reversed", "newest first"),
            (shuffled(), "sorted", "they are sorted"),
        ] {
            let found = bench.reads(&beside(names, cells, &steps), "", &[said]);
            assert_eq!(found["columns"], json!(["level"]));
            assert_eq!(found["row_order"]["order"], order, "{names}");
        }
    };
    for (names, pattern) in [
        ("Date", "%Y-%M-%D"),
        ("when", "%M/%D/%Y"),
        ("when", "%D-%B-%y"),
        ("when", "\"%B %D, %Y\""),
        ("date", "%Y%M%D"),
        ("stamp", "%Y%M%D.0"),
        ("stamp", "%D%M%Y"),
        ("Year,Month,Day", "%Y,%M,%D"),
        ("day,month,yr", "%D,%B,%Y"),
    ] {
        check(names, &|step| date(pattern, step));
    }
    check("Date", &|step| (45_280 + step).to_string());
    check("timestamp", &|step| (1_700_000_000 + 900 * step + step * step % 7).to_string());
    check("time (ms)", &|step| (250 * step).to_string());
    check("Year", &|step| (1960 + step).to_string());
    check("year,quarter", &|step| format!("{},{}", 2000 + step / 4, step % 4 + 1));
    check("period", &|step| format!("{}Q{}", 2000 + step / 4, step % 4 + 1));
    check("date,time", &|step| format!("{},{}:30", iso(step / 6), step % 6 * 4));
    check("YY,MM,DD,hh,mm", &|step| {
        format!("{},{},{}", date("%Y,%M,%D", step / 6 * 5), step / 2 % 3, step % 2 * 30)
    });
    check("date,hour", &|step| format!("{},{}", iso(step / 6), step % 6 * 4));

    for (name, cells) in [
        ("index", &(|step: usize| step.to_string()) as Cells),
        ("", &|step| step.to_string()),
        ("t", &|step| format!("{:.3}", step as f64 / 3.0 + (step % 2) as f64 / 10.0)),
        ("TradeDate", &|step| date("%y%M%D", step)),
        ("seconds", &|step| (step * step).to_string()),
        ("created", &|step| (1_700_000_000_000 + 7000 * step * step).to_string()),
        ("month", &|step| (step % 12 + 1).to_string()),
        ("clock", &|step| format!("{:02}:00", step % 24)),
    ] {
        bench.reads(&beside(name, cells, &oldest_first()), "", &["left out"]);
        bench.reads(&beside(name, cells, &newest_first()), "", &["newest first"]);
    }
}

#[test]
fn a_fit_says_its_columns_and_its_order_and_the_flags_override_them() {
    let bench = Bench::new();
    // pandas numbers the rows as they lie.
    let numbered = |step| format!("{},{}", ROWS - 1 - step, iso(step));
    let text = beside(",date", &numbered, &newest_first());
    let found = bench.reads(&text, "--columns level", &["newest first", "`column 1`, `date`"]);
    assert_eq!(found["row_order"], json!({"order": "reversed", "by": ["date"]}));
    let printed = String::from_utf8(bench.sandbox.run(FIT).stdout).unwrap();
    let printed = printed.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        printed.contains("columns level rows from the last to the first, by `date`"),
        "{printed}"
    );
    let backwards = bench.fit(&text, "--row-order file");
    assert!(backwards["model"]["transitions"][0][0][2].as_f64().unwrap() > 0.2, "{backwards}");

    let unread = beside("date", &|step| date("%D/%M/%Y Uhr", step), &newest_first());
    bench.reads(&unread, "--row-order reversed", &["cannot be ordered"]);
    let sorted = bench.fit(&beside("date", &iso, &oldest_first()), "");
    assert!(!sorted["notices"].to_string().contains("rows"), "{sorted}");
}

#[test]
fn a_clock_may_go_back_while_time_goes_on() {
    let bench = Bench::new();
    let autumn = |step: usize| {
        let quarters = if step < 12 { step } else { step - 4 };
        format!("2024-10-27 {:02}:{:02}", quarters / 4, quarters % 4 * 15)
    };
    bench.reads(&beside("time", &autumn, &oldest_first()), "", &["goes back at line 14"]);
    let financial = |step| format!("{},{}", 2000 + step / 12, (step + 3) % 12 + 1);
    bench.reads(&beside("year,month", &financial, &oldest_first()), "", &["goes back at line 11"]);
    // The years run newest first, but the months in each do not.
    let steps: Vec<usize> = (0..ROWS).map(|row| (4 - row / 12) * 12 + row % 12).collect();
    let monthly = |step| format!("{},{}", 2000 + step / 12, step % 12 + 1);
    bench.reads(&beside("year,month", &monthly, &steps), "", &["sorted"]);
}

#[test]
fn an_order_that_the_file_does_not_settle_is_refused_with_a_flag_that_does() {
    let bench = Bench::new();
    let either_way = |step| format!("{}/{}/2024", step % 10 + 1, step / 10 + 1);
    bench.reads(&beside("date", &either_way, &newest_first()), "", &["day, month, year"]);
    let two_dates = |step| format!("{},{}", iso(step), iso(ROWS - 1 - step));
    for (text, cause, flags) in [
        (beside("date", &either_way, &shuffled()), "`--day-first`", "--day-first true"),
        (
            beside("date", &|step| date("%y%M%D", step), &shuffled()),
            "`--day-first`",
            "--day-first false",
        ),
        (beside("sent,due", &two_dates, &newest_first()), "`--time`", "--time sent"),
        (beside("n", &|step| step.to_string(), &newest_first()), "`--time`", "--time n"),
        (beside("index", &|step| step.to_string(), &shuffled()), "`--time`", "--time index"),
        (beside("at", &|step| (step * step).to_string(), &oldest_first()), "`--time`", "--time at"),
        (
            beside("t", &|step| (step % 20).to_string(), &oldest_first()),
            "line 22",
            "--row-order file",
        ),
        (
            beside("date", &|step| iso(step % 30), &oldest_first()),
            "`--sequence`",
            "--row-order file",
        ),
    ] {
        bench.refuses(&text, "", &[cause]);
        bench.reads(&text, flags, &[]);
    }
    let undated = beside("date", &iso, &shuffled()).replace(&iso(11), "");
    bench.refuses(&undated, "", &["line 2", "no time"]);
    let footed = beside("date", &iso, &oldest_first()) + "estimate,3.5\n";
    bench.refuses(&footed, "", &["line 62", "`estimate` is not a date"]);
}

#[test]
fn decoding_follows_the_time_and_answers_by_line() {
    let bench = Bench::new();
    bench.fit(&beside("date", &iso, &oldest_first()), "--out model.json");
    for steps in [newest_first(), shuffled()] {
        bench.sandbox.write("other.csv", beside("date", &iso, &steps));
        for command in ["decode", "filter"] {
            let found = bench.sandbox.json(&format!("hmm {command} model.json other.csv"));
            let gap = number(&found, "log_likelihood") - number(&bench.bare, "log_likelihood");
            assert!(gap.abs() < 1e-4, "{gap}");
            for (row, step) in steps.iter().enumerate() {
                let keys = ["line", "step", "state"].map(|key| number(&found["rows"][row], key));
                assert_eq!(keys.map(|value| value as usize), [row + 2, *step, step / 4 % 3]);
            }
        }
    }
}

#[test]
fn a_column_that_could_be_an_id_asks_for_the_sequence() {
    let bench = Bench::new();
    for (name, cells) in [
        ("PatientID", &(|step: usize| (101 + step / 20).to_string()) as Cells),
        ("ID", &|step| format!("\"531002{}-1\"", step / 20)),
        ("ring", &|step| format!("531002{}-1", step / 20)),
        ("code", &|step| format!("12-{}", step / 20 + 1)),
        ("cow", &|step| [7, 3, 12][step / 20].to_string()),
        ("cow", &|step| (step % 3).to_string()),
        ("subject_no", &|step| (step * step % 7 % 3).to_string()),
        ("userid", &|step| format!("{}.0", step / 20)),
        ("market", &|step| format!("Market{}", step / 20)),
    ] {
        let text = beside(name, cells, &oldest_first());
        bench.refuses(&text, "", &[name, "`--sequence`"]);
        assert_eq!(bench.fit(&text, &format!("--sequence {name}"))["sequences"], 3, "{name}");
        bench.reads(&text, "--columns level", &["all rows are one sequence"]);
    }
    let steps: Vec<usize> = (0..ROWS).filter(|step| step % 11 != 4).collect();
    let panel = beside("date,store", &|step| format!("{},{}", iso(step / 3), step % 3), &steps);
    bench.refuses(&panel, "", &["`store`", "`--sequence`"]);
    assert_eq!(bench.fit(&panel, "--sequence store")["sequences"], 3);
}

#[test]
fn measurements_with_the_names_or_shapes_of_clocks_are_still_fitted() {
    let bench = Bench::new();
    let noise = |step: usize| step * step * 31 % 53;
    for (name, cells) in [
        ("reaction_time", &(|step: usize| (300 + noise(step)).to_string()) as Cells),
        ("time", &|step| format!("1.{:02}", noise(step))),
        ("T", &|step| format!("{:.2}", 900.0 / (step + 10) as f64)),
        ("HR", &|step| (60 + noise(step)).to_string()),
        ("index", &|step| format!("99.{:02}", noise(step))),
        ("humid", &|step| noise(step).to_string()),
        ("total", &|step| (201_000 + 97 * noise(step)).to_string()),
        ("population", &|step| (1_000_000_000 + 100_000 * step * step).to_string()),
    ] {
        let cells = |step| format!("{},{}", iso(step), cells(step));
        let found = bench.fit(&beside(&format!("date,{name}"), &cells, &oldest_first()), "");
        assert_eq!(found["columns"], json!([name, "level"]));
    }
    for labels in
        [["Market1", "Market2", "Decoy 3"], ["sun", "sat", "may"], ["Mar1", "Dec2", "Jun3"]]
    {
        let rows = (0..ROWS).map(|step| format!("{},{}\n", iso(step), labels[noise(step) % 3]));
        let found = bench.fit(&format!("date,kind\n{}", rows.collect::<String>()), "");
        let mut expected = labels;
        expected.sort_unstable();
        assert_eq!(found["model"]["columns"], json!([{"name": "kind", "labels": expected}]));
    }
}

#[test]
fn constants_and_totals_are_left_out_with_a_notice() {
    let bench = Bench::new();
    let plain = beside("animalID", &|_| "7".into(), &oldest_first());
    bench.reads(&plain, "", &["`animalID` never changes"]);
    let value = |step| level(step).parse::<f64>().unwrap();
    let so_far = |step| format!("{:.2}", (0..=step).map(value).sum::<f64>());
    bench.reads(&beside("so far", &so_far, &oldest_first()), "", &["running total of `level`"]);
    let parts = |step| format!("{:.2},{}", value(step) + (step * step % 7) as f64, step * step % 7);
    let found = bench.fit(&beside("all,extra", &parts, &oldest_first()), "");
    assert_eq!(found["columns"], json!(["extra", "level"]));
    assert_says(&found, &["`all` is the sum of `extra`, `level`"]);

    let (dated, sum) = (beside("date", &iso, &oldest_first()), so_far(ROWS - 1));
    bench.reads(&format!("{dated}Total,{sum}\n"), "", &["line 62 sums up"]);
    bench.refuses(&format!("{dated},{sum}\n"), "", &["line 62", "`--totals`"]);
    bench.reads(&format!("{dated},{sum}\n"), "--totals drop", &["line 62 sums up"]);
    assert_eq!(bench.fit(&format!("{dated},{sum}\n"), "--totals keep")["steps"], ROWS + 1);
    let both = format!("{dated},{sum}\n,{:.2}\n", sum.parse::<f64>().unwrap() / ROWS as f64);
    bench.refuses(&both, "", &["line 62", "`--totals`"]);
    bench.reads(&both, "--totals drop", &["line 62 and 1 more"]);
    assert_says(&bench.fit(&dated.replace(&level(9), "-9999"), ""), &["-9999 on line 11"]);
    assert_says(
        &bench.fit(&dated.replace(&level(9), ""), ""),
        &["no value in 1 of 60 rows, as on line 11"],
    );
}

#[test]
fn labels_that_look_the_same_are_the_same() {
    let bench = Bench::new();
    let table = |sites: [&str; 2], skies: [&str; 2]| {
        let cells = |step: usize| {
            let odd = usize::from(step.is_multiple_of(7));
            let site = if step < 30 { sites[odd] } else { "Mill Lane" };
            format!("{site},{}", if step % 5 < 2 { skies[odd] } else { "fog" })
        };
        beside("site,sky", &cells, &oldest_first())
    };
    let flags = "--sequence site --columns level,sky";
    let plain = bench.fit(&table(["North Gate"; 2], ["grêle"; 2]), flags);
    assert_eq!(plain["sequences"], 2);
    for site in ["North\u{a0}Gate", "North  Gate", "North Ga\u{200b}te"] {
        let found = bench.fit(&table(["North Gate", site], ["grêle", "gre\u{302}le"]), flags);
        assert_eq!(found["model"], plain["model"]);
        assert_says(&found, &["look the same"]);
    }
    let found = bench.fit(&table(["North Gate", "north gate"], ["grêle"; 2]), flags);
    assert_says(&found, &["nearly the same"]);
    let slip = table(["North Gate"; 2], ["grêle"; 2]).replacen("Mill Lane", "Mil Lane", 1);
    assert_says(&bench.fit(&slip, flags), &["`Mil Lane` occurs only on line 32"]);
}

#[test]
fn a_number_that_can_be_read_in_two_ways_is_refused_until_a_flag_settles_it() {
    let sandbox = Sandbox::new();
    let sales = "sales\n1,204\n987\n2,310\n1,150\n2,450\n940\n";
    let quoted: String = sales.lines().map(|line| format!("\"{line}\"\n")).collect();
    for (text, mark) in [(sales, "point"), (&quoted, "point"), (&sales.replace(',', "."), "comma")]
    {
        sandbox.write("sales.csv", text);
        sandbox.fails("hmm fit sales.csv --states 2", 2, &["line 2", "`--decimal`"]);
        let found = sandbox.json(&format!("hmm fit sales.csv --states 1 --decimal {mark}"));
        let mean = found["model"]["emissions"][0]["gaussian"]["means"][0][0].as_f64().unwrap();
        assert!((mean - 9041.0 / 6.0).abs() < 1e-6, "{mean}");
    }
}

#[test]
fn other_programs_layouts_are_read() {
    let bench = Bench::new();
    let dated = beside("Date", &iso, &oldest_first());
    let (_, rows) = dated.split_once('\n').unwrap();
    let found =
        bench.reads(&format!("Price,Close\nTicker,ABC\nDate,\n{rows}"), "", &["lines 1 to 3"]);
    assert_eq!(
        (&found["columns"], &found["row_order"]["by"]),
        (&json!(["Close"]), &json!(["Date"]))
    );
    bench.reads(&format!("date,level\n,(m)\n{rows}"), "", &["lines 1 to 2"]);
    bench.reads(&format!("Date,Close\n{}", rows.replace(',', ",$")), "", &["without its `$`"]);
    let euros = rows.replace(',', ";").replace('.', ",").replace('\n', "\u{a0}€\n");
    bench.reads(&format!("Datum;Kurs\n{euros}"), "", &["without its `€`"]);
    bench.refuses(&format!("Datum;Kurs\n{}", euros.replacen('€', "£", 1)), "", &["line 3", "£"]);
    let counted = beside("t", &|step| step.to_string(), &oldest_first());
    bench.reads(&counted.replacen('\n', "\ns,m/s\n", 1), "", &["lines 1 to 2"]);
    let unnamed = counted.replace("t,level", ",0");
    bench.refuses(&unnamed, "", &["`--header`"]);
    bench.reads(&unnamed, "--header true", &[]);
    let spaced = dated.replace(',', " ");
    bench.reads(&spaced, "", &["spaces"]);
    bench.reads(&spaced.replace('.', ","), "", &["spaces"]);
    let firsts: [Cells; 3] =
        [&iso, &|step| (1900 + step).to_string(), &|step| (step + 1).to_string()];
    for (first, least) in firsts.into_iter().zip([8, 1, 100]) {
        let rows = (0..ROWS).map(|step| format!("{} {}\n", first(step), least + step * step % 11));
        let found = bench.fit(&format!("day storms\n{}", rows.collect::<String>()), "");
        assert_eq!((&found["columns"], &found["steps"]), (&json!(["storms"]), &json!(ROWS)));
    }
    for between in [" ", ",", ", ", "\t", ";"] {
        let line = (0..ROWS).map(level).collect::<Vec<_>>().join(between);
        bench.reads(&line, "", &["60 values on line 1"]);
    }
    let counts = bench.fit("0 7 3 5 6 14 17 15 25 20 124 123\n", "--emission poisson");
    assert_eq!(counts["steps"], 12);
}

#[test]
fn a_total_among_the_cases_does_not_change_the_advice() {
    const NEXT: &str = "assay next study/study.toml --set trees=3 --set iterations=200 --threads 1 \
                        --known pgp_predicted=3 bcrp_predicted=2.5 residence_predicted=2";
    let sandbox = Sandbox::new();
    sandbox.json("assay example study");
    let cases = String::from_utf8(sandbox.read("study/cases.csv")).unwrap();
    let (header, rows) = cases.split_once('\n').unwrap();
    let summary = |label: &str, divisor: f64| {
        let cell = |row: &str, column| row.split(',').nth(column).unwrap().parse::<f64>().unwrap();
        let sum = |column| rows.lines().map(|row| cell(row, column)).sum::<f64>() / divisor;
        let cells: Vec<_> = (1..8).map(|column| format!("{:.4}", sum(column))).collect();
        format!("{label},{}\n", cells.join(","))
    };
    let (plain, total) = (sandbox.json(NEXT), summary("Total", 1.0));
    assert!(plain["tests"][0].is_string(), "{plain}");
    for text in [
        format!("{cases}{total}"),
        format!("{header}\n{total}{rows}"),
        format!("{cases}\n{}{}", summary("Grand total", 1.0), summary("Average", 220.0)),
    ] {
        sandbox.write("study/cases.csv", text);
        assert_eq!(sandbox.json(NEXT), plain);
        sandbox.fails(NEXT, 0, &["other rows", "left out"]);
    }
    sandbox.write("study/cases.csv", format!("{cases}C221,,1,1,1,1,1,0.5\n"));
    sandbox.fails(NEXT, 0, &["`pgp_predicted` has no value", "line 222"]);
    for last in
        [summary("", 1.0), summary("Yhteensä", 1.0), summary("", 220.0), summary("Max", 9.0)]
    {
        sandbox.write("study/cases.csv", format!("{cases}{last}"));
        sandbox.fails(NEXT, 2, &["line 222", "`table.totals`"]);
        assert_eq!(sandbox.json(&format!("{NEXT} --set table.totals=drop")), plain);
    }
}
