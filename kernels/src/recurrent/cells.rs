//! The element-wise part of one LSTM or GRU step, for one row.
//!
//! `gates` arrives holding the sums of the matrix products. The forward step leaves in it and in
//! `extra` what the backward step needs, and the backward step leaves the gradients of the sums.
//! Every slice is a parameter of its own, which tells the compiler that none overlap.

use crate::{
    activation::Activation,
    math::{Math, map, parts},
};

/// `gates` is input, forget, candidate, output; `extra` is the old cell and tanh of the new one.
#[inline(always)]
pub(super) fn lstm(math: Math, gates: &mut [f32], extra: &mut [f32], h: &mut [f32], c: &mut [f32]) {
    let size = h.len();
    let ([i, f, g, o], [old, squashed]) = (parts(gates, size), parts(extra, size));
    let c = &mut c[..size];
    for gate in [&mut *i, &mut *f, &mut *o] {
        map(
            gate,
            #[inline(always)]
            |x| math.sigmoid(x),
        );
    }
    Activation::Tanh.apply(math, g);
    for k in 0..size {
        (old[k], c[k]) = (c[k], f[k] * c[k] + i[k] * g[k]);
        squashed[k] = c[k];
    }
    Activation::Tanh.apply(math, squashed);
    for k in 0..size {
        h[k] = o[k] * squashed[k];
    }
}

/// Leaves in `dh` and `dc` what reaches the old state other than through the recurrent weights.
#[inline(always)]
pub(super) fn lstm_backward(gates: &mut [f32], extra: &mut [f32], dh: &mut [f32], dc: &mut [f32]) {
    let size = dh.len();
    let ([i, f, g, o], [old, squashed]) = (parts(gates, size), parts(extra, size));
    let dc = &mut dc[..size];
    for k in 0..size {
        dc[k] += dh[k] * o[k] * (1.0 - squashed[k] * squashed[k]);
        o[k] = dh[k] * squashed[k] * o[k] * (1.0 - o[k]);
        dh[k] = 0.0;
    }
    for k in 0..size {
        (i[k], g[k]) = (dc[k] * g[k] * i[k] * (1.0 - i[k]), dc[k] * i[k] * (1.0 - g[k] * g[k]));
    }
    for k in 0..size {
        (f[k], dc[k]) = (dc[k] * old[k] * f[k] * (1.0 - f[k]), dc[k] * f[k]);
    }
}

/// `gates` holds the input's share of reset, update and candidate, and `extra` the state's.
#[inline(always)]
pub(super) fn gru(math: Math, gates: &mut [f32], extra: &mut [f32], h: &mut [f32]) {
    let size = h.len();
    let ([r, z, n], [hr, hz, hn]) = (parts(gates, size), parts(extra, size));
    for (gate, from_state) in [(&mut *r, hr), (&mut *z, hz)] {
        for k in 0..size {
            gate[k] = math.sigmoid(gate[k] + from_state[k]);
        }
    }
    for k in 0..size {
        n[k] = math.tanh(n[k] + r[k] * hn[k]);
        h[k] = n[k] + z[k] * (h[k] - n[k]);
    }
}

/// Leaves in `dh` what reaches the `old` state other than through the recurrent weights.
#[inline(always)]
pub(super) fn gru_backward(gates: &mut [f32], extra: &mut [f32], dh: &mut [f32], old: &[f32]) {
    let size = dh.len();
    let ([r, z, n], [hr, hz, hn]) = (parts(gates, size), parts(extra, size));
    let old = &old[..size];
    for k in 0..size {
        hz[k] = dh[k] * (old[k] - n[k]) * z[k] * (1.0 - z[k]);
        n[k] = dh[k] * (1.0 - z[k]) * (1.0 - n[k] * n[k]);
        dh[k] *= z[k];
    }
    for k in 0..size {
        hr[k] = n[k] * hn[k] * r[k] * (1.0 - r[k]);
        hn[k] = n[k] * r[k];
    }
    r.copy_from_slice(hr);
    z.copy_from_slice(hz);
}
