//! Characters that come with text pasted from a page, and that look like TOML's own.

/// What `letter` is called, and what belongs in its place.
fn lookalike(letter: char) -> Option<(&'static str, &'static str, &'static str)> {
    Some(match letter {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", " ", "type a plain space"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
            ("an invisible character", "", "delete it")
        }
        '“' | '”' | '„' => ("a curly quote", "\"", "type a straight one"),
        '‘' | '’' => ("a curly quote", "'", "type a straight one"),
        '−' | '–' => ("a dash", "-", "type a hyphen"),
        _ if letter.is_whitespace() && !letter.is_ascii() => {
            ("a special space", " ", "type a plain space")
        }
        _ => return None,
    })
}

/// The cause of the error at `offset`, if its line would parse with plain characters.
pub(super) fn blame(
    text: &str,
    offset: usize,
    error: impl Fn(&str) -> Option<toml::de::Error>,
) -> Option<String> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |at| at + 1);
    let end = text[offset..].find('\n').map_or(text.len(), |at| offset + at);
    let line = &text[start..end];
    let (column, letter, (name, _, remedy)) = (1..)
        .zip(line.chars())
        .find_map(|(column, letter)| Some((column, letter, lookalike(letter)?)))?;
    let plain = |letter| lookalike(letter).map_or(String::from(letter), |of| of.1.into());
    let mended = text[..start].to_string() + &line.chars().map(plain).collect::<String>();
    let next = error(&(mended.clone() + &text[end..]));
    next.is_none_or(|next| next.span().is_some_and(|span| span.start > mended.len()))
        .then(|| format!("character {column} is {name} (U+{:04X}); {remedy}", u32::from(letter)))
}
