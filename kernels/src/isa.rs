//! The choice of instruction set.
#![allow(unsafe_code)] // Calling code built for an instruction set that was detected at run time.

use std::{cell::Cell, sync::LazyLock};

use crate::math::Math;

/// An instruction set that this CPU has, and the precision of products. No value exists for a set
/// that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Isa {
    pub(crate) level: Level,
    pub(crate) bf16: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    /// What every CPU of the target has: NEON on ARM, SSE2 on x86-64, else scalar code.
    Baseline,
}

static DEFAULT: LazyLock<Isa> = LazyLock::new(|| Isa::requested().unwrap_or(Isa::available()[0]));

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
                levels.push(Level::Avx512);
            }
            levels.push(Level::Avx2);
        }
        levels.push(Level::Baseline);
        levels.into_iter().map(|level| Self { level, bf16: false }).collect()
    }

    /// The one that the variable `HALFLIGHT_ISA` names, or without it the fastest. The error says
    /// which names this CPU has.
    pub fn requested() -> Result<Self, String> {
        let (available, wanted) =
            (Self::available(), std::env::var_os("HALFLIGHT_ISA").unwrap_or_default());
        let is_wanted = |isa: &&Self| wanted.is_empty() || wanted == isa.name();
        available.iter().find(is_wanted).copied().ok_or_else(|| {
            let names: Vec<_> = available.iter().map(|isa| isa.name()).collect();
            format!("HALFLIGHT_ISA is {wanted:?}, and this CPU has `{}`", names.join("`, `"))
        })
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

    /// With `true`, products of many rows round both operands to bf16. They still sum in f32.
    pub fn with_bf16(self, bf16: bool) -> Self {
        Self { bf16, ..self }
    }

    /// Whether there are instructions for bf16 products. Without them they are imitated, slowly.
    pub fn has_bf16(self) -> bool {
        match self.level {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => is_x86_feature_detected!("avx512bf16"),
            _ => false,
        }
    }

    /// `avx512`, `avx2`, `neon` or `baseline`.
    pub fn name(self) -> &'static str {
        match self.level {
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
    pub(crate) fn vectorize<T>(self, work: impl FnOnce(Math) -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512f,avx2,fma")]
        fn avx512<T>(work: impl FnOnce(Math) -> T) -> T {
            work(Math { fused: true })
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,fma")]
        fn avx2<T>(work: impl FnOnce(Math) -> T) -> T {
            work(Math { fused: true })
        }
        match self.level {
            // SAFETY: `available` makes this level only after detecting its features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512(work) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2(work) },
            Level::Baseline => work(Math::BASELINE),
        }
    }
}
