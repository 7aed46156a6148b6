//! Cutting work into shares, and running them side by side.
//!
//! No result depends on the number of threads. Shares whose results are summed are cut by the shape
//! of the work alone, and summed in order. Only work whose rows never meet is cut to fit the threads.
#![allow(unsafe_code)] // Each thread initialises its own part of an output, to keep it in its cache.

use std::{mem::MaybeUninit, ops::Range, sync::Mutex};

pub use crate::pool::threads;
use crate::{Isa, math::add_scaled, pool};

/// Below this many multiply-adds, handing a share to another core costs more than it saves.
const LEAST_SHARE: usize = 400_000;
/// Each share holds a gradient of its own.
const MOST_SHARES: usize = 64;
/// The floats that an element-wise task takes at a time.
pub(crate) const CHUNK: usize = 1 << 14;

/// How many shares an `amount` of something is worth: a power of two, which most numbers of cores
/// divide.
///
/// Every share has a fixed cost, which one thread pays too. So there are two from `first` on, and
/// four times the amount doubles them, until each is `ample` enough to hide that cost.
pub fn worth(amount: usize, first: usize, ample: usize) -> usize {
    let growing = if amount < first { 1 } else { (amount.saturating_mul(4) / first).isqrt() };
    1 << growing.max(amount / ample).min(MOST_SHARES).ilog2()
}

/// How many shares `rows` rows of `row_work` multiply-adds are worth, if each sums a gradient.
pub(crate) fn share_count(rows: usize, row_work: usize) -> usize {
    if pool::is_in_task() {
        return 1;
    }
    worth(rows, 64, 256).min(worth(rows * row_work, 4 * LEAST_SHARE, 10 * LEAST_SHARE))
}

/// The same if each row's result is its own, however they are cut. Long work gets several shares
/// for each thread, so that a faster thread can take more.
pub(crate) fn free_count(rows: usize, row_work: usize) -> usize {
    let threads = (rows * row_work / LEAST_SHARE).clamp(1, threads());
    let each = (rows / 256).min(rows * row_work / (10 * LEAST_SHARE)) / threads;
    if threads == 1 { 1 } else { threads * each.clamp(1, 6) }
}

/// `count` even shares of `rows` rows.
pub(crate) fn split(rows: usize, count: usize) -> impl Iterator<Item = Range<usize>> {
    let count = count.min(rows.max(1));
    (0..count).map(move |share| share * rows / count..(share + 1) * rows / count)
}

/// What `task` makes of each of `items`, in their order, on the threads of
/// [`set_threads`](crate::set_threads). The ops within a task are not cut any further.
pub fn map<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    task: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let jobs: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
    pool::run(jobs.len(), &|index| {
        let mut job = jobs[index].lock().expect("each job has one owner");
        job.1 = job.0.take().map(&task);
    });
    let result = |job: Mutex<(_, Option<T>)>| job.into_inner().ok().and_then(|job| job.1);
    jobs.into_iter().map(|job| result(job).expect("every job ran")).collect()
}

/// [`map`] for element-wise work on `floats` floats in all, which stays on this thread if they are few.
pub(crate) fn map_chunks<I: Send, T: Send>(
    floats: usize,
    chunks: impl Iterator<Item = I>,
    task: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    if floats < 4 * CHUNK || threads() == 1 {
        chunks.map(task).collect()
    } else {
        map(chunks, task)
    }
}

/// `slices`, one after the other.
pub fn concat(slices: &[&[f32]]) -> Vec<f32> {
    if threads() == 1 || slices.iter().map(|slice| slice.len()).sum::<usize>() < 8 * CHUNK {
        return slices.concat();
    }
    let parts =
        slices.iter().flat_map(|slice| slice.chunks(4 * CHUNK)).map(|part| (part.len(), part));
    build_in_order(parts, |part, room| _ = room.repeat(part, 1)).0
}

/// Builds one vector from consecutive parts, in parallel. For each `(length, input)`, `fill` gets
/// the input and that many zeros to write to. Returns the vector and what `fill` returned.
pub(crate) fn build<I: Send, T: Send>(
    parts: impl Iterator<Item = (usize, I)>,
    fill: impl Fn(I, &mut [f32]) -> T + Sync,
) -> (Vec<f32>, Vec<T>) {
    build_in_order(parts, |input, part| fill(input, part.zeros(part.room.len())))
}

/// The same for a `fill` that writes its part from one end to the other, and so needs no zeros.
pub(crate) fn build_in_order<I: Send, T: Send>(
    parts: impl Iterator<Item = (usize, I)>,
    fill: impl Fn(I, &mut Unwritten) -> T + Sync,
) -> (Vec<f32>, Vec<T>) {
    let parts: Vec<_> = parts.collect();
    let (count, total) = (parts.len(), parts.iter().map(|(length, _)| length).sum());
    let mut values = Vec::with_capacity(total);
    let mut rest = values.spare_capacity_mut();
    let jobs = parts.into_iter().map(|(length, input)| {
        (input, rest.split_off_mut(..length).expect("the lengths sum to the capacity"))
    });
    let task = |(input, room)| {
        let mut part = Unwritten { room };
        let result = fill(input, &mut part);
        assert!(part.room.is_empty(), "a share writes all of its part");
        result
    };
    let results = if count == 1 { jobs.map(task).collect() } else { map(jobs, task) };
    // SAFETY: every job ran and used up its part, and the parts cover `0..total`.
    unsafe { values.set_len(total) };
    (values, results)
}

