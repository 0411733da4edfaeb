//! Which rate to try next.

/// Doubles or halves until one scale has passed and one has failed, then narrows the gap.
#[derive(Default)]
pub(super) struct Search {
    highest_passed: Option<f64>,
    lowest_failed: Option<f64>,
    steps: usize,
}

impl Search {
    /// Takes the outcome of a step, and gives the next scale unless the search is over.
    pub(super) fn next(&mut self, scale: f64, passed: bool) -> Option<f64> {
        *if passed { &mut self.highest_passed } else { &mut self.lowest_failed } = Some(scale);
        self.steps += 1;
        let next = match (self.highest_passed, self.lowest_failed) {
            (Some(low), Some(high)) => (high > low * PRECISION).then(|| low.midpoint(high)),
            (Some(_), None) => Some(scale * 2.0),
            (None, _) => (self.steps < MAX_STEPS_DOWN).then_some(scale / 2.0),
        };
        next.filter(|_| self.steps < MAX_STEPS)
    }
}

const PRECISION: f64 = 1.05;
const MAX_STEPS: usize = 20;
const MAX_STEPS_DOWN: usize = 8;

#[cfg(test)]
mod tests {
    /// The best scale found, and the number of steps.
    fn search(capacity: f64) -> (Option<f64>, usize) {
        let (mut search, mut scale) = (super::Search::default(), Some(1.0));
        while let Some(tried) = scale {
            scale = search.next(tried, tried <= capacity);
        }
        (search.highest_passed, search.steps)
    }

    #[test]
    fn it_ends_within_a_twentieth_of_the_capacity() {
        for capacity in [0.01, 0.7, 1.0, 3.3, 1000.0] {
            assert!((capacity / 1.05..=capacity).contains(&search(capacity).0.unwrap()), "{capacity}");
        }
    }

    #[test]
    fn it_ends_even_if_everything_passes_or_fails() {
        assert_eq!(search(0.0), (None, 8));
        assert_eq!(search(f64::INFINITY), (Some(524_288.0), 20));
    }
}
