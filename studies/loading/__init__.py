"""Study files and presets, from text to checked sweep points."""