/// The rest of a share's part of an output. Whatever is taken from it has been written.
pub(crate) struct Unwritten<'a> {
    room: &'a mut [MaybeUninit<f32>],
}

impl<'a> Unwritten<'a> {
    /// The next `count` floats, as zeros.
    pub(crate) fn zeros(&mut self, count: usize) -> &'a mut [f32] {
        // SAFETY: the closure fills them.
        unsafe { self.write(count, |room| room.fill(MaybeUninit::new(0.0))) }
    }

    /// The next floats, as `count` copies of `row`.
    pub(crate) fn repeat(&mut self, row: &[f32], count: usize) -> &'a mut [f32] {
        let copy = |room: &mut [MaybeUninit<f32>]| {
            room.chunks_exact_mut(row.len()).for_each(|to| _ = to.write_copy_of_slice(row));
        };
        // SAFETY: the copies cover them.
        unsafe { self.write(count * row.len(), copy) }
    }

    /// The next `count` floats, as `write` leaves them.
    ///
    /// # Safety
    /// `write` must initialise them all.
    pub(crate) unsafe fn write(
        &mut self,
        count: usize,
        write: impl FnOnce(&mut [MaybeUninit<f32>]),
    ) -> &'a mut [f32] {
        let room = self.room.split_off_mut(..count).expect("the part has room");
        write(room);
        // SAFETY: the caller's promise.
        unsafe { room.assume_init_mut() }
    }
}

/// Lets `write` add up to `count` floats to the end of `values`.
pub(crate) fn append(values: &mut Vec<f32>, count: usize, write: impl FnOnce(&mut Unwritten)) {
    values.reserve(count);
    let mut end = Unwritten { room: &mut values.spare_capacity_mut()[..count] };
    write(&mut end);
    let written = count - end.room.len();
    // SAFETY: `Unwritten` hands out floats from its start, and only initialised ones.
    unsafe { values.set_len(values.len() + written) };
}

/// An array, and the scaled arrays to add to it.
pub struct Sum<'a> {
    /// Where the sum goes.
    pub total: &'a mut [f32],
    /// Multiplies `total` first.
    pub scale: f32,
    /// Each term with its factor, in the order of adding.
    pub terms: Vec<(f32, &'a [f32])>,
}

/// Carries out `sums`.
pub fn add_up(sums: &mut [Sum]) {
    let floats = sums.iter().map(|sum| sum.total.len() * sum.terms.len()).sum();
    let chunks = sums.iter_mut().flat_map(|Sum { total, scale, terms }| {
        assert!(terms.iter().all(|(_, term)| term.len() == total.len()));
        let (scale, terms) = (*scale, &*terms);
        // A chunk stays in the level-1 cache while the terms pass.
        let chunks = total.chunks_mut(CHUNK / 4).zip((0..).step_by(CHUNK / 4));
        chunks.map(move |(total, start)| (total, start, scale, terms))
    });
    map_chunks(floats, chunks, |(total, start, scale, terms)| {
        Isa::current().vectorize(
            #[inline(always)]
            |_| {
                if scale != 1.0 {
                    for value in &mut *total {
                        *value *= scale;
                    }
                }
                for (factor, term) in terms {
                    add_scaled(total, *factor, &term[start..]);
                }
            },
        );
    });
}

/// Adds up the gradients that the shares found for some parameters, in a fixed order.
pub(crate) fn sum_shares<T: AsMut<[Vec<f32>]>>(mut shares: Vec<T>) -> T {
    let (first, others) = shares.split_first_mut().expect("an op has at least one share");
    if !others.is_empty() {
        let others: Vec<_> = others.iter_mut().map(|share| &*share.as_mut()).collect();
        let sums = first.as_mut().iter_mut().enumerate().map(|(index, total)| {
            let terms = others.iter().map(|share| (1.0, &share[index][..])).collect();
            Sum { total, scale: 1.0, terms }
        });
        add_up(&mut sums.collect::<Vec<_>>());
    }
    shares.swap_remove(0)
}

/// The rows `range` of a matrix with `width` columns.
#[inline(always)]
pub(crate) fn rows<'a>(values: &'a [f32], range: &Range<usize>, width: usize) -> &'a [f32] {
    &values[range.start * width..range.end * width]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_double_for_four_times_the_amount_until_they_are_ample() {
        let counts = [0, 63, 64, 255, 256, 1024, 4096, 8192, 1 << 30].map(|of| worth(of, 64, 256));
        assert_eq!(counts, [1, 1, 2, 2, 4, 8, 16, 32, 64]);
    }
}
