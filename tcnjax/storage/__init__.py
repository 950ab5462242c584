"""How models and checkpoints are kept, in this format and in earlier ones."""
