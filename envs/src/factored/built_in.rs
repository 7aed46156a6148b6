//! Two tasks of the 2011 International Planning Competition, from their rules.

use super::{Expr, Factored, FactoredBuilder, FactoredEnv};
use crate::{Result, tasks::Task};

const HORIZON: u32 = 40;
/// The machines that each machine of the first instance depends on, counted from 1.
const PARENTS: [&[usize]; 10] =
    [&[3], &[9], &[1, 6], &[3, 6], &[2, 4, 8], &[9, 10], &[1, 5], &[4, 10], &[], &[8]];

pub(crate) fn tasks() -> Vec<Task> {
    vec![
        Task::new(
            "sysadmin",
            "Keep ten machines up, by noisy reports and one reboot a step",
            |_| sysadmin().map(FactoredEnv::new),
        ),
        Task::new(
            "crossing-traffic",
            "Cross lanes whose cars are seen only as they enter (args: size, rate)",
            |args| {
                let size = args.integer("size", 3..=30)?.unwrap_or(3);
                crossing(size, args.number("rate", 0.0..=1.0)?.unwrap_or(0.2)).map(FactoredEnv::new)
            },
        ),
    ]
}

fn sysadmin() -> Result<Factored> {
    let mut model = FactoredBuilder::new(vec![1.0; PARENTS.len()], PARENTS.len());
    let (mut next, mut observed, mut rewards) = (Vec::new(), Vec::new(), Vec::new());
    for (machine, parents) in PARENTS.iter().enumerate() {
        let (up, reboot, up_next) =
            (model.state(machine), model.action(machine), model.next(machine));
        let parents: Vec<_> = parents.iter().map(|parent| model.state(parent - 1)).collect();
        let (circuit, share) = (&mut model.circuit, 0.5 / (1.0 + parents.len() as f64));
        let support = circuit.sum(&parents);
        let support = circuit.scale(share, support);
        let (stays, recovers) = (circuit.shift(0.45 + share, support), circuit.constant(0.02));
        let alone = circuit.choose(up, stays, recovers);
        next.push(circuit.or(reboot, alone));
        let signal = circuit.scale(0.9, up_next);
        observed.push(circuit.shift(0.05, signal));
        rewards.extend([up, circuit.scale(-0.1, reboot)]);
    }
    let reward = model.circuit.sum(&rewards);
    model.finish(&next, &observed, reward, HORIZON)
}

/// The bits are the robot's cells and then the cars', row by row from the south-west. The inner
/// rows start full.
fn crossing(size: usize, rate: f64) -> Result<Factored> {
    let (cells, is_lane) = (size * size, |row: usize| row > 0 && row < size - 1);
    let start =
        (0..cells).map(|cell| cell == size - 1).chain((0..cells).map(|cell| is_lane(cell / size)));
    let mut model = FactoredBuilder::new(start.map(f64::from).collect(), 4);
    let bits: Vec<Expr> = (0..2 * cells).map(|bit| model.state(bit)).collect();
    let ((robot, cars), moves) = (bits.split_at(cells), [0, 1, 2, 3].map(|bit| model.action(bit)));
    let observed: Vec<_> = (1..=size).map(|row| model.next(cells + row * size - 1)).collect();
    let circuit = &mut model.circuit;
    // North, south, east and west.
    let neighbour = |cell: usize, direction: usize| match direction {
        0 => Some(cell + size).filter(|&to| to < cells),
        1 => cell.checked_sub(size),
        2 => Some(cell + 1).filter(|to| to % size > 0),
        _ => (!cell.is_multiple_of(size)).then(|| cell - 1),
    };
    let (arrived, never, enters) =
        (robot[cells - 1], circuit.constant(0.0), circuit.constant(rate));
    let travelling = circuit.not(arrived);
    let mut safe = |cell: usize| {
        let free = circuit.not(cars[cell]);
        circuit.mul(robot[cell], free)
    };
    let safe: Vec<_> = (0..cells).map(&mut safe).collect();
    let mut next = Vec::new();
    for cell in 0..cells {
        let mut here = safe[cell];
        for (direction, &taken) in moves.iter().enumerate() {
            if neighbour(cell, direction).is_some() {
                let stays = circuit.not(taken);
                here = circuit.mul(here, stays);
            }
        }
        for (direction, &taken) in moves.iter().enumerate() {
            let comes =
                circuit.mul(taken, neighbour(cell, direction ^ 1).map_or(never, |from| safe[from]));
            here = circuit.or(here, comes);
        }
        here = circuit.mul(here, travelling);
        next.push(if cell == cells - 1 { circuit.add(here, arrived) } else { here });
    }
    let car = |cell: usize| {
        if is_lane(cell / size) {
            neighbour(cell, 2).map_or(enters, |from| cars[from])
        } else {
            never
        }
    };
    next.extend((0..cells).map(car));
    let reward = circuit.scale(-1.0, travelling);
    model.finish(&next, &observed, reward, HORIZON)
}
