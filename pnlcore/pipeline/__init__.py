"""The entry points, and the order in which they run the stages."""
