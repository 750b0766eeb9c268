"""The trackers. `chanest.track` reaches each by name."""
