//! Embeds `configs/<agent>/<task>.toml` as the presets.

use std::{env, fs, io, path::Path};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=configs");
    let mut entries = Vec::new();
    for folder in fs::read_dir("configs")?.flatten().filter(|entry| entry.path().is_dir()) {
        for file in fs::read_dir(folder.path())? {
            let path = file?.path();
            if path.extension().is_some_and(|extension| extension == "toml") {
                let task = path.file_stem().unwrap_or_default().to_string_lossy();
                let name = format!("{}/{task}", folder.file_name().to_string_lossy());
                entries.push(format!("({name:?}, {:?}),", fs::read_to_string(&path)?));
            }
        }
    }
    entries.sort();
    let out = env::var_os("OUT_DIR").unwrap_or_default();
    fs::write(Path::new(&out).join("presets.rs"), format!("&[{}]", entries.join("\n")))
}
