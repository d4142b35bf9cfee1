//! Why two sides of a conflict were not merged. Its JSON form is a released format.

use serde::{Deserialize, Serialize};

use crate::merge::Unmerged;

/// The text is for users, and may be reworded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    #[error("{0}")]
    Unmerged(Unmerged),
    #[error("both sides changed it, and the merge command {0}")]
    CommandFailed(String),
    #[error("both sides changed it, and the version that they started from is not on this device")]
    NoBase,
    #[error("both sides changed it, and the version that they started from is damaged")]
    DamagedBase,
    #[error("both sides changed it, and it is not clear which version they started from")]
    UnclearBase,
    #[error("both sides changed it, and no version is known that both started from")]
    NoCommonVersion,
    #[error("both sides changed it, and a rule says not to merge it")]
    RuleForbidsMerge,
    #[error("both sides changed it, and files inside a repository are never merged")]
    InRepository,
    #[error("both sides changed this database or its journal")]
    Database,
    #[error("both sides changed where the link points")]
    LinkTargets,
    #[error("it merges once the program that is writing to it has closed it")]
    OpenForWriting,
    #[error("both sides changed it, and the share's is still being written")]
    TheirsBeingWritten,
    #[error("both sides changed it, and the share's is cut short, so it may be half saved")]
    TheirsCutShort,
    #[error("a change was taken back here, and the share's may build on it")]
    Withdrawn,
    #[error("the share's is as it was before, but may have been put back or moved there since")]
    MaybeReverted,
    #[error("it was renamed over a file that changed on the share")]
    RenamedOverChanged,
    #[error("it was renamed to a name that is taken on the share")]
    RenamedToTaken,
    #[error("both sides created it")]
    BothCreated,
    #[error("it is a different kind of thing on each side")]
    KindsDiffer,
    #[error("both sides changed it, and their merge was taken back")]
    MergeUndone,
    #[error("{reason} (theirs is from {device})")]
    WithDevice { reason: Box<Reason>, device: String },
    /// An earlier release saved a text that is not known here.
    #[error("{0}")]
    Other(String),
}

impl Reason {
    /// For state that has only a text. These are the texts of those releases, whatever is said
    /// today.
    fn by_old_text(text: &str) -> Self {
        if let Some((reason, device)) = text.split_once(" (theirs is from ") {
            return Self::WithDevice {
                reason: Box::new(Self::by_old_text(reason)),
                device: device.strip_suffix(')').unwrap_or(device).into(),
            };
        }
        if let Some(how) = text.strip_prefix("both sides changed it, and the merge command ") {
            return Self::CommandFailed(how.into());
        }
        match text {
            "both sides changed it, and the version that they started from is not on this device" => {
                Self::NoBase
            }
            "both sides changed it, and the version that they started from is damaged" => {
                Self::DamagedBase
            }
            "both sides changed it, and it is not clear which version they started from" => {
                Self::UnclearBase
            }
            "both sides changed it, and no version is known that both started from" => {
                Self::NoCommonVersion
            }
            "both sides changed it, and a rule says not to merge it" => Self::RuleForbidsMerge,
            "both sides changed it, and files inside a repository are never merged" => {
                Self::InRepository
            }
            "both sides changed this database or its journal" => Self::Database,
            "both sides changed where the link points" => Self::LinkTargets,
            "it merges once the program that is writing to it has closed it" => {
                Self::OpenForWriting
            }
            "both sides changed it, and the share's is still being written" => {
                Self::TheirsBeingWritten
            }
            "both sides changed it, and the share's is cut short, so it may be half saved" => {
                Self::TheirsCutShort
            }
            "a change was taken back here, and the share's may build on it" => Self::Withdrawn,
            "the share's is as it was before, but may have been put back or moved there since" => {
                Self::MaybeReverted
            }
            "it was renamed over a file that changed on the share" => Self::RenamedOverChanged,
            "it was renamed to a name that is taken on the share" => Self::RenamedToTaken,
            "both sides created it" => Self::BothCreated,
            "it is a different kind of thing on each side" => Self::KindsDiffer,
            "both sides changed the same lines" => Self::Unmerged(Unmerged::Overlap),
            "the file is binary" => Self::Unmerged(Unmerged::Binary),
            "the file is larger than the merge limit of 64 MiB" => {
                Self::Unmerged(Unmerged::TooLarge)
            }
            "too many lines were moved or changed to tell whether the edits overlap" => {
                Self::Unmerged(Unmerged::TooManyChanges)
            }
            "the versions are in different text encodings" => {
                Self::Unmerged(Unmerged::MixedEncodings)
            }
            "the file is marked as UTF-16 but is not valid in that encoding" => {
                Self::Unmerged(Unmerged::BrokenUtf16)
            }
            "one side changed the line ends of lines that the other changed" => {
                Self::Unmerged(Unmerged::LineEnds)
            }
            "the file's line ends are bare carriage returns" => {
                Self::Unmerged(Unmerged::CarriageReturns)
            }
            "the merged file would not be valid JSON" => Self::Unmerged(Unmerged::BrokenJson),
            "the merged JSON would have the same key twice" => {
                Self::Unmerged(Unmerged::DuplicateJsonKey)
            }
            _ => Self::Other(text.into()),
        }
    }
}

/// A reason on disk. The text is written too, for releases that do not know the cause.
pub(super) mod saved {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Reason;

    #[derive(Serialize, Deserialize)]
    struct Saved {
        reason: String,
        #[serde(default)]
        cause: serde_json::Value,
    }

    pub fn serialize<S: Serializer>(reason: &Reason, serializer: S) -> Result<S::Ok, S::Error> {
        let saved = Saved {
            reason: reason.to_string(),
            cause: serde_json::to_value(reason).unwrap_or_default(),
        };
        saved.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Reason, D::Error> {
        let Saved { reason, cause } = Saved::deserialize(deserializer)?;
        Ok(Reason::deserialize(cause).unwrap_or_else(|_| Reason::by_old_text(&reason)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_reason_saved_as_text_alone_gets_its_cause() {
        let with_device = Reason::WithDevice {
            reason: Box::new(Reason::Unmerged(Unmerged::Binary)),
            device: "ann (x)".into(),
        };
        let cases = [
            ("both sides created it", Reason::BothCreated),
            (
                "both sides changed the same lines",
                Reason::Unmerged(Unmerged::Overlap),
            ),
            (
                "both sides changed it, and the merge command is empty",
                Reason::CommandFailed("is empty".into()),
            ),
            ("the file is binary (theirs is from ann (x))", with_device),
            ("something else", Reason::Other("something else".into())),
        ];
        for (text, wanted) in cases {
            let reason = saved::deserialize(json!({"reason": text})).unwrap();
            assert_eq!(reason, wanted);
            let later = json!({"reason": text, "cause": "of_a_later_release"});
            assert_eq!(saved::deserialize(later).unwrap(), wanted);
            let mut again = saved::serialize(&reason, serde_json::value::Serializer).unwrap();
            again["reason"] = "reworded".into();
            assert_eq!(saved::deserialize(again).unwrap(), wanted);
        }
    }
}
