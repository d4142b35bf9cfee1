//! Recognising a git repository in the tree, and what each of its files is for.

use super::{Node, Place, Tree};
use crate::types::{Id, Kind};

/// Directories whose files only their own program can merge.
const REPOSITORIES: [&str; 4] = [".git", ".hg", ".svn", ".jj"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Named by its content: a loose object, a part of a pack, or a directory of those.
    Object,
    /// A loose ref, a `HEAD`, or `packed-refs`.
    Ref,
    /// The index, a reflog, or something else that git writes for its own use.
    Bookkeeping,
    /// `config`, hooks, and whatever is not known.
    Other,
}

/// A name inside a git repository.
pub struct Member {
    pub repository: Id,
    /// From the repository's directory, such as `refs/heads/main`.
    pub path: Vec<u8>,
    pub role: Role,
}

impl Role {
    pub fn of(path: &[u8]) -> Self {
        let names: Vec<&[u8]> = path.split(|byte| *byte == b'/').collect();
        if path.ends_with(b".lock") {
            return Self::Other;
        }
        // A linked working tree has a `HEAD`, an index and reflogs of its own.
        let own = match &names[..] {
            [b"worktrees", _, rest @ ..] => rest,
            all => all,
        };
        let is_capitals =
            |name: &[u8]| name.iter().all(|it| it.is_ascii_uppercase() || *it == b'_');
        match own {
            [b"HEAD" | b"packed-refs"] | [b"refs", ..] => Self::Ref,
            [b"objects", b"info", b"packs" | b"commit-graph"]
            | [b"objects", b"info", b"commit-graphs", ..]
            | [b"objects", b"pack", b"multi-pack-index"]
            | [b"index" | b"gc.log" | b"gc.pid"]
            | [b"info", b"refs"]
            | [b"logs", ..] => Self::Bookkeeping,
            [b"objects", b"info", ..] => Self::Other,
            [b"objects", _, ..] => Self::Object,
            [name] if is_capitals(name) => Self::Bookkeeping,
            _ => Self::Other,
        }
    }
}

fn name_of(node: &Node) -> &[u8] {
    let place = node.place.as_ref().or(node.base_place());
    place.map_or(&[], |place| &place.name)
}

impl Tree {
    /// What is shown at a place, or else was deleted there.
    pub fn shown_or_deleted(&self, place: &Place) -> Option<&Node> {
        self.at(place)
            .or_else(|| self.owner(place).filter(|node| node.place.is_none()))
    }

    /// As `shown_or_deleted`, for a path below a directory.
    pub fn descend(&self, dir: Id, path: &[u8]) -> Option<&Node> {
        let mut node = self.get(dir)?;
        for name in path.split(|byte| *byte == b'/') {
            node = self.shown_or_deleted(&Place::new(node.id, name))?;
        }
        Some(node)
    }

    fn is_git_directory(&self, dir: &Node) -> bool {
        let has = |name: &str| self.descend(dir.id, name.as_bytes());
        name_of(dir) == b".git"
            || (has("HEAD").is_some_and(|head| !head.is_dir())
                && has("objects").is_some_and(Node::is_dir)
                && has("refs").is_some_and(Node::is_dir))
    }

    /// The nearest git repository around a place.
    pub fn member_at(&self, place: &Place) -> Option<Member> {
        let repository = self
            .lineage(place.parent)
            .chain(self.get(Id::ROOT))
            .find(|dir| self.is_git_directory(dir))?
            .id;
        let path = self.path_within(repository, place);
        Some(Member {
            repository,
            role: Role::of(&path),
            path,
        })
    }

    pub fn member_of(&self, node: &Node) -> Option<Member> {
        if node.id == Id::ROOT {
            return None;
        }
        self.member_at(node.place.as_ref().or(node.base_place())?)
    }

    pub fn path_within(&self, top: Id, place: &Place) -> Vec<u8> {
        let mut names: Vec<&[u8]> = vec![&place.name];
        let between = self.lineage(place.parent).take_while(|dir| dir.id != top);
        names.extend(between.map(name_of));
        names.reverse();
        names.join(&b'/')
    }

    /// Whether the directory is a repository of any version control system, or is inside one.
    pub fn is_in_repository(&self, dir: Id) -> bool {
        let is_known = |dir: &Node| REPOSITORIES.iter().any(|it| it.as_bytes() == name_of(dir));
        self.lineage(dir)
            .chain(self.get(Id::ROOT))
            .any(|dir| is_known(dir) || self.is_git_directory(dir))
    }

