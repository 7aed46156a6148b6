//! A column as labels, of which those that look the same are the same.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

use super::{Table, quoted};

/// Soft hyphens, zero-width spaces and joiners, marks of direction, and variation selectors.
pub(super) fn is_invisible(letter: char) -> bool {
    matches!(letter, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{2069}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}')
}

/// One text for all that look like `text`, whatever their spaces, quotes, dashes and Unicode form.
pub fn appearance(text: &str) -> String {
    let plain = text.chars().filter(|&letter| !is_invisible(letter)).nfkc().map(|c| match c {
        '\u{2010}'..='\u{2015}' | '\u{2212}' => '-',
        '\u{2018}' | '\u{2019}' | '\u{2bc}' => '\'',
        '\u{201c}' | '\u{201d}' => '"',
        other => other,
    });
    plain.collect::<String>().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// What is left of a label without the differences that may be slips: `Sun` and `sun.`, `7` and `07`.
fn gist(label: &str) -> String {
    match label.parse::<f64>() {
        Ok(number) if number.abs() < 1e15 => number.to_string(),
        _ => label.trim_end_matches('.').replace([' ', '_'], "").to_lowercase(),
    }
}

/// The labels in a column.
#[derive(Clone, Debug)]
pub struct Labels<'a> {
    /// Each label in its commonest spelling, in the order of their first rows.
    pub names: Vec<&'a str>,
    /// The index of each row's label, unless it is missing.
    pub of_rows: Vec<Option<usize>>,
}

/// One way in which a label is written.
struct Spelling<'a> {
    text: &'a str,
    first_row: usize,
    count: usize,
}

impl Table {
    /// A column as labels. Adds to `notes` which were merged, and which may be slips.
    #[doc(hidden)]
    pub fn labels(&self, column: usize, notes: &mut Vec<String>) -> Labels<'_> {
        let (mut spellings, mut known) = (Vec::<Spelling>::new(), HashMap::new());
        let mut of_rows = vec![None; self.rows()];
        for (row, text) in self.cells(column) {
            let index = *known.entry(text).or_insert(spellings.len());
            if index == spellings.len() {
                spellings.push(Spelling { text, first_row: row, count: 0 });
            }
            spellings[index].count += 1;
            of_rows[row] = Some(index);
        }
        let (mut commonest, mut label_of) = (Vec::<&Spelling>::new(), Vec::new());
        let (mut looks, mut gists) = (HashMap::new(), HashMap::new());
        let (mut merged, mut near) = (None, None);
        for spelling in &spellings {
            let look = appearance(spelling.text);
            let similar = *gists.entry(gist(&look)).or_insert(commonest.len());
            let label = *looks.entry(look).or_insert(commonest.len());
            label_of.push(label);
            if label == commonest.len() {
                commonest.push(spelling);
                near = near.or((similar != label).then(|| [commonest[similar], spelling]));
            } else {
                merged = merged.or(Some([commonest[label], spelling]));
                if spelling.count > commonest[label].count {
                    commonest[label] = spelling;
                }
            }
        }
        for (pair, verdict) in [
            (merged, "look the same, and such labels are taken as one"),
            (near, "are nearly the same, but are taken as two labels"),
        ] {
            let place =
                |of: &Spelling| format!("{} on line {}", quoted(of.text), self.line(of.first_row));
            notes.extend(pair.map(|[a, b]| format!("{} and {} {verdict}", place(a), place(b))));
        }
        of_rows.iter_mut().flatten().for_each(|index| *index = label_of[*index]);
        let mut counts = vec![0; commonest.len()];
        of_rows.iter().flatten().for_each(|&label| counts[label] += 1);
        // Among labels that recur, a lone one may be a slip.
        if near.is_none()
            && 10 * counts.len() <= self.rows()
            && let Some(lone) = counts.iter().position(|&count| count == 1)
        {
            let Spelling { text, first_row, .. } = commonest[lone];
            notes.push(format!("{} occurs only on line {}", quoted(text), self.line(*first_row)));
        }
        Labels { names: commonest.iter().map(|spelling| spelling.text).collect(), of_rows }
    }
}
