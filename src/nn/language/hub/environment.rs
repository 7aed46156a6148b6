//! The hub's environment variables, read as the `huggingface_hub` package reads them.

use std::{
    env, fs,
    path::{PathBuf, is_separator},
    time::Duration,
};

const DEFAULT_TIMEOUT_SECONDS: u32 = 10;

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn is_on(name: &str) -> bool {
    variable(name).is_some_and(|value| ["1", "ON", "YES", "TRUE"].contains(&&*value.to_uppercase()))
}

/// A path in which `~`, `$NAME` and `${NAME}` are replaced. Dockerfiles and `.env` files leave them.
fn path(name: &str) -> Option<PathBuf> {
    let value = variable(name)?;
    let (mut path, mut rest) = match (value.strip_prefix('~'), env::home_dir()) {
        (Some(rest), Some(home)) if rest.chars().next().is_none_or(is_separator) => {
            (home.into_os_string(), rest)
        }
        _ => (Default::default(), &value[..]),
    };
    while let Some((before, after)) = rest.split_once('$') {
        let ends_name = |letter: char| !letter.is_ascii_alphanumeric() && letter != '_';
        let (name, tail) = (after.strip_prefix('{').and_then(|braced| braced.split_once('}')))
            .unwrap_or_else(|| after.split_at(after.find(ends_name).unwrap_or(after.len())));
        let (text, left) = env::var_os(name).map_or(("$".into(), after), |value| (value, tail));
        path.push(before);
        path.push(text);
        rest = left;
    }
    path.push(rest);
    Some(path.into())
}

fn home() -> Option<PathBuf> {
    let caches = || path("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    path("HF_HOME").or_else(|| Some(caches()?.join("huggingface")))
}

pub(super) fn cache() -> Option<PathBuf> {
    let chosen = path("HF_HUB_CACHE").or_else(|| path("HUGGINGFACE_HUB_CACHE"));
    chosen.or_else(|| Some(home()?.join("hub")))
}

/// The variable that forbids downloads, if one does.
pub(super) fn offline() -> Option<&'static str> {
    let names = ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"];
    names.into_iter().find(|name| variable(name).is_some()).filter(|name| is_on(name))
}

pub(super) fn endpoint() -> String {
    let endpoint = variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
    endpoint.trim_end_matches('/').into()
}

/// The token in the environment, or else the one that `hf auth login` stored.
pub(super) fn token() -> Option<String> {
    if is_on("HF_HUB_DISABLE_IMPLICIT_TOKEN") {
        return None;
    }
    let stored =
        || fs::read_to_string(path("HF_TOKEN_PATH").or_else(|| Some(home()?.join("token")))?).ok();
    let token = variable("HF_TOKEN").or_else(|| variable("HUGGING_FACE_HUB_TOKEN"));
    Some(token.or_else(stored)?.trim().to_string()).filter(|token| !token.is_empty())
}

/// How long the hub may be silent when it is asked about a file.
pub(super) fn metadata_timeout() -> Duration {
    timeout("HF_HUB_ETAG_TIMEOUT")
}

/// How long the hub may be silent while it sends a file.
pub(super) fn download_timeout() -> Duration {
    timeout("HF_HUB_DOWNLOAD_TIMEOUT")
}

fn timeout(name: &str) -> Duration {
    let seconds = variable(name).and_then(|value| value.trim().parse::<u32>().ok());
    Duration::from_secs(seconds.filter(|&of| of > 0).unwrap_or(DEFAULT_TIMEOUT_SECONDS).into())
}
