//! Splitting an op's rows between threads.
#![allow(unsafe_code)] // Each thread initialises its own part of an output, to keep it in its cache.

use std::{mem::MaybeUninit, ops::Range, sync::Mutex};

use crate::{Isa, math::add_scaled, pool};

/// Below this many multiply-adds, handing a share to another core costs more than it saves.
const LEAST_SHARE: usize = 200_000;

/// Every share packs the weights and sums their gradient, which this many rows make negligible.
const AMPLE_ROWS: usize = 640;

/// How many shares `rows` rows of `row_work` multiply-adds are worth. Long work gets several for
/// each thread, so that a faster thread can take more.
pub(crate) fn share_count(rows: usize, row_work: usize) -> usize {
    let threads = (rows * row_work / LEAST_SHARE).clamp(1, pool::threads());
    let each = (rows / AMPLE_ROWS).min(rows * row_work / (10 * LEAST_SHARE)) / threads;
    if threads == 1 { 1 } else { threads * each.clamp(1, 6) }
}

/// Even shares of `rows` rows that cost `row_work` multiply-adds each.
pub(crate) fn row_shares(rows: usize, row_work: usize) -> impl Iterator<Item = Range<usize>> {
    split(rows, share_count(rows, row_work))
}

/// `count` even shares of `rows` rows.
pub(crate) fn split(rows: usize, count: usize) -> impl Iterator<Item = Range<usize>> {
    let count = count.min(rows.max(1));
    (0..count).map(move |share| share * rows / count..(share + 1) * rows / count)
}

/// Builds one vector from consecutive parts, in parallel. For each `(length, input)`, `fill` gets
/// the input and that many zeros to write to. Returns the vector and what `fill` returned.
pub(crate) fn build<I: Send, T: Send>(
    parts: impl Iterator<Item = (usize, I)>,
    fill: impl Fn(I, &mut [f32]) -> T + Sync,
) -> (Vec<f32>, Vec<T>) {
    let parts: Vec<_> = parts.collect();
    let total = parts.iter().map(|(length, _)| length).sum();
    let mut values = Vec::with_capacity(total);
    let mut rest = values.spare_capacity_mut();
    let jobs: Vec<_> = parts
        .into_iter()
        .map(|(length, input)| {
            let part = rest.split_off_mut(..length).expect("the lengths sum to the capacity");
            Mutex::new((Some((input, part)), None))
        })
        .collect();
    let task = |index: usize| {
        let mut job = jobs[index].lock().expect("each job has one owner");
        let (input, part) = job.0.take().expect("each job runs once");
        part.fill(MaybeUninit::new(0.0));
        // SAFETY: the line above initialised the part.
        job.1 = Some(fill(input, unsafe { part.assume_init_mut() }));
    };
    if jobs.len() == 1 {
        task(0)
    } else {
        pool::run(jobs.len(), &task)
    }
    let result = |job: Mutex<(_, Option<T>)>| job.into_inner().ok().and_then(|job| job.1);
    let results = jobs.into_iter().map(|job| result(job).expect("every job ran")).collect();
    // SAFETY: every job ran, and their parts cover `0..total`.
    unsafe { values.set_len(total) };
    (values, results)
}

/// Adds up the gradients that the shares found for some parameters, in a fixed order.
pub(crate) fn sum_shares<T: AsMut<[Vec<f32>]>>(shares: Vec<T>) -> T {
    let total = shares.into_iter().rev().reduce(|mut total, mut share| {
        Isa::current().vectorize(
            #[inline(always)]
            |_| {
                for (total, share) in total.as_mut().iter_mut().zip(share.as_mut()) {
                    add_scaled(total, 1.0, share);
                }
            },
        );
        total
    });
    total.expect("an op has at least one share")
}

/// The rows `range` of a matrix with `width` columns.
#[inline(always)]
pub(crate) fn rows<'a>(values: &'a [f32], range: &Range<usize>, width: usize) -> &'a [f32] {
    &values[range.start * width..range.end * width]
}
