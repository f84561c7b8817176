"""What an input does to sound, as stages that can be undone."""
