"""Handing trials to workers, and deciding when there are enough."""
