//! Finding a model's files: in a folder, in the Hugging Face cache, or on its hub.

use std::{
    env, fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use halflight_envs::{Error, Result, files};
use indicatif::{ProgressBar, ProgressStyle};
use ureq::tls::{RootCerts, TlsConfig};

const FILES: [&str; 3] = ["config.json", "tokenizer.json", "model.safetensors"];
const PATIENCE: Duration = Duration::from_secs(300);

fn setting(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// Where the `huggingface_hub` package keeps its files too.
fn cache() -> Option<PathBuf> {
    let under = |name, rest| setting(name).map(|folder| Path::new(&folder).join(rest));
    let chosen = under("HF_HUB_CACHE", "")
        .or(under("HF_HOME", "hub"))
        .or(under("XDG_CACHE_HOME", "huggingface/hub"));
    chosen.or_else(|| Some(env::home_dir()?.join(".cache/huggingface/hub")))
}

fn is_word(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_alphanumeric())
        && word.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter))
}

fn is_whole(folder: &Path) -> bool {
    FILES.iter().all(|file| folder.join(file).is_file())
}

/// The folder of `model`, which is a folder or the name of a model on the hub. What the cache lacks
/// is downloaded if that is `allowed`.
pub(crate) fn model_folder(model: &str, allowed: bool) -> Result<PathBuf> {
    let supply =
        format!("to do without the network, set this to a folder with its {}", FILES.join(", "));
    if Path::new(model).is_dir() || model.split('/').count() > 2 || !model.split('/').all(is_word) {
        let lacking = || {
            Error::Missing(format!(
                "`{model}` is neither the name of a model on the hub, nor a folder with {}",
                FILES.join(", ")
            ))
        };
        return Some(PathBuf::from(model)).filter(|folder| is_whole(folder)).ok_or_else(lacking);
    }
    let homeless = || {
        Error::Missing(format!("there is no home folder for the cache; set HF_HOME or, {supply}"))
    };
    let repository =
        cache().ok_or_else(homeless)?.join(format!("models--{}", model.replace('/', "--")));
    let commit = fs::read_to_string(repository.join("refs/main"))
        .ok()
        .filter(|commit| is_word(commit.trim()));
    if let Some(folder) = commit
        .map(|commit| repository.join("snapshots").join(commit.trim()))
        .filter(|folder| is_whole(folder))
    {
        return Ok(folder);
    }
    if !allowed {
        return Err(Error::Missing(format!(
            "`{model}` is not in the Hugging Face cache, so a run will download it"
        )));
    }
    let outcome = match setting("HF_HUB_OFFLINE").is_some_and(|value| value != "0") {
        true => Err("HF_HUB_OFFLINE is set".into()),
        false => download(model, &repository),
    };
    outcome.map_err(|cause| Error::Missing(format!("cannot download `{model}`: {cause}; {supply}")))
}

fn download(model: &str, repository: &Path) -> Result<PathBuf, Box<dyn std::error::Error>> {
    #[allow(deprecated, reason = "the other provider is far slower to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::PlatformVerifier)
        .unversioned_rustls_crypto_provider(provider)
        .build();
    let config = ureq::Agent::config_builder()
        .tls_config(tls)
        .timeout_connect(Some(PATIENCE / 10))
        .timeout_recv_response(Some(PATIENCE));
    let (agent, hub) = (
        config.build().new_agent(),
        setting("HF_ENDPOINT").unwrap_or("https://huggingface.co".into()),
    );
    let address = |revision: &str, file| {
        format!("{}/{model}/resolve/{revision}/{file}", hub.trim_end_matches('/'))
    };
    let latest = agent.head(address("main", FILES[0])).config().max_redirects(0).build().call()?;
    let commit = latest
        .headers()
        .get("x-repo-commit")
        .and_then(|commit| commit.to_str().ok())
        .filter(|commit| is_word(commit));
    let commit = commit.ok_or("the hub names no commit for it, as for a model that has moved")?;
    let folder = repository.join("snapshots").join(commit);
    [&folder, &repository.join("refs")].into_iter().try_for_each(fs::create_dir_all)?;
    for file in FILES.into_iter().filter(|file| !folder.join(file).is_file()) {
        let body = agent.get(address(commit, file)).call()?.into_body();
        let style =
            ProgressStyle::with_template("{bar:20} {msg} {bytes}/{total_bytes}, {eta} left")?;
        let bar = ProgressBar::new(body.content_length().unwrap_or(0))
            .with_style(style)
            .with_message(format!("{model}/{file}"));
        if bar.is_hidden() {
            _ = io::Write::write_all(
                &mut io::stderr(),
                format!("downloading {model}/{file}\n").as_bytes(),
            );
        }
        files::replace(&folder.join(file), |out| {
            io::copy(&mut bar.wrap_read(body.into_reader()), out).map(drop)
        })?;
        bar.finish_and_clear();
    }
    files::replace(&repository.join("refs/main"), |out| out.write_all(commit.as_bytes()))?;
    Ok(folder)
}
