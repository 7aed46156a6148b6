//! The choice of instruction set.
#![allow(unsafe_code)] // Calling code built for an instruction set that was detected at run time.

use std::{cell::Cell, sync::LazyLock};

/// An instruction set that this CPU has. No value exists for one that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Isa(pub(crate) Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    /// What every CPU of the target has: NEON on ARM, SSE2 on x86-64, else scalar code.
    Baseline,
}

static DEFAULT: LazyLock<Isa> = LazyLock::new(|| {
    let available = Isa::available();
    let wanted = std::env::var("HALFLIGHT_ISA").unwrap_or_default();
    available.iter().copied().find(|isa| isa.name() == wanted).unwrap_or(available[0])
});

thread_local! {
    static CHOSEN: Cell<Option<Isa>> = const { Cell::new(None) };
}

impl Isa {
    /// The instruction sets of this CPU, the fastest first.
    pub fn available() -> Vec<Self> {
        let mut levels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            if is_x86_feature_detected!("avx512f") {
                levels.push(Self(Level::Avx512));
            }
            levels.push(Self(Level::Avx2));
        }
        levels.push(Self(Level::Baseline));
        levels
    }

    /// The one in use on this thread: the fastest, unless [`choose`](Self::choose) or the variable
    /// `HALFLIGHT_ISA` names another.
    pub fn current() -> Self {
        CHOSEN.get().unwrap_or_else(|| *DEFAULT)
    }

    /// Uses this one for the ops that this thread starts.
    pub fn choose(self) {
        CHOSEN.set(Some(self));
    }

    /// `avx512`, `avx2`, `neon` or `baseline`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            Level::Baseline if cfg!(target_arch = "aarch64") => "neon",
            Level::Baseline => "baseline",
        }
    }

    /// Runs `work` compiled for this instruction set, so that its loops use the widest vectors.
    /// The closure and what it calls must be `#[inline(always)]`.
    #[inline(always)]
    pub(crate) fn vectorize<T>(self, work: impl FnOnce() -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512f,avx2,fma")]
        fn avx512<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,fma")]
        fn avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        match self.0 {
            // SAFETY: `available` makes this level only after detecting its features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512(work) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2(work) },
            Level::Baseline => work(),
        }
    }
}
