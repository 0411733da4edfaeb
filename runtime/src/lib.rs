//! Supervised rooms, durable logs and clustering for Waypost.
