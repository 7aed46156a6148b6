//! The id of a Minari data set. Minari lists one only if that is its path from Minari's own folder.

use std::{
    env,
    path::{self, Component, Path, PathBuf},
};

const ROOT_VARIABLE: &str = "MINARI_DATASETS_PATH";
const DEFAULT_ROOT: &str = ".minari/datasets";
/// Minari keeps this file in the folder of each namespace.
const NAMESPACE_FILE: &str = "namespace_metadata.json";

/// `NAMESPACE/NAME-vNUMBER` for a data set at `path`, in the form that Minari demands.
pub(super) fn id(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let name = name.replace(|letter| !is_allowed(letter), "-");
    let name = match name.rsplit_once("-v") {
        Some((stem, version)) if !stem.is_empty() && version.parse::<u32>().is_ok() => name,
        _ => name + "-v0",
    };
    let is_valid = |namespace: &String| {
        namespace.chars().count() > 1 && namespace.chars().all(|of| is_allowed(of) || of == '/')
    };
    match namespace(path).filter(is_valid) {
        Some(namespace) => format!("{namespace}/{name}"),
        None => name,
    }
}

/// Why Minari may not list a data set that is written to `path`, if there is a reason.
pub fn minari_notice(path: &Path) -> Option<String> {
    let (id, name) = (id(path), path.file_name()?.to_string_lossy());
    let namespace = namespace(path);
    let place = Path::new(namespace.as_deref().unwrap_or_default()).join(&*name);
    if place != Path::new(&id) {
        return Some(format!(
            "Minari will not list this data set, because `{}` is not of the form NAME-v0 or \
             NAMESPACE/NAME-v0",
            place.display()
        ));
    }
    namespace.is_none().then(|| {
        format!(
            "the data set's id is `{id}`, so Minari lists it only if {ROOT_VARIABLE} is {}; for \
             an id with a namespace, set that variable to a folder further up when you collect",
            crate::files::parent(path).display()
        )
    })
}

fn is_allowed(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '_' | '-')
}

/// The folders between Minari's own and `path`, if it can be told which is Minari's.
fn namespace(path: &Path) -> Option<String> {
    let parent = path::absolute(crate::files::parent(path)).ok()?;
    let chosen = env::var_os(ROOT_VARIABLE).and_then(|root| path::absolute(root).ok());
    let below = |parent: &Path, root: &Path| {
        let parts = parent.strip_prefix(root).ok()?.components().map(|part| match part {
            Component::Normal(name) => name.to_str(),
            _ => None,
        });
        Some(parts.collect::<Option<Vec<_>>>()?.join("/"))
    };
    let default = || parent.ancestors().find(|folder| folder.ends_with(DEFAULT_ROOT));
    let marked = || {
        let is_namespace = |folder: &&Path| folder.join(NAMESPACE_FILE).is_file();
        parent.ancestors().filter(is_namespace).last()?.parent()
    };
    chosen
        .and_then(|root| below(&parent, &root).or_else(|| below(&real(&parent), &real(&root))))
        .or_else(|| below(&parent, default().or_else(marked)?))
}

/// `path` without links or `..`, as far as it exists.
fn real(path: &Path) -> PathBuf {
    let resolve =
        |start: &Path| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?));
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.into())
}
