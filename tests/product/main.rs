//! Tests of the whole product, through the library and the real binary. They are one program, so
//! that burn is linked once.

mod bad_input;
mod benchmark;
mod collect;
mod commands;
mod common;
mod conventions;
mod damage;
mod datasets;
mod demonstrations;
mod devices;
mod disk;
mod distributions;
mod foreign_data;
mod formats;
mod gymnasium;
mod hmm;
mod images;
mod kills;
mod learned_models;
mod learning;
mod library;
mod limits;
mod meta;
mod offline;
mod optimum;
mod ordinary_files;
mod pgif;
mod planners;
mod solve;
mod strangers;
mod tables;
mod tabular;
mod toys;
mod traps;
mod trials;
