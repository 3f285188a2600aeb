"""What is built on a filter."""
