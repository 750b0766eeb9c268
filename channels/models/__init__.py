"""The [channel] tables of a study. Each model has one, whose `source(geometry).draw(rng)` gives the users.

The defaults here are those of the uplinks. A link with others states them in its own `channels.py`.
"""
