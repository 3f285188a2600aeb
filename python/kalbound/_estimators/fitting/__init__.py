"""The parts of `fit`. `search` and `chart` know nothing of filters."""
