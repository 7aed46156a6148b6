//! Times an LSTM's forward and backward pass against this CPU's measured f32 peak.
//!
//!     cargo run --release -p halflight-kernels --example lstm_peak -- [THREADS [BATCH WIDTH STEPS]]
//!
//! The two alternate, since a shared machine's speed drifts, and the median ratio is printed.
#![allow(unsafe_code)] // Calls code built for an instruction set that was detected at run time.

use std::{array::from_fn, hint::black_box, thread, time::Instant};

use halflight_kernels::{
    Isa, Sequences,
    recurrent::{Cell, Recurrent},
    set_threads,
};

/// As in the `halflight` command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: usize = 61;
const PEAK_STEPS: usize = 2_000_000;
/// Independent sums, enough to hide the latency of a multiply-add on any core.
const CHAINS: usize = 12;

/// Multiply-adds on vectors that never leave the registers. Returns how many operations they were.
#[inline(always)]
fn multiply_add<V: Copy>(half: V, step: impl Fn(V, V) -> V) -> f64 {
    let (mut sums, factor) = black_box(([half; CHAINS], half));
    for _ in 0..PEAK_STEPS {
        for sum in &mut sums {
            *sum = step(*sum, factor);
        }
    }
    black_box(sums);
    (2 * size_of::<V>() / size_of::<f32>() * CHAINS * PEAK_STEPS) as f64
}

fn saturate(isa: Isa) -> f64 {
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::*;

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx512f,fma")]
    fn avx512() -> f64 {
        multiply_add(_mm512_set1_ps(0.5), |sum, by| _mm512_fmadd_ps(sum, by, by))
    }
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,fma")]
    fn avx2() -> f64 {
        multiply_add(_mm256_set1_ps(0.5), |sum, by| _mm256_fmadd_ps(sum, by, by))
    }
    match isa.name() {
        // SAFETY: an `Isa` exists only for instructions that the CPU has.
        #[cfg(target_arch = "x86_64")]
        "avx512" => unsafe { avx512() },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        "avx2" => unsafe { avx2() },
        "neon" => {
            multiply_add([0.5f32; 4], |sum, by| from_fn(|at| sum[at].mul_add(by[at], by[at])))
        }
        _ => multiply_add([0.5f32; 4], |sum, by| from_fn(|at| sum[at] * by[at] + by[at])),
    }
}

fn gigaflops(work: impl FnOnce() -> f64) -> f64 {
    let start = Instant::now();
    work() / start.elapsed().as_secs_f64() / 1e9
}

fn peak(threads: usize) -> f64 {
    let core = || gigaflops(|| saturate(Isa::current()));
    thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(core)).collect();
        core() + others.into_iter().map(|other| other.join().expect("it only adds")).sum::<f64>()
    })
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> Result<(), std::num::ParseIntError> {
    let mut numbers = [thread::available_parallelism().map_or(1, usize::from), 256, 128, 15];
    for (number, text) in numbers.iter_mut().zip(std::env::args().skip(1)) {
        *number = text.parse()?;
    }
    let [threads, batch, size, steps] = numbers;
    set_threads(threads);
    let wave = |count: usize| (0..count).map(|at| 0.1 * (at as f32).sin()).collect::<Vec<_>>();
    let [input_weight, state_weight, bias] = [size, size, 1].map(|rows| wave(rows * 4 * size));
    let (input_weight, state_weight, bias) = (&input_weight[..], &state_weight[..], &bias[..]);
    let layer = Recurrent { cell: Cell::Lstm, size, input_weight, state_weight, bias };
    let (x, initial) = (wave(batch * steps * size), wave(batch * 2 * size));
    let sequences = Sequences::new(vec![steps; batch]);
    // Six products a step, but for the one that would reach the initial state. The gates' own
    // arithmetic takes time and is not counted.
    let operations = (2 * batch * size * 4 * size * (6 * steps - 1)) as f64;
    let pass = || {
        let run = layer.forward(&x, &sequences, &initial, true);
        black_box(layer.backward(run.tape, &run.output, true));
        operations
    };
    let rounds: Vec<_> = (0..ROUNDS).map(|_| (peak(threads), gigaflops(pass))).collect();
    let ours = median(rounds.iter().map(|round| round.1));
    println!(
        "{} on {threads} threads: peak {:.0} GFLOP/s, LSTM {ours:.0} GFLOP/s ({:.1} ms), {:.0}%",
        Isa::current().name(),
        median(rounds.iter().map(|round| round.0)),
        operations / ours / 1e6,
        100.0 * median(rounds.iter().map(|(peak, ours)| ours / peak)),
    );
    Ok(())
}
