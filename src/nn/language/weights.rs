//! Reading a GPT-2 model's `config.json` and `model.safetensors`.

use std::{fs, path::Path, sync::Arc};

use burn::tensor::Device;
use halflight_envs::{Error, Result, text};
use halflight_kernels::language::LayerNorm;
use safetensors::{Dtype, SafeTensors};
use serde::Deserialize;

use super::{Block, Gpt2};
use crate::nn::ops::language::Projection;

/// The sizes of a model.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Shape {
    model_type: String,
    activation_function: Option<String>,
    #[serde(rename = "n_layer")]
    pub(crate) layers: usize,
    #[serde(rename = "n_embd")]
    pub(crate) width: usize,
    #[serde(rename = "n_head")]
    pub(super) heads: usize,
    #[serde(rename = "n_positions")]
    pub(crate) positions: usize,
    #[serde(rename = "vocab_size")]
    pub(crate) vocabulary: usize,
    layer_norm_epsilon: f32,
}

impl Shape {
    pub(crate) fn read(folder: &Path) -> Result<Self> {
        let path = folder.join("config.json");
        let unfit = |cause: &dyn std::fmt::Display| {
            Error::reading(&path, format_args!("it is not of a GPT-2 model: {cause}"))
        };
        let shape: Self =
            serde_json::from_str(&text::read(&path)?).map_err(|cause| unfit(&cause))?;
        let sizes = [
            (shape.layers, 256),
            (shape.width, 1 << 14),
            (shape.positions, 1 << 16),
            (shape.vocabulary, 1 << 22),
        ];
        if shape.model_type != "gpt2"
            || shape.activation_function.as_ref().is_some_and(|name| name != "gelu_new")
        {
            Err(unfit(&"it needs the `model_type` gpt2, with the activation gelu_new"))
        } else if !sizes.iter().all(|&(size, most)| (1..=most).contains(&size))
            || !shape.width.is_multiple_of(shape.heads)
        {
            Err(unfit(&"its sizes are out of range"))
        } else {
            Ok(shape)
        }
    }

    /// The inputs and outputs of a block's projections: to attention, from it, into the MLP and out.
    pub(super) fn projections(&self) -> [[usize; 2]; 4] {
        [[1, 3], [1, 1], [1, 4], [4, 1]].map(|sides| sides.map(|side| side * self.width))
    }

    pub(crate) fn weights(&self) -> f64 {
        ((12 * self.layers * self.width + self.vocabulary + self.positions) * self.width) as f64
    }
}

impl Gpt2 {
    pub(crate) fn read(folder: &Path, device: &Device) -> Result<Self> {
        let (shape, path) = (Shape::read(folder)?, folder.join("model.safetensors"));
        let bytes = fs::read(&path).map_err(|cause| Error::reading(&path, cause))?;
        let file =
            SafeTensors::deserialize(&bytes).map_err(|cause| Error::reading(&path, cause))?;
        let floats = |name: &str, sides: &[usize]| {
            let found =
                file.tensor(name).or_else(|_| file.tensor(&format!("transformer.{name}"))).ok();
            let found = found.filter(|of| of.dtype() == Dtype::F32 && of.shape() == sides);
            let found = found.ok_or_else(|| {
                Error::reading(
                    &path,
                    format_args!("it has no F32 tensor `{name}` of the shape {sides:?}"),
                )
            })?;
            Ok(found
                .data()
                .as_chunks()
                .0
                .iter()
                .map(|&bytes| f32::from_le_bytes(bytes))
                .collect::<Vec<_>>())
        };
        let norm = |name: &str| {
            let [gain, bias] =
                ["weight", "bias"].map(|part| floats(&format!("{name}.{part}"), &[shape.width]));
            Ok::<_, Error>(Arc::new(LayerNorm {
                gain: gain?,
                bias: bias?,
                epsilon: shape.layer_norm_epsilon,
            }))
        };
        let block = |layer| {
            let projection = |part: usize| {
                let (name, sides) = (
                    format!(
                        "h.{layer}.{}",
                        ["attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj"][part]
                    ),
                    shape.projections()[part],
                );
                Ok::<_, Error>(Projection::new(
                    floats(&format!("{name}.weight"), &sides)?,
                    floats(&format!("{name}.bias"), &sides[1..])?,
                    device,
                ))
            };
            let norms = [norm(&format!("h.{layer}.ln_1"))?, norm(&format!("h.{layer}.ln_2"))?];
            Ok(Block {
                norms,
                projections: [projection(0)?, projection(1)?, projection(2)?, projection(3)?],
            })
        };
        Ok(Self {
            checksum: crc32c::crc32c(&bytes),
            embeddings: [
                floats("wte.weight", &[shape.vocabulary, shape.width])?,
                floats("wpe.weight", &[shape.positions, shape.width])?,
            ],
            blocks: (0..shape.layers).map(block).collect::<Result<_>>()?,
            last_norm: norm("ln_f")?,
            device: device.clone(),
            shape,
        })
    }
}
