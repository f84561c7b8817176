"""Train the small network that guides the restoration of clipped samples. docs/clipping.md has the command."""
