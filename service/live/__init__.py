"""Live sound: streams that arrive over a WebSocket or a pipe, and go back repaired a moment later."""
