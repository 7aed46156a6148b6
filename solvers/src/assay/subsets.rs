//! The paper's baselines VI-Theo and VI-Sim (Appendix D): value iteration over sets of measured assays.

const DISCOUNT: f64 = 0.95;

/// The batches that earn the most variance removed for their cost, and that discounted total.
///
/// A set of assays is a bit for each of `costs`, of which there may be at most 16. `variance` gives
/// what is left of the target's once a set is measured.
pub fn plan_by_variance(costs: &[f64], variance: impl Fn(usize) -> f64) -> (Vec<usize>, f64) {
    let all = (1 << costs.len().min(16)) - 1;
    let left: Vec<f64> = (0..=all).map(variance).collect();
    let cost = |set: usize| {
        costs
            .iter()
            .zip(0..16)
            .filter(|(_, assay)| set >> assay & 1 == 1)
            .map(|(cost, _)| cost)
            .sum::<f64>()
    };
    // Measuring only adds to a set, so one pass from the full one is enough.
    let mut best = vec![(0.0, 0); all + 1];
    for set in (0..all).rev() {
        let rest = all & !set;
        let batches = std::iter::successors(Some(rest), |batch| {
            Some((batch - 1) & rest).filter(|&smaller| smaller > 0)
        });
        let values = batches.map(|batch| {
            ((left[set] - left[set | batch]) / cost(batch) + DISCOUNT * best[set | batch].0, batch)
        });
        best[set] = values.max_by(|left, right| left.0.total_cmp(&right.0)).unwrap_or_default();
    }
    let sets = std::iter::successors(Some(0), |&set| Some(set | best[set].1))
        .take_while(|&set| set != all);
    (sets.map(|set| best[set].1).collect(), best[0].0)
}
