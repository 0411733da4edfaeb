//! The HTTP and WebSocket gateway of Waypost.
