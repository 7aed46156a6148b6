//! The byte form in which tasks and agents save their state.

use serde::{Serialize, de::DeserializeOwned};

use crate::{Error, Result};

/// `value` as bytes that [`decode`] reads back exactly.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(|cause| Error::run(format!("cannot save state: {cause}")))
}

/// The value that [`encode`] wrote.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|cause| Error::input(format!("the saved state is damaged: {cause}")))
}
