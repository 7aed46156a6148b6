//! k-means, for the starts of EM.

use halflight_envs::rng::Rng;

use crate::dense::{Matrix, add_scaled, draw};

/// Candidates weighed for each seed. With one, close clusters often end up sharing a centre.
const CANDIDATES: usize = 8;
const ROUNDS: usize = 10;

fn distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// The cluster of each point: greedy k-means++ seeds, then Lloyd's rounds.
pub(super) fn assign(points: &Matrix, clusters: usize, rng: &mut Rng) -> Vec<usize> {
    let mut centres = seeds(points, clusters, rng);
    let mut labels = Vec::new();
    for _ in 0..ROUNDS {
        let nearest = |point: &Vec<f64>| {
            let distances = centres.iter().map(|centre| distance(point, centre)).enumerate();
            distances.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(cluster, _)| cluster)
        };
        let next: Vec<usize> = points.iter().map(nearest).collect();
        if next == labels {
            break;
        }
        labels = next;
        let mut sizes = vec![0.0; clusters];
        for (point, &cluster) in points.iter().zip(&labels) {
            // A running mean, which the first member resets.
            sizes[cluster] += 1.0;
            centres[cluster].iter_mut().for_each(|value| *value *= 1.0 - 1.0 / sizes[cluster]);
            add_scaled(&mut centres[cluster], 1.0 / sizes[cluster], point);
        }
    }
    labels
}

fn seeds(points: &Matrix, clusters: usize, rng: &mut Rng) -> Matrix {
    let mut centres = vec![points[draw(&vec![1.0; points.len()], rng)].clone()];
    let mut gaps: Vec<f64> = points.iter().map(|point| distance(point, &centres[0])).collect();
    while centres.len() < clusters {
        let candidate = |_| {
            let centre = &points[draw(&gaps, rng)];
            let closer = points.iter().zip(&gaps).map(|(p, gap)| gap.min(distance(p, centre)));
            let closer: Vec<f64> = closer.collect();
            (closer.iter().sum::<f64>(), centre, closer)
        };
        let best = (0..CANDIDATES).map(candidate).min_by(|a, b| a.0.total_cmp(&b.0));
        let (_, centre, closer) = best.expect("there are candidates");
        centres.push(centre.clone());
        gaps = closer;
    }
    centres
}
