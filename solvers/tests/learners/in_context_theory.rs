//! The linear in-context predictor of "Large Language Models for Sequential Decision-Making" by
//! Zhang, Aghaei and Saghafian, against its closed form and its bounds (Equations 4 to 6 and 12).

use halflight_envs::rng::{self, Rng};
use rand::RngExt;

const WIDTH: usize = 10;
type Vector = [f64; WIDTH];

fn draw(variances: &Vector, rng: &mut Rng) -> Vector {
    variances.map(|variance| variance.sqrt() * rng.sample::<f64, _>(rand_distr::StandardNormal))
}

fn dot(left: &Vector, right: &Vector) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

/// The means of ε_Q and of the discounted gap over ten steps of five actions, for a diagonal Λ.
fn simulate(variances: Vector, examples: usize, training_length: f64, tasks: usize) -> (f64, f64) {
    let (rng, trace) = (&mut rng::seeded(0), variances.iter().sum::<f64>());
    let (mut error, mut gap) = (0.0, 0.0);
    for _ in 0..tasks {
        let (truth, mut estimate) = (draw(&[1.0; WIDTH], rng), [0.0; WIDTH]);
        for x in (0..examples).map(|_| draw(&variances, rng)) {
            let share = dot(&truth, &x) / examples as f64;
            (0..WIDTH).for_each(|i| {
                estimate[i] +=
                    share * x[i] / (variances[i] + (variances[i] + trace) / training_length)
            });
        }
        for time in 0..10 {
            let values = [(); 5]
                .map(|()| draw(&variances, rng))
                .map(|x| [dot(&truth, &x), dot(&estimate, &x)]);
            let best_by =
                |side: usize| values.iter().max_by(|a, b| a[side].total_cmp(&b[side])).unwrap()[0];
            error +=
                values.iter().map(|[exact, found]| (exact - found).powi(2)).sum::<f64>() / 50.0;
            gap += 0.95f64.powi(time) * (best_by(0) - best_by(1));
        }
    }
    (error / tasks as f64, gap / tasks as f64)
}

#[test]
fn the_error_has_its_closed_form_and_stays_under_its_bound() {
    let (width, examples, length) = (10.0, 20.0, 100.0f64);
    let shrink = 1.0 + (width + 1.0) / length;
    let exact =
        width * ((1.0 - 1.0 / shrink).powi(2) + (width + 1.0) / (examples * shrink * shrink));
    let bound = (width + 1.0) * width / examples
        + (1.0 + 2.0 * width + width * width) * width / length.powi(2);
    assert!((exact - 4.562).abs() < 1e-3 && (bound - 5.621).abs() < 1e-3);
    let (found, _) = simulate([1.0; WIDTH], 20, length, 20_000);
    assert!((found / exact - 1.0).abs() < 0.03 && found < bound, "{found}");
}

#[test]
fn the_gap_is_bounded_by_the_root_of_the_error_in_all_63_settings() {
    let factor = 2.0 * (1.0 - 0.95f64.powi(10)) / 0.05;
    for condition in [1.0, 5.0, 25.0f64] {
        for (examples, length) in [10, 20, 50, 100, 200, 500, 1000]
            .into_iter()
            .flat_map(|m| [1e2, 1e3, 1e4].map(|n| (m, n)))
        {
            let (error, gap) = simulate(
                std::array::from_fn(|i| condition.powf(-(i as f64) / 9.0)),
                examples,
                length,
                500,
            );
            assert!(gap > 0.0 && gap <= factor * error.sqrt(), "{condition} {examples} {length}");
        }
    }
}
