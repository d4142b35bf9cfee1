//! Lock files, by which a program tells others that it has a document open just now.

use super::{Node, Place, Tree};

/// LibreOffice's, Microsoft Office's, Emacs's or Vim's.
pub fn is_lock_name(name: &[u8]) -> bool {
    const FORMS: [(&str, &str); 4] = [(".~lock.", "#"), ("~$", ""), (".#", ""), (".", ".swp")];
    FORMS.iter().any(|(prefix, suffix)| {
        name.strip_prefix(prefix.as_bytes())
            .and_then(|rest| rest.strip_suffix(suffix.as_bytes()))
            .is_some_and(|document| !document.is_empty())
    })
}

impl Node {
    pub fn is_lock_file(&self) -> bool {
        let place = self.place.as_ref().or(self.base_place());
        !self.is_dir() && place.is_some_and(|place| is_lock_name(&place.name))
    }
}

impl Tree {
    /// Git's `NAME.lock` lasts for one command, and is then renamed to `NAME` or removed.
    pub fn is_git_lock(&self, place: &Place) -> bool {
        place.name.ends_with(b".lock") && self.member_at(place).is_some()
    }

    /// Whether it is a lock that somebody else has put on the share.
    pub fn is_colleagues_lock(&self, node: &Node) -> bool {
        let (Some(place), Some(base)) = (&node.place, &node.base) else {
            return false;
        };
        let is_lock = is_lock_name(&place.name) || self.is_git_lock(place);
        is_lock && !node.is_dir() && !base.own && !node.is_pending() && !node.is_edited()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_known_forms_are_lock_files() {
        for name in [".~lock.a.odt#", "~$report.docx", ".#notes", ".a.c.swp"] {
            assert!(is_lock_name(name.as_bytes()), "{name}");
        }
        for name in [
            ".~lock.a.odt",
            "~$",
            "#notes#",
            "a.swp",
            ".swp",
            "Cargo.lock",
        ] {
            assert!(!is_lock_name(name.as_bytes()), "{name}");
        }
    }
}
