//! TensorBoard events as the bytes of an event file.

use std::time::{SystemTime, UNIX_EPOCH};

use halflight_envs::Picture;
use protobuf::{Message, well_known_types};
use tensorboard_proto::{
    event::{Event, SessionLog_SessionStatus},
    layout::{Category, Chart, Layout},
    plugin_hparams::{HParamsPluginData, SessionStartInfo},
    summary::Summary_Value,
    types::DataType,
};
use toml::{Table, Value};

/// Seconds since 1970.
pub(super) fn wall_time() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

/// The records that start every file. They make a running TensorBoard forget what it has read from
/// `first_step` on, which is what a kill lost.
pub(super) fn header(first_step: u64) -> Vec<u8> {
    let (mut version, mut start) = (Event::new(), Event::new());
    version.set_file_version("brain.Event:2".into());
    start.mut_session_log().set_status(SessionLog_SessionStatus::START);
    // TensorBoard ignores the first start that it sees, and older files have none.
    [record(version, 0), record(start, first_step).repeat(2)].concat()
}

/// The step after all that is logged in the event file `bytes`, up to any damage; 0 if nothing is.
pub(super) fn next_step(mut bytes: &[u8]) -> u64 {
    let events = std::iter::from_fn(|| {
        let (length, rest) = bytes.split_first_chunk()?;
        let length = usize::try_from(u64::from_le_bytes(*length)).ok()?;
        let (data, rest) = rest.get(4..)?.split_at_checked(length)?;
        bytes = rest.strip_prefix(&masked_crc(data))?;
        Event::parse_from_bytes(data).ok()
    });
    let steps = events.filter(Event::has_summary).filter_map(|of| u64::try_from(of.step).ok());
    steps.max().map_or(0, |last| last + 1)
}

pub(super) fn scalars(step: u64, scalars: &[(String, f64)]) -> Vec<u8> {
    let mut event = Event::new();
    for (tag, scalar) in scalars {
        let mut value = Summary_Value::new();
        value.set_tag(tag.clone());
        value.set_simple_value(*scalar as f32);
        event.mut_summary().mut_value().push(value);
    }
    record(event, step)
}

/// `text` for the Text tab, indented so that Markdown shows it as it is.
pub(super) fn text(step: u64, tag: &str, text: &str) -> Vec<u8> {
    let block: String = text.split(['\n', '\r']).flat_map(|line| ["    ", line, "\n"]).collect();
    for_plugin(step, tag, "text", block.into_bytes())
}

/// A layout for the Custom Scalars tab, with one chart of `tags`.
pub(super) fn chart(title: &str, tags: &[&str]) -> Vec<u8> {
    let (mut chart, mut category, mut layout) = (Chart::new(), Category::new(), Layout::new());
    chart.set_title(title.into());
    chart.mut_multiline().set_tag(tags.iter().map(|tag| format!("^{tag}$")).collect());
    category.set_title(title.into());
    category.mut_chart().push(chart);
    layout.mut_category().push(category);
    let bytes = layout.write_to_bytes().expect("a layout has no required fields");
    for_plugin(0, "custom_scalars__config__", "custom_scalars", bytes)
}

/// `settings` by their dotted keys, for the HParams tab. It finds the metrics among the scalars.
pub(super) fn hyperparameters(settings: &Table) -> Vec<u8> {
    fn add(prefix: &str, table: &Table, session: &mut SessionStartInfo) {
        for (name, setting) in table {
            let mut value = well_known_types::Value::new();
            match setting {
                Value::Table(inner) => {
                    add(&format!("{prefix}{name}."), inner, session);
                    continue;
                }
                Value::Integer(number) => value.set_number_value(*number as f64),
                // The tab gets its data as JSON, which has no infinities.
                Value::Float(number) if number.is_finite() => value.set_number_value(*number),
                Value::Boolean(flag) => value.set_bool_value(*flag),
                Value::String(text) => value.set_string_value(text.clone()),
                other => value.set_string_value(other.to_string()),
            }
            session.hparams.insert(format!("{prefix}{name}"), value);
        }
    }

    let (mut data, mut value) = (HParamsPluginData::new(), Summary_Value::new());
    add("", settings, data.mut_session_start_info());
    value.set_tag("_hparams_/session_start_info".into());
    let plugin = value.mut_metadata().mut_plugin_data();
    plugin.set_plugin_name("hparams".into());
    plugin.set_content(data.write_to_bytes().expect("a session has no required fields"));
    value.mut_tensor().set_dtype(DataType::DT_FLOAT);
    value.mut_tensor().mut_float_val().push(0.0);
    let mut event = Event::new();
    event.mut_summary().mut_value().push(value);
    record(event, 0)
}

fn for_plugin(step: u64, tag: &str, plugin: &str, bytes: Vec<u8>) -> Vec<u8> {
    let mut value = Summary_Value::new();
    value.set_tag(tag.into());
    value.mut_metadata().mut_plugin_data().set_plugin_name(plugin.into());
    value.mut_tensor().set_dtype(DataType::DT_STRING);
    value.mut_tensor().mut_string_val().push(bytes);
    let mut event = Event::new();
    event.mut_summary().mut_value().push(value);
    record(event, step)
}

/// `picture` for the Images tab, as a GIF. `None` if it is empty, huge or lacks pixels.
pub(super) fn image(step: u64, tag: &str, picture: &Picture) -> Option<Vec<u8>> {
    let (width, height) = (u16::try_from(picture.width).ok()?, u16::try_from(picture.height).ok()?);
    if picture.rgb.is_empty() || picture.rgb.len() != 3 * picture.width * picture.height {
        return None;
    }
    let mut encoder = gif::Encoder::new(Vec::new(), width, height, &[]).ok()?;
    encoder.write_frame(&gif::Frame::from_rgb_speed(width, height, &picture.rgb, 10)).ok()?;
    let mut value = Summary_Value::new();
    value.set_tag(tag.into());
    let image = value.mut_image();
    image.set_width(width.into());
    image.set_height(height.into());
    image.set_colorspace(3);
    image.set_encoded_image_string(encoder.into_inner().ok()?);
    let mut event = Event::new();
    event.mut_summary().mut_value().push(value);
    Some(record(event, step))
}

/// A TFRecord: the length and the event, each followed by its masked CRC-32C.
fn record(mut event: Event, step: u64) -> Vec<u8> {
    event.set_wall_time(wall_time());
    event.set_step(step as i64);
    let data = event.write_to_bytes().expect("an event has no required fields");
    let length = (data.len() as u64).to_le_bytes();
    [&length[..], &masked_crc(&length), &data, &masked_crc(&data)].concat()
}

fn masked_crc(bytes: &[u8]) -> [u8; 4] {
    crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}