    /// The directories in one, whether shown or deleted.
    fn directories_in(&self, dir: Id) -> impl Iterator<Item = &Node> {
        let shown = self.children(dir).filter(|node| node.is_dir());
        let deleted = self
            .claims_in(dir)
            .filter(|node| node.is_dir() && node.place.is_none());
        shown.take(self.subdirs(dir) as usize).chain(deleted)
    }

    /// The pending files at any depth below a directory.
    pub fn pending_files_below(&self, top: Id) -> impl Iterator<Item = &Node> {
        let mut waiting = vec![top];
        let dirs = std::iter::from_fn(move || {
            let dir = waiting.pop()?;
            waiting.extend(self.directories_in(dir).map(|node| node.id));
            Some(dir)
        });
        dirs.flat_map(|dir| self.pending_in(dir))
            .filter(|node| node.kind == Kind::File)
    }

    /// The changes to a repository's refs that can be sent without a decision.
    pub fn unsent_refs(&self, repository: Id) -> impl Iterator<Item = &Node> {
        let at = move |path: &str| self.descend(repository, path.as_bytes());
        let loose = at("refs")
            .into_iter()
            .flat_map(|refs| self.pending_files_below(refs.id));
        ["packed-refs", "HEAD"]
            .into_iter()
            .filter_map(at)
            .chain(loose)
            .filter(|node| node.is_pending() && can_go(node))
    }

    /// Whether the repository has changes that must first be compared with the share's refs: to a
    /// ref, or the removal of an object.
    pub fn has_undecided_work(&self, repository: Id) -> bool {
        let removes_objects = |objects: &Node| {
            self.directories_in(objects.id)
                .flat_map(|dir| self.claims_in(dir.id))
                .any(|node| node.place.is_none() && can_go(node))
        };
        self.unsent_refs(repository).next().is_some()
            || self
                .descend(repository, b"objects")
                .is_some_and(removes_objects)
    }

    /// Whether commits made here may be of no use without it: it is their repository, or holds some
    /// of its objects.
    pub fn is_needed_by_unsent_refs(&self, node: &Node) -> bool {
        let repository = match self.member_of(node) {
            _ if node.is_dir() && self.is_git_directory(node) => node.id,
            Some(member) if member.role == Role::Object => member.repository,
            _ => return false,
        };
        self.unsent_refs(repository).any(Node::is_edited)
    }

    /// Whether what the share shows at this place has to wait for such work. Until that is decided,
    /// the refs here are the base of the comparison, and an object here may be the last copy.
    pub fn awaits_repository(&self, place: &Place) -> bool {
        let Some(member) = self.member_at(place) else {
            return false;
        };
        let known = self.owner(place);
        let is_listed = self.get(place.parent).is_some_and(|dir| dir.listed);
        let is_needed = match member.role {
            Role::Ref => known.is_some() || is_listed,
            Role::Object => known.is_some_and(|node| node.is_dir() || node.cached.is_some()),
            Role::Bookkeeping | Role::Other => false,
        };
        is_needed && self.has_undecided_work(member.repository)
    }
}

fn can_go(node: &Node) -> bool {
    node.conflict.is_none() && node.problem.is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_says_what_a_file_is_for() {
        let cases = [
            ("HEAD", Role::Ref),
            ("packed-refs", Role::Ref),
            ("refs/heads/a/b", Role::Ref),
            ("worktrees/w/HEAD", Role::Ref),
            ("refs/heads/main.lock", Role::Other),
            ("objects/ab/cdef", Role::Object),
            ("objects/pack/pack-1.idx", Role::Object),
            ("objects/info/alternates", Role::Other),
            ("objects/info/commit-graph", Role::Bookkeeping),
            ("index", Role::Bookkeeping),
            ("worktrees/w/index", Role::Bookkeeping),
            ("ORIG_HEAD", Role::Bookkeeping),
            ("logs/refs/heads/main", Role::Bookkeeping),
            ("config", Role::Other),
            ("hooks/pre-commit", Role::Other),
        ];
        for (path, role) in cases {
            assert_eq!(Role::of(path.as_bytes()), role, "{path}");
        }
    }
}
