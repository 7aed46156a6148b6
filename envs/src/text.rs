//! Reading a user's text file, however their editor saved it.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::bufread::MultiGzDecoder;

use crate::{Error, Result};

const MAX_BYTES: u64 = 1 << 30;
const GZIP_MARK: [u8; 2] = [0x1f, 0x8b];

/// The text of a file of up to 1 GiB, with `\n` line endings and no byte-order mark.
///
/// The file may be gzipped, and UTF-8 or UTF-16. Anything else that is not binary is read as
/// Windows-1252.
pub fn read(path: &Path) -> Result<String> {
    let too_large = || Error::reading(path, "it is larger than the limit of 1 GiB");
    let failed = |cause| Error::reading(path, cause);
    let file = File::open(path).map_err(failed)?;
    if file.metadata().map_err(failed)?.len() > MAX_BYTES {
        return Err(too_large());
    }
    // A pipe has no length to check beforehand.
    let mut bytes = Vec::new();
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(failed)? as u64 > MAX_BYTES {
        return Err(too_large());
    }
    if bytes.starts_with(&GZIP_MARK) {
        bytes = unpack(&bytes).map_err(|cause| Error::reading(path, cause))?;
    }
    decode(&bytes).map_err(|cause| Error::reading(path, cause))
}

/// A first pass only counts, so that a small file that unpacks past the limit takes no memory.
fn unpack(packed: &[u8]) -> Result<Vec<u8>, String> {
    let damaged = |cause| format!("it is gzipped, but cut short or damaged: {cause}");
    let stream = || MultiGzDecoder::new(packed).take(MAX_BYTES + 1);
    let mut buffered = io::BufReader::with_capacity(1 << 18, stream());
    let length = io::copy(&mut buffered, &mut io::sink()).map_err(damaged)?;
    if length > MAX_BYTES {
        return Err("it unpacks to more than the limit of 1 GiB".into());
    }
    let mut bytes = Vec::with_capacity(length as usize);
    stream().read_to_end(&mut bytes).map_err(damaged)?;
    Ok(bytes)
}

/// A finite number, which may be written as `1e6` or `1_000_000`.
pub fn number(word: &str) -> Option<f64> {
    let number = word.parse().or_else(|_| word.replace('_', "").parse());
    number.ok().filter(|number: &f64| number.is_finite())
}

/// `number` as an integer, if it is exactly one.
pub fn whole(number: f64) -> Option<i64> {
    (number.fract() == 0.0 && number.abs() < 9e15).then_some(number as i64)
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(bytes), 0));
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .ok_or_else(|| format!("it starts as {} text but is damaged", encoding.name()))?;
    if text.contains('\0') {
        return Err("it is not text in UTF-8, UTF-16 or Windows-1252".into());
    }
    let text = text.trim_start_matches('\u{feff}');
    Ok(if text.contains('\r') {
        text.replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.into()
    })
}

/// UTF-16 shows in the zero byte of each ASCII character.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let pairs = bytes[..bytes.len().min(4096)].chunks_exact(2);
    let mostly_zero = |side: usize| {
        2 * pairs.clone().filter(|pair| pair[side] == 0 && pair[1 - side] != 0).count()
            > pairs.len()
    };
    if mostly_zero(1) {
        UTF_16LE
    } else if mostly_zero(0) {
        UTF_16BE
    } else if str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        WINDOWS_1252
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_ending_gives_the_same_text() {
        let expected = "café: 5 €\nnext\n";
        for ending in ["\n", "\r\n", "\r"] {
            let plain = expected.replace('\n', ending);
            assert_eq!(decode(&WINDOWS_1252.encode(&plain).0).unwrap(), expected);
            for text in [format!("\u{feff}{plain}"), plain] {
                let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).unwrap(), expected);
                }
            }
        }
    }

    #[test]
    fn binary_and_missing_files_are_refused_with_the_cause() {
        assert!(decode(b"PK\x03\x04\x14\0\0\0\x08\x08").unwrap_err().contains("not text"));
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16LE"));
        let missing = read(Path::new("no such file.csv")).unwrap_err();
        assert!(matches!(missing, Error::Input(message) if message.contains("no such file.csv")));
    }
}
