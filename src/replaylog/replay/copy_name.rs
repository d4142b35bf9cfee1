//! The name of the copy that keeps this device's side of a conflict.

use crate::cache::Place;
use crate::replaylog::plan::database;
use crate::replaylog::plan::git::refs;
use crate::replaylog::store::state::State;
use crate::types::Name;

impl State {
    fn today(&self) -> jiff::civil::Date {
        let time = jiff::Timestamp::from_second(self.clock.now().seconds()).unwrap_or_default();
        time.to_zoned_datetime(jiff::tz::TimeZone::system()).date()
    }

    /// What is added to the name of a ref that keeps this device's commits.
    pub(in crate::replaylog) fn ref_mark(&self, device: &str) -> String {
        refs::mark(device, &self.today().to_string())
    }

    /// `report (DEVICE DATE).txt`, numbered if that is taken on either side. In a git repository it
    /// is `main-DEVICE-DATE`, which is legal for a ref.
    pub fn copy_name(&self, place: &Place, is_dir: bool, device: &str) -> Place {
        let is_in_git = self.tree().member_at(place).is_some();
        let dot = place
            .name
            .iter()
            .rposition(|byte| *byte == b'.')
            .filter(|dot| *dot > 0 && !is_dir);
        let (stem, extension) = place.name.split_at(
            dot.filter(|dot| place.name.len() - dot <= 16)
                .unwrap_or(place.name.len()),
        );
        let date = self.today();
        let unsafe_on_shares =
            |letter: char| letter.is_control() || r#""*/:<>?\|"#.contains(letter);
        let device: String = device
            .replace(unsafe_on_shares, "-")
            .chars()
            .take(32)
            .collect();
        let candidate = |number: u32| {
            if is_in_git {
                return place.sibling(refs::marked(&place.name, &self.ref_mark(&device), number));
            }
            let mark = if number == 1 {
                format!(" ({device} {date})")
            } else {
                format!(" ({device} {date} {number})")
            };
            // Room is left for a journal's suffix, and the cut never falls inside a UTF-8
            // character.
            let mut end = stem.len().min(247 - mark.len() - extension.len());
            while end > 0 && stem.get(end).is_some_and(|byte| byte & 0xc0 == 0x80) {
                end -= 1;
            }
            place.sibling(Name::from(
                [&stem[..end], mark.as_bytes(), extension].concat(),
            ))
        };
        let free =
            |at: &Place| self.tree().at(at).is_none() && self.tree().claims_on(at).next().is_none();
        let all_free =
            |at: &Place| free(at) && database::journals(at).all(|journal| free(&journal));
        (1..u32::MAX)
            .map(candidate)
            .find(all_free)
            .unwrap_or_else(|| candidate(0))
    }
}
