//! Requests to the hub, with the timeouts, retries and redirects of the `huggingface_hub` package.
//!
//! The `hf-hub` crate does not serve. Its version 1 needs tokio. The earlier ones make their own HTTP
//! agent, which has no timeout and ignores the system's certificates.

use std::{
    cell::Cell,
    fmt,
    fs::File,
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    path::Path,
    sync::Arc,
    thread,
    time::Duration,
};

use halflight_envs::Error;
use indicatif::{ProgressBar, ProgressStyle};
use ureq::{
    Agent, Body,
    http::{Method, Request, Response, StatusCode},
    tls::{RootCerts, TlsConfig},
};

use super::environment;

/// Attempts in a row that may fail without bringing a new byte.
const RETRIES: u32 = 5;
/// It doubles with each retry.
const FIRST_WAIT: Duration = Duration::from_millis(500);
/// Whatever the hub asks for.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const MAX_REDIRECTS: usize = 10;

/// Why an attempt failed.
pub(super) struct Failure {
    cause: String,
    /// Whether another attempt may succeed.
    transient: bool,
    /// The wait that the hub asked for.
    wait: Option<Duration>,
}

impl Failure {
    fn permanent(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), transient: false, wait: None }
    }

    fn transient(cause: impl fmt::Display) -> Self {
        Self { transient: true, ..Self::permanent(cause) }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.cause)
    }
}

/// What the hub says of a file.
#[derive(Default)]
pub(super) struct Metadata {
    pub(super) commit: Option<String>,
    size: Option<u64>,
}

/// The files of one model.
pub(super) struct Client<'a> {
    model: &'a str,
    agent: Agent,
    endpoint: String,
    token: Option<String>,
    /// Until the hub has answered, a machine without a network should be told so at once.
    has_answered: Cell<bool>,
}

impl<'a> Client<'a> {
    pub(super) fn new(model: &'a str) -> Self {
        #[allow(deprecated, reason = "the other provider is far slower to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(provider)
            .build();
        // We read the headers of redirects and of errors.
        let config = Agent::config_builder()
            .tls_config(tls)
            .user_agent(concat!("halflight/", env!("CARGO_PKG_VERSION")))
            .accept_encoding("identity")
            .max_redirects(0)
            .http_status_as_error(false);
        Self {
            model,
            agent: config.build().new_agent(),
            endpoint: environment::endpoint(),
            token: environment::token(),
            has_answered: Cell::new(false),
        }
    }

    pub(super) fn metadata(&self, revision: &str, file: &str) -> Result<Metadata, Failure> {
        let attempt = || {
            let mut found = Metadata::default();
            self.follow(Method::HEAD, revision, file, 0, |reply| {
                found.commit =
                    header(reply, "x-repo-commit").map(String::from).or(found.commit.take());
                let length =
                    header(reply, "content-length").filter(|_| reply.status().is_success());
                let size = header(reply, "x-linked-size").or(length);
                found.size = size.and_then(|size| size.parse().ok());
                // The store behind a large file need not answer `HEAD`.
                found.commit.is_some() && found.size.is_some()
            })?;
            Ok(found)
        };
        self.retry(file, || 0, attempt)
    }

    /// Makes `partial` the whole of `file`. What it holds already is not fetched again.
    pub(super) fn download(&self, commit: &str, file: &str, partial: &Path) -> Result<(), Failure> {
        let unwritable = |cause| Failure::permanent(Error::writing(partial, cause));
        let size = self.metadata(commit, file)?.size;
        let opened = File::options().create(true).write(true).truncate(false).open(partial);
        let mut out = &opened.map_err(unwritable)?;
        let length = move || out.metadata().map_or(0, |of| of.len());
        let bar = progress_bar(format!("{}/{file}", self.model), size);
        let attempt = || {
            // Without a size there is no telling what is left.
            if size.is_none_or(|size| length() > size) {
                out.set_len(0).map_err(unwritable)?;
            } else if size == Some(length()) {
                return Ok(());
            }
            let wanted = length();
            let reply = self.follow(Method::GET, commit, file, wanted, |_| false)?;
            let start = first_byte(&reply).filter(|&start| start <= wanted);
            let start = start.ok_or_else(|| Failure::permanent("the hub sent another range"))?;
            out.seek(SeekFrom::Start(start)).map_err(unwritable)?;
            bar.set_position(start);
            let (mut body, mut buffer) =
                (bar.wrap_read(reply.into_body().into_reader()), vec![0; 1 << 16]);
            loop {
                match body.read(&mut buffer).map_err(|cause| self.broken(cause.into()))? {
                    0 => break,
                    count => out.write_all(&buffer[..count]).map_err(unwritable)?,
                }
            }
            match size.filter(|&size| size != length()) {
                Some(size) => Err(Failure::transient(format!("{} of {size} bytes came", length()))),
                None => Ok(()),
            }
        };
        let outcome = self.retry(file, length, attempt);
        bar.finish_and_clear();
        outcome.and_then(|()| out.sync_all().map_err(unwritable))
    }

