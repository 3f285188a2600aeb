"""Input as people have it, made into what the extension reads."""
