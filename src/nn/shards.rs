//! Cutting a batch into shards, each of which finds its gradients on its own.
//!
//! The cuts depend on the batch's shape alone, and the gradients are summed in the shards' order. So
//! the result has the same bits on any number of threads.

use std::{collections::BTreeMap, ops::Range};

use burn::{module::Module, tensor::Device};
use halflight_kernels::parallel::{self, worth};

use super::{Encoder, Gradients};
use crate::{agent::Metrics, device::is_cpu};

/// A shard tracks the network, packs its weights and sums their gradients. These are the rows, and
/// the multiply-adds of a forward pass, from which two shards pay, and which hide that cost in one.
const ROWS: [usize; 2] = [128, 256];
const WORK: [usize; 2] = [8_000_000, 32_000_000];

/// What decides how one network's batches are cut.
#[derive(Clone, Copy)]
pub(crate) struct Sharding {
    weights: usize,
    /// The multiply-adds of one row's forward pass.
    row_work: usize,
    least_sequences: usize,
}

/// The size of one sequence of a batch.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    /// The rows that the loss is a mean over.
    pub(crate) learned: usize,
    /// The rows that only run forward.
    pub(crate) unlearned: usize,
}

impl Extent {
    /// In forward passes of a row.
    fn cost(self) -> usize {
        3 * self.learned + self.unlearned
    }
}

/// Consecutive sequences of a batch.
pub(crate) struct Shard {
    pub(crate) sequences: Range<usize>,
    /// Its part of the batch's learned rows.
    share: f64,
}

impl Sharding {
    /// For a `network` that reads its inputs with `encoder`.
    pub(crate) fn new(network: &impl Module, encoder: &Encoder, device: &Device) -> Self {
        Self::of([network.num_params(), encoder.convolution_work()], encoder.least_shard(), device)
    }

    /// For so many `weights`, and `more` multiply-adds for a row than one for each of those.
    pub(super) fn of([weights, more]: [usize; 2], least_shard: usize, device: &Device) -> Self {
        let weights = weights.max(1);
        // Other devices have threads of their own.
        let least_sequences = if is_cpu(device) { least_shard } else { usize::MAX };
        Self { weights, row_work: weights.saturating_add(more), least_sequences }
    }

    /// For a loss that is no mean over rows, and so needs its batch in one piece.
    pub(crate) fn whole(self) -> Self {
        Self { least_sequences: usize::MAX, ..self }
    }

    /// The shards of a batch of `sequences` that costs as much as learning from `rows` rows.
    pub(super) fn count(self, rows: usize, sequences: usize) -> usize {
        let work = rows.saturating_mul(self.row_work);
        worth(work / self.weights, ROWS[0], ROWS[1])
            .min(worth(work, WORK[0], WORK[1]))
            .min(1 << (sequences / self.least_sequences).max(1).ilog2())
    }

    /// Shards of nearly equal cost.
    pub(crate) fn cut(self, sequences: &[Extent]) -> Vec<Shard> {
        let cost: usize = sequences.iter().map(|of| of.cost()).sum();
        let count = self.count(cost / 3, sequences.len());
        let learned: usize = sequences.iter().map(|of| of.learned).sum();
        let (mut shards, mut before, mut last_owner) = (Vec::<Shard>::new(), 0, None);
        for (index, sequence) in sequences.iter().enumerate() {
            // Each sequence goes to the shard in which its middle falls.
            let owner = Some((2 * before + sequence.cost()) * count / (2 * cost));
            if std::mem::replace(&mut last_owner, owner) != owner {
                shards.push(Shard { sequences: index..index, share: 0.0 });
            }
            let shard = shards.last_mut().expect("the first sequence starts one");
            shard.sequences.end += 1;
            shard.share += sequence.learned as f64 / learned as f64;
            before += sequence.cost();
        }
        shards
    }
}

impl Gradients {
    /// The gradients of a loss that is a mean over rows, from what `find` makes of each shard as if
    /// that were the whole batch. What it records are means too.
    pub(crate) fn of_shards<T: Send>(
        shards: &[Shard],
        metrics: &mut Metrics,
        find: impl Fn(Range<usize>, &mut Metrics) -> (Self, T) + Sync,
    ) -> (Self, Vec<T>) {
        if let [whole] = shards {
            let (gradients, extra) = find(whole.sequences.clone(), metrics);
            return (gradients, vec![extra]);
        }
        let (mut total, mut means, mut extras) = (None::<(f32, Self)>, BTreeMap::new(), Vec::new());
        // One thread adds each gradient while that is still in its cache. The order is the same.
        for wave in shards.chunks(if parallel::threads() == 1 { 1 } else { shards.len() }) {
            let found = parallel::map(wave, |shard| {
                let mut own = Metrics::default();
                (find(shard.sequences.clone(), &mut own), own.take())
            });
            let mut terms = Vec::new();
            for (shard, ((gradients, extra), recorded)) in wave.iter().zip(found) {
                for (name, mean) in recorded {
                    *means.entry(name).or_insert(0.0) += shard.share * mean;
                }
                terms.push((shard.share as f32, gradients));
                extras.push(extra);
            }
            let (scale, sum) = total.take().unwrap_or_else(|| terms.remove(0));
            total =
                Some(if terms.is_empty() { (scale, sum) } else { (1.0, sum.mix(scale, terms)) });
        }
        means.iter().for_each(|(name, mean)| metrics.record(name, *mean));
        (total.expect("a batch has a sequence").1, extras)
    }
}

