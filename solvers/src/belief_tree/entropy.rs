//! The expected entropy of a belief after an observation (Section 3).

use crate::dense::dot;

/// The mean entropy of the posterior in nats, when observations are told apart only by their
/// `cluster`: each run of that many shares the mean of its likelihoods (Equation 4). A cluster of 1
/// is exact, and one of K gives between 0 and ln K more.
///
/// `likelihoods` is `[observation, state]`, on any common scale. `log_prior` is called for each
/// cluster: it gives ln `weights` for a discrete model, and for particles the log of the predicted
/// density at each (Equation 14).
pub fn expected_entropy<Logs: AsRef<[f64]>>(
    weights: &[f64],
    likelihoods: &[f64],
    cluster: usize,
    mut log_prior: impl FnMut() -> Logs,
) -> f64 {
    let (mut entropy, mut total, mut summed) = (0.0, 0.0, vec![0.0; weights.len()]);
    for members in likelihoods.chunks(cluster * weights.len()) {
        summed.fill(0.0);
        members
            .chunks(weights.len())
            .for_each(|row| crate::dense::add_scaled(&mut summed, 1.0, row));
        let evidence = dot(&summed, weights);
        for ((likelihood, weight), log_prior) in
            summed.iter().zip(weights).zip(log_prior().as_ref())
        {
            if likelihood * weight > 1e-300 {
                entropy -= likelihood * weight * ((likelihood / evidence).ln() + log_prior);
            }
        }
        total += evidence;
    }
    entropy / total
}
