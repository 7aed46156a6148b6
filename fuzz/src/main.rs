//! libFuzzer over the reader that `HALFLIGHT_READER` names. Run it with `scripts/fuzz`.

#![no_main]

#[path = "../../solvers/tests/readers/readers.rs"]
mod readers;

use std::{env, sync::LazyLock};

use self::readers::{READERS, Reader};

static READER: LazyLock<Reader> = LazyLock::new(|| {
    let name = env::var("HALFLIGHT_READER").unwrap_or_default();
    READERS.iter().find(|reader| reader.0 == name).expect("HALFLIGHT_READER names a reader").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    READER(bytes);
});
