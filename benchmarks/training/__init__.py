"""Train the networks that the product ships. docs/weights.md has the commands."""
