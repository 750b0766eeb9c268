"""y = A x + v on synthetic sparse signals, with no radio link: the set-up of the trackers' papers."""
