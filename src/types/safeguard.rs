//! The five rules against losing another writer's update, named so that the simulation can show
//! what each prevents.

/// `docs/design.md` explains them under "Other writers".
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Safeguard {
    /// The base of a save is what the saving program had seen.
    SeenBase,
    /// A new file under a vacated name is an edit of that name.
    VacatedName,
    /// Look last, and check what was displaced.
    LastLook,
    /// Devices take turns at a name.
    Claims,
    /// Write as the program did.
    LikeTheProgram,
}

#[cfg(test)]
thread_local! {
    static OFF: std::cell::Cell<Option<Safeguard>> = const { std::cell::Cell::new(None) };
}

impl Safeguard {
    /// Only a test can turn one off.
    #[cfg(not(test))]
    pub const fn is_on(self) -> bool {
        true
    }

    #[cfg(test)]
    pub fn is_on(self) -> bool {
        OFF.get() != Some(self)
    }

    /// For the rest of this thread.
    #[cfg(test)]
    pub fn turn_off(self) {
        OFF.set(Some(self));
    }
}
