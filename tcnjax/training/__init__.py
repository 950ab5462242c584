"""The one loop with side effects: progress, early stopping and checkpoints."""
