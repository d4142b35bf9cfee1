//! Rows or columns that are alike, kept once. A sheet may repeat a row a million times.

use crate::merge::Sides;

#[derive(Clone, Copy)]
pub struct Run<T> {
    pub start: u32,
    pub end: u32,
    pub value: T,
}

impl<T> Run<T> {
    pub fn new(start: u32, count: u32, value: T) -> Self {
        // Far beyond any program's sheet, and small enough for all sums and products.
        const LAST: u32 = 1 << 25;
        let start = start.min(LAST);
        let end = start + count.clamp(1, LAST);
        Self { start, end, value }
    }

    pub fn len(&self) -> u64 {
        u64::from(self.end - self.start)
    }

    pub fn map<U>(self, f: impl FnOnce(T) -> U) -> Run<U> {
        Run {
            start: self.start,
            end: self.end,
            value: f(self.value),
        }
    }
}

pub fn are_in_order<T>(runs: &[Run<T>]) -> bool {
    runs.is_sorted_by(|before, after| before.end <= after.start)
}

pub fn find<T>(runs: &[Run<T>], position: u32) -> Option<&T> {
    let run = runs.get(runs.partition_point(|run| run.end <= position))?;
    (run.start <= position).then_some(&run.value)
}

/// Three lists side by side, cut wherever a run of any of them starts or ends.
pub fn aligned<T>(mut lists: Sides<&[Run<T>]>) -> Vec<Run<Sides<Option<&T>>>> {
    let mut aligned = Vec::new();
    let mut position = 0;
    loop {
        lists =
            lists.map(|list| &list[list.iter().take_while(|run| run.end <= position).count()..]);
        let next = lists.map(<[Run<T>]>::first);
        let cut = |run: &Run<T>| {
            if run.start > position {
                run.start
            } else {
                run.end
            }
        };
        let Some(end) = next.all().into_iter().flatten().map(cut).min() else {
            return aligned;
        };
        let value = next.map(|run| {
            run.filter(|run| run.start <= position)
                .map(|run| &run.value)
        });
        if value.all().iter().any(Option::is_some) {
            let start = position;
            aligned.push(Run { start, end, value });
        }
        position = end;
    }
}
