//! halflight
