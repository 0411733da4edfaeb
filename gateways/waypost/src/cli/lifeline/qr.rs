//! QR codes, for a terminal and as PNG.

use std::io::IsTerminal;
use std::path::Path;

use anyhow::Context;
use qrcode::{Color, EcLevel, QrCode};

use super::print_result;

/// The light border that scanners need, in modules.
const QUIET_ZONE: usize = 4;
const PIXELS_PER_MODULE: usize = 6;

struct Code {
    modules: Vec<Color>,
    width: usize,
}

impl Code {
    fn new(text: &str) -> anyhow::Result<Self> {
        let code = QrCode::with_error_correction_level(text, EcLevel::M).map_err(|_| {
            anyhow::anyhow!("too-large: {} bytes do not fit a QR code; use chunks of 2048", text.len())
        })?;
        Ok(Self { width: code.width(), modules: code.into_colors() })
    }

    fn side(&self) -> usize {
        self.width + 2 * QUIET_ZONE
    }

    fn is_light(&self, x: usize, y: usize) -> bool {
        let inside = |at: usize| at.checked_sub(QUIET_ZONE).filter(|at| *at < self.width);
        inside(x).zip(inside(y)).is_none_or(|(x, y)| self.modules[y * self.width + x] == Color::Light)
    }
}

/// Draws two rows of modules per line, the light ones as blocks.
pub(super) fn print(text: &str) -> anyhow::Result<()> {
    let code = Code::new(text)?;
    // White on black is stated, or a light theme would show the code inverted.
    let (colours, reset) =
        if std::io::stdout().is_terminal() { ("\x1b[97;40m", "\x1b[0m") } else { ("", "") };
    for y in (0..code.side()).step_by(2) {
        let glyph = |x| {
            [[' ', '▄'], ['▀', '█']][usize::from(code.is_light(x, y))][usize::from(code.is_light(x, y + 1))]
        };
        print_result(format_args!("{colours}{}{reset}", (0..code.side()).map(glyph).collect::<String>()))?;
    }
    Ok(())
}

pub(super) fn write_png(path: &Path, text: &str) -> anyhow::Result<()> {
    let code = Code::new(text)?;
    let side = code.side() * PIXELS_PER_MODULE;
    let shade = |at| {
        if code.is_light(at % side / PIXELS_PER_MODULE, at / side / PIXELS_PER_MODULE) { 255 } else { 0 }
    };
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, side as u32, side as u32);
    encoder.set_color(png::ColorType::Grayscale);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&(0..side * side).map(shade).collect::<Vec<u8>>())?;
    writer.finish()?;
    std::fs::write(path, file).with_context(|| path.display().to_string())
}
