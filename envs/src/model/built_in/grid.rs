//! The cells of a map and the moves between them.

/// North, east, south and west as steps in (x, y).
pub const COMPASS: [(i32, i32); 4] = [(0, 1), (1, 0), (0, -1), (-1, 0)];

/// Open cells, numbered in the order given.
pub struct Grid(pub Vec<(i32, i32)>);

impl Grid {
    /// The cell one `step` from `cell`, unless a wall is in the way.
    pub fn neighbour(&self, cell: usize, step: (i32, i32)) -> Option<usize> {
        let (x, y) = self.0[cell];
        self.0.iter().position(|&other| other == (x + step.0, y + step.1))
    }
}
