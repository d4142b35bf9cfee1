//! The icons, drawn here so that they need no theme: a folder in a middle tone, which shows on light
//! and dark panels, with a white sign that tells the states apart without their colours.

use std::sync::OnceLock;

use ksni::Icon;

use super::state::State;

const SIZES: [i32; 6] = [16, 22, 24, 32, 48, 64];
/// The side of the square that the shapes are given in.
const GRID: f32 = 16.0;
/// Half the width of a sign's lines.
const PEN: f32 = 0.95;

type Point = (f32, f32);
type Line = (Point, Point);

const TICK: &[Line] = &[((4.8, 9.6), (7.0, 11.8)), ((7.0, 11.8), (11.3, 7.0))];
const ARROW: &[Line] = &[
    ((8.0, 6.4), (8.0, 12.5)),
    ((5.2, 9.1), (8.0, 6.3)),
    ((10.8, 9.1), (8.0, 6.3)),
];
const BARS: &[Line] = &[((6.0, 6.9), (6.0, 12.1)), ((10.0, 6.9), (10.0, 12.1))];
const CROSS: &[Line] = &[((5.5, 7.0), (10.5, 12.0)), ((10.5, 7.0), (5.5, 12.0))];
const EXCLAMATION: &[Line] = &[((8.0, 6.0), (8.0, 9.4)), ((8.0, 12.5), (8.0, 12.6))];

/// In every size.
pub fn pixmaps(state: State) -> Vec<Icon> {
    static DRAWN: [OnceLock<Vec<Icon>>; 5] = [const { OnceLock::new() }; 5];
    let draw_all = || SIZES.map(|size| draw(state, size)).into();
    DRAWN[state as usize].get_or_init(draw_all).clone()
}

fn draw(state: State, size: i32) -> Icon {
    let (colour, sign): ([u8; 3], _) = match state {
        State::Synced => ([0x26, 0x9a, 0x5e], TICK),
        State::Sending => ([0x35, 0x84, 0xe4], ARROW),
        State::Paused => ([0xb5, 0x7f, 0x12], BARS),
        State::Offline => ([0x7d, 0x82, 0x8a], CROSS),
        State::NeedsYou => ([0xe5, 0x44, 0x3a], EXCLAMATION),
    };
    let pixel = GRID / size as f32;
    // How much of a pixel a shape covers, by the distance from the pixel's middle to its edge.
    let cover = |distance: f32| (0.5 - distance / pixel).clamp(0.0, 1.0);
    let mut data = Vec::new();
    for row in 0..size {
        for column in 0..size {
            let point = ((column as f32 + 0.5) * pixel, (row as f32 + 0.5) * pixel);
            let to_lines = sign.iter().map(|line| to_line(point, *line));
            let white = cover(to_lines.fold(f32::MAX, f32::min) - PEN);
            data.push((cover(to_folder(point)) * 255.0) as u8);
            data.extend(colour.map(|part| part + (f32::from(255 - part) * white) as u8));
        }
    }
    Icon {
        width: size,
        height: size,
        data,
    }
}

/// Distances are negative inside a shape.
fn to_folder(point: Point) -> f32 {
    let body = to_rounded_box(point, (0.0, 3.0), (16.0, 15.0));
    let tab = to_rounded_box(point, (0.0, 1.0), (7.5, 8.0));
    body.min(tab)
}

fn to_rounded_box((x, y): Point, (left, top): Point, (right, bottom): Point) -> f32 {
    const RADIUS: f32 = 1.8;
    let across = (left - x).max(x - right) + RADIUS;
    let down = (top - y).max(y - bottom) + RADIUS;
    across.max(0.0).hypot(down.max(0.0)) - RADIUS
}

fn to_line((x, y): Point, (from, to): Line) -> f32 {
    let across = to.0 - from.0;
    let down = to.1 - from.1;
    let projected = (x - from.0) * across + (y - from.1) * down;
    let along = (projected / (across * across + down * down)).clamp(0.0, 1.0);
    (x - from.0 - along * across).hypot(y - from.1 - along * down)
}
