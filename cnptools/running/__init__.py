"""Long jobs of numbered items, on cores or an executor, with progress and checkpoints."""