#[cfg(test)]
mod tests {
    use burn::tensor::Tensor;
    use halflight_kernels::{Sequences, set_threads};

    use super::*;
    use crate::nn::{
        Activation, Init, Mlp, gradients::parameters, matrix, ops::tests::assert_close, scan,
        values,
    };

    fn sharding(weights: usize, least_sequences: usize) -> Sharding {
        Sharding { weights, row_work: weights, least_sequences }
    }

    #[test]
    fn a_batch_is_cut_as_far_as_its_rows_its_work_and_its_core_allow() {
        let count = |of: Sharding, sequences, learned| {
            of.cut(&vec![Extent { learned, unlearned: 0 }; sequences]).len()
        };
        assert_eq!(count(sharding(300_000, 1), 64, 128), 32);
        assert_eq!(count(sharding(300_000, 4), 64, 128), 16);
        assert_eq!(count(sharding(300_000, usize::MAX), 64, 128), 1);
        assert_eq!(count(sharding(300_000, 1), 64, 1), 1);
        assert_eq!(count(sharding(500, 1), 64, 128), 1);
    }

    fn network() -> [Mlp; 2] {
        let mut init = Init::new(0, Activation::Tanh, &Device::flex());
        [init.trunk(3, &[8]), init.head(8, &[5], 1, 1.0)]
    }

    /// The gradients of a mean over the given sequences, through fused ops and burn's own.
    fn gradients(network: &[Mlp; 2], range: Range<usize>, metrics: &mut Metrics) -> Gradients {
        let (device, lengths) = (Device::flex(), range.clone().map(length).collect());
        let inputs = range.flat_map(|of| (0..3 * length(of)).map(move |at| (of * 31 + at) as f32));
        let (x, sequences) =
            (matrix(inputs.map(f32::sin).collect(), 3, &device), Sequences::new(lengths));
        let state = Tensor::zeros([sequences.lengths().len(), 8], &device);
        let (gradients, ()) = Gradients::of(network, |[trunk, head]| {
            let (z, _) = scan(trunk.forward(x.clone()), &sequences, state, |x, h| {
                let h = (h * 0.9 + x).tanh();
                (h.clone(), h)
            });
            let loss = (head.forward(z) - x.sum_dim(1)).square().mean();
            metrics.record_tensor("loss", &loss);
            (loss, ())
        });
        gradients
    }

    fn length(sequence: usize) -> usize {
        1 + sequence * 7 % 5
    }

    fn flat(network: &[Mlp; 2], gradients: &Gradients) -> Vec<f32> {
        parameters(network).iter().flat_map(|(id, _)| values(&gradients.0[id])).collect()
    }

    fn shards() -> Vec<Shard> {
        let extent = |of| Extent { learned: length(of), unlearned: 200 * (of % 3) };
        let shards = sharding(1 << 20, 1).cut(&(0..40).map(extent).collect::<Vec<_>>());
        assert_eq!(shards.len(), 8);
        shards
    }

    #[test]
    fn uneven_shards_add_up_to_the_gradients_and_the_metrics_of_the_whole_batch() {
        let (network, [mut whole, mut parts]) = (network(), <[Metrics; 2]>::default());
        let expected = gradients(&network, 0..40, &mut whole);
        let (found, ranges) = Gradients::of_shards(&shards(), &mut parts, |range, metrics| {
            (gradients(&network, range.clone(), metrics), range)
        });
        assert!(ranges.into_iter().flatten().eq(0..40));
        assert_close(&flat(&network, &found), &flat(&network, &expected), "gradients");
        assert!((whole.take()[0].1 - parts.take()[0].1).abs() < 1e-5);
    }

    /// Burn keeps every thread's graph in one registry, and each backward pass sweeps all of it.
    #[test]
    fn backward_passes_side_by_side_lose_no_gradient() {
        let (network, shards) = (network(), shards());
        let sum = || {
            let find = |range, metrics: &mut _| (gradients(&network, range, metrics), ());
            flat(&network, &Gradients::of_shards(&shards, &mut Metrics::default(), find).0)
        };
        let alone = sum();
        set_threads(8);
        for round in 0..300 {
            assert!(sum() == alone, "round {round}");
        }
    }
}
