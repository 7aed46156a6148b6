//! Tests of the whole product, through the library and the real binary. They are one program, so
//! that burn is linked once.

mod bad_input;
mod collect;
mod commands;
mod common;
mod datasets;
mod devices;
mod distributions;
mod gymnasium;
mod hmm;
mod images;
mod kills;
mod learning;
mod meta;
mod offline;
mod optimum;
mod pgif;
mod solve;
mod tabular;
mod toys;
mod traps;
mod trials;
