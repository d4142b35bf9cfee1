//! What keeps a change from being sent: a conflict or a problem. Their JSON forms are a released
//! format.

use serde::{Deserialize, Serialize};

use super::{Base, Node, Place, Reason};
use crate::remote::Stat;
use crate::types::{Bytes, Id, Kind, Time, is_default};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConflictKind {
    /// Both sides changed the base.
    Edit,
    /// Both sides made the name.
    Create,
    /// Renamed here onto a name that they made or edited.
    Rename,
    /// Both sides made the name, as different kinds of thing.
    Type,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Conflict {
    pub kind: ConflictKind,
    #[serde(flatten, with = "super::reason::saved")]
    pub reason: Reason,
    pub theirs: Theirs,
    /// Set for a database: what the share has of its journals, which are resolved along with it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub journals: Option<Vec<Theirs>>,
    /// `NAME:base` was removed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub base_hidden: bool,
    /// Set if theirs is from another device, and not from the share.
    #[serde(default, skip_serializing_if = "is_default")]
    pub peer: Option<Peer>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    /// The version that both devices started from.
    pub base: Option<Base>,
}

/// Something seen on the share, in the form of the base that it would become.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Theirs {
    pub kind: Kind,
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<Bytes>,
    pub base: Base,
}

impl Conflict {
    /// The share's side: any journals, and then the file itself.
    pub fn all_theirs(&self) -> impl Iterator<Item = &Theirs> {
        self.journals.iter().flatten().chain([&self.theirs])
    }
}

impl Theirs {
    pub fn new(place: Place, stat: &Stat, now: Time) -> Self {
        Self {
            kind: stat.kind,
            target: stat.target.clone(),
            base: Base::new(place, stat, now),
        }
    }

    /// A clean node for it, with nothing cached.
    pub fn node(self, id: Id) -> Node {
        let node = Node::new(id, self.kind, self.base.place.clone(), self.base.attrs());
        Node {
            target: self.target,
            version: self.base.version,
            base: Some(self.base),
            ..node
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    /// The share or the cache refused. It is tried again after a change or a `sync`.
    Refused,
    /// The cause may pass, as a full share's does, so the change is tried again from time to time.
    Passing,
    /// Power was lost while the file was being written.
    TornByPowerLoss,
    /// The file may have been replaced as power was lost, and has yet to be hashed.
    Unverified,
    /// A deletion in a batch that is larger than `max-deletes` allows.
    OverDeleteLimit,
    /// A rename or a deletion that may no longer be wanted, after a damaged log or a loss of power.
    InDoubt,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "SavedProblem", into = "SavedProblem")]
pub struct Problem {
    pub kind: ProblemKind,
    /// Only for people to read.
    pub error: String,
}

impl Problem {
    pub fn doubt(error: &str) -> Option<Box<Self>> {
        Some(Box::new(Self {
            kind: ProblemKind::InDoubt,
            error: error.into(),
        }))
    }

    pub fn torn() -> Box<Self> {
        let error =
            "power was lost while it was being written, so it may be incomplete; read it first";
        Box::new(Self {
            kind: ProblemKind::TornByPowerLoss,
            error: error.into(),
        })
    }

    pub fn unverified() -> Box<Self> {
        Box::new(Self {
            kind: ProblemKind::Unverified,
            error: "it is being checked after a loss of power; wait a moment".into(),
        })
    }

    /// The change itself is in doubt, so only `retry` sends it; `sync` does not.
    pub fn is_doubt(&self) -> bool {
        match self.kind {
            ProblemKind::Refused | ProblemKind::Passing => false,
            ProblemKind::TornByPowerLoss
            | ProblemKind::Unverified
            | ProblemKind::OverDeleteLimit
            | ProblemKind::InDoubt => true,
        }
    }
}

/// A problem on disk. The flags are still written, because earlier releases read this format and go
/// by them.
#[derive(Serialize, Deserialize)]
struct SavedProblem {
    error: String,
    #[serde(default, skip_serializing_if = "is_default")]
    doubt: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    passing: bool,
    #[serde(default)]
    kind: Option<ProblemKind>,
}

impl SavedProblem {
    /// For state that was saved without a kind. These are the texts of that time, whatever is said
    /// today.
    fn kind_by_text(&self) -> ProblemKind {
        const TORN: &str =
            "power was lost while it was being written, so it may be incomplete; read it first";
        const OVER_DELETE_LIMIT: &str = "more files were deleted at once than max-deletes allows";
        match self.error.as_str() {
            TORN => ProblemKind::TornByPowerLoss,
            OVER_DELETE_LIMIT => ProblemKind::OverDeleteLimit,
            _ if self.doubt => ProblemKind::InDoubt,
            _ if self.passing => ProblemKind::Passing,
            _ => ProblemKind::Refused,
        }
    }
}

impl From<SavedProblem> for Problem {
    fn from(saved: SavedProblem) -> Self {
        let kind = saved.kind.unwrap_or_else(|| saved.kind_by_text());
        Self {
            kind,
            error: saved.error,
        }
    }
}

impl From<Problem> for SavedProblem {
    fn from(problem: Problem) -> Self {
        Self {
            doubt: problem.is_doubt(),
            passing: problem.kind == ProblemKind::Passing,
            kind: Some(problem.kind),
            error: problem.error,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_problem_saved_without_a_kind_gets_one_and_keeps_its_old_fields() {
        let torn =
            "power was lost while it was being written, so it may be incomplete; read it first";
        let over_limit = "more files were deleted at once than max-deletes allows";
        let cases = [
            (
                json!({"error": "the share refused"}),
                ProblemKind::Refused,
                "refused",
            ),
            (
                json!({"error": "the share is full", "passing": true}),
                ProblemKind::Passing,
                "passing",
            ),
            (
                json!({"error": torn, "doubt": true}),
                ProblemKind::TornByPowerLoss,
                "torn_by_power_loss",
            ),
            (
                json!({"error": over_limit, "doubt": true}),
                ProblemKind::OverDeleteLimit,
                "over_delete_limit",
            ),
            (
                json!({"error": "the log was damaged", "doubt": true}),
                ProblemKind::InDoubt,
                "in_doubt",
            ),
        ];
        for (mut saved, kind, name) in cases {
            let problem: Problem = serde_json::from_value(saved.clone()).unwrap();
            assert_eq!(problem.kind, kind, "{saved}");
            saved["kind"] = name.into();
            assert_eq!(serde_json::to_value(&problem).unwrap(), saved);
        }
    }

    #[test]
    fn a_saved_kind_holds_whatever_the_text_says() {
        let saved = json!({"error": "reworded", "doubt": true, "kind": "torn_by_power_loss"});
        let problem: Problem = serde_json::from_value(saved).unwrap();
        assert_eq!(problem.kind, ProblemKind::TornByPowerLoss);
    }
}
