"""Sources in a room: each frequency is a small instantaneous mixture, with complex gains of its own."""
