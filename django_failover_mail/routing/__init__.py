"""Every decision about what to try next, and when, as pure functions."""
