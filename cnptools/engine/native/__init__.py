"""Newton iterations as machine code, for long runs of well-behaved fits."""