    /// Repeats `attempt` with growing waits. They start again whenever `progress` sets a record.
    fn retry<T>(
        &self,
        file: &str,
        progress: impl Fn() -> u64,
        mut attempt: impl FnMut() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let (mut retries, mut furthest) = (0, progress());
        loop {
            let failure = match attempt() {
                Err(failure) => failure,
                done => return done,
            };
            if progress() > furthest {
                (retries, furthest) = (0, progress());
            }
            if !failure.transient || retries == RETRIES {
                return Err(Failure::permanent(format_args!("{file}: {failure}")));
            }
            let wait = failure.wait.unwrap_or(FIRST_WAIT * (1 << retries)).min(LONGEST_WAIT);
            say(format_args!("note: {}/{file}: {failure}; trying again in {wait:?}", self.model));
            thread::sleep(wait);
            retries += 1;
        }
    }

    /// Asks for `file` from the byte `start`, and follows redirects until a reply `is_enough`.
    fn follow(
        &self,
        method: Method,
        revision: &str,
        file: &str,
        start: u64,
        mut is_enough: impl FnMut(&Response<Body>) -> bool,
    ) -> Result<Response<Body>, Failure> {
        let mut address = format!("{}/{}/resolve/{revision}/{file}", self.endpoint, self.model);
        for _ in 0..=MAX_REDIRECTS {
            let reply = self.send(&method, &address, start).map_err(|cause| self.broken(cause))?;
            self.has_answered.set(true);
            let status = reply.status();
            let next = header(&reply, "location").filter(|_| status.is_redirection());
            if next.is_none() && !status.is_success() {
                return Err(self.refusal(&reply));
            }
            match (is_enough(&reply), next) {
                (false, Some(next)) => address = resolve(&address, next),
                _ => return Ok(reply),
            }
        }
        Err(Failure::permanent("the hub redirects without end"))
    }

    fn send(
        &self,
        method: &Method,
        address: &str,
        start: u64,
    ) -> Result<Response<Body>, ureq::Error> {
        let mut request = Request::builder().method(method).uri(address);
        // Large files come from other hosts, which must not see the token.
        if let Some(token) =
            self.token.as_ref().filter(|_| origin(address) == origin(&self.endpoint))
        {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        if start > 0 {
            request = request.header("range", format!("bytes={start}-"));
        }
        let timeout = Some(match *method {
            Method::HEAD => environment::metadata_timeout(),
            _ => environment::download_timeout(),
        });
        let config = self.agent.configure_request(request.body(())?);
        let config = config.timeout_resolve(timeout).timeout_connect(timeout);
        self.agent.run(config.timeout_per_read(timeout).timeout_per_write(timeout).build())
    }

    fn broken(&self, error: ureq::Error) -> Failure {
        use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        match error {
            ureq::Error::Timeout(_) => Failure::transient("the hub timed out"),
            ureq::Error::Io(cause)
                if matches!(
                    cause.kind(),
                    UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe
                ) =>
            {
                Failure::transient("the connection was cut")
            }
            other => Failure { transient: self.has_answered.get(), ..Failure::permanent(other) },
        }
    }

    fn refusal(&self, reply: &Response<Body>) -> Failure {
        let status = reply.status();
        let advice = match (status.as_u16(), &self.token) {
            (401 | 403, None) => {
                "; check the name, and set HF_TOKEN if the model is private or gated"
            }
            (401 | 403, Some(_)) => "; check the name, and that your token may read the model",
            _ => "",
        };
        // The hub's own form is `RateLimit: "resolvers";r=0;t=55`.
        let reset = header(reply, "ratelimit").filter(|_| status == StatusCode::TOO_MANY_REQUESTS);
        let reset = reset.and_then(|of| of.split(';').find_map(|of| of.trim().strip_prefix("t=")));
        let seconds = reset.or(header(reply, "retry-after")).and_then(|of| of.parse().ok());
        Failure {
            cause: format!("the hub answered {status}{advice}"),
            transient: matches!(status.as_u16(), 408 | 429 | 500 | 502..=504),
            wait: seconds.map(Duration::from_secs),
        }
    }
}

fn header<'a>(reply: &'a Response<Body>, name: &str) -> Option<&'a str> {
    reply.headers().get(name)?.to_str().ok()
}

/// Where in the file a reply starts. A server may ignore a range, and send it all.
fn first_byte(reply: &Response<Body>) -> Option<u64> {
    if reply.status() != StatusCode::PARTIAL_CONTENT {
        return Some(0);
    }
    header(reply, "content-range")?.strip_prefix("bytes ")?.split('-').next()?.parse().ok()
}

/// The scheme, host and port of `address`.
fn origin(address: &str) -> &str {
    let host = address.find("://").map_or(0, |at| at + 3);
    &address[..address[host..].find(['/', '?']).map_or(address.len(), |at| host + at)]
}

/// The address that a redirect from `base` to `location` means.
fn resolve(base: &str, location: &str) -> String {
    let base = base.split('?').next().unwrap_or(base);
    let kept = match location {
        _ if location.starts_with("http://") || location.starts_with("https://") => 0,
        _ if location.starts_with("//") => base.find("//").unwrap_or(0),
        _ if location.starts_with('/') => origin(base).len(),
        _ => base.rfind('/').map_or(0, |at| at + 1),
    };
    format!("{}{location}", &base[..kept])
}

fn progress_bar(name: String, size: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:20} {msg} {bytes}/{total_bytes}, {eta} left");
    let bar = ProgressBar::new(size.unwrap_or(0)).with_style(style.expect("the template is valid"));
    if bar.is_hidden() {
        say(format_args!("downloading {name}"));
    }
    bar.with_message(name)
}

fn say(line: fmt::Arguments) {
    _ = writeln!(io::stderr(), "{line}");
}
