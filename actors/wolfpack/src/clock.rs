//! Vector clocks.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Error as _, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;
use crate::limits::{MAX_CLOCK_DEVICES, check_device_id};

/// A counter for each device. A missing device and a zero counter mean the same, and zeros are not kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct VectorClock(BTreeMap<String, u64>);

/// How one clock relates to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Causality {
    /// No counter is higher, and at least one is lower.
    Before,
    /// No counter is lower, and at least one is higher.
    After,
    /// All counters are the same.
    Equal,
    /// Each clock has a counter that is higher.
    Concurrent,
}

impl VectorClock {
    /// The counter of `device`.
    pub fn get(&self, device: &str) -> u64 {
        self.0.get(device).copied().unwrap_or(0)
    }

    /// The devices with a counter above zero, in byte order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, u64)> {
        self.0.iter().map(|(device, counter)| (device.as_str(), *counter))
    }

    /// Adds one to the counter of `device` and returns it. Fails rather than wrapping around.
    pub fn increment(&mut self, device: &str) -> Result<u64, Error> {
        let next = self.get(device).checked_add(1).ok_or(Error::Exhausted("this device's event counter"))?;
        self.raise(device, next);
        Ok(next)
    }

    /// Raises the counter of `device` to at least `counter`.
    pub fn raise(&mut self, device: &str, counter: u64) {
        match self.0.get_mut(device) {
            Some(current) => *current = counter.max(*current),
            None if counter > 0 => drop(self.0.insert(device.to_owned(), counter)),
            None => {}
        }
    }

    /// Takes the higher counter for every device.
    pub fn merge(&mut self, other: &Self) {
        for (device, counter) in other.iter() {
            self.raise(device, counter);
        }
    }

    /// Where this clock stands against `other`.
    pub fn compare(&self, other: &Self) -> Causality {
        match (self.exceeds(other), other.exceeds(self)) {
            (false, false) => Causality::Equal,
            (false, true) => Causality::Before,
            (true, false) => Causality::After,
            (true, true) => Causality::Concurrent,
        }
    }

    /// Whether any counter is higher than in `other`.
    pub(crate) fn exceeds(&self, other: &Self) -> bool {
        self.iter().any(|(device, counter)| counter > other.get(device))
    }

    pub(crate) fn sum(&self) -> u128 {
        self.0.values().copied().map(u128::from).sum()
    }
}

impl<'de> Deserialize<'de> for VectorClock {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(BoundedClock)
    }
}

/// Strangers send clocks, so the limits apply while reading.
struct BoundedClock;

impl<'de> Visitor<'de> for BoundedClock {
    type Value = VectorClock;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a map from device ids to counters")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<VectorClock, A::Error> {
        let mut clock = VectorClock::default();
        while let Some((device, counter)) = map.next_entry::<String, u64>()? {
            check_device_id(&device).map_err(A::Error::custom)?;
            clock.raise(&device, counter);
            if clock.0.len() > MAX_CLOCK_DEVICES {
                return Err(A::Error::custom(format!("a clock names more than {MAX_CLOCK_DEVICES} devices")));
            }
        }
        Ok(clock)
    }
}
