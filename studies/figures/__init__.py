"""Figures of results, of single trials, of pilot designs and of recordings."""
