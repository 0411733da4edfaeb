//! Bolt and OpenFile peers through the binary.
