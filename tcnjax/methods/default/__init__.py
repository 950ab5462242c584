"""The default model: a pretrained prior, adapted to the table and blended with a network."""
