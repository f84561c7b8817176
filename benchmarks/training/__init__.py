"""Train the two small networks that the product ships. docs/clipping.md and docs/rooms.md have the commands."""
