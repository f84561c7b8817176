"""On linear channels: the count, the directions, the zones and the curves φ."""
