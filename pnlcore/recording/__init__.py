"""The check at the door, and the facts of one pass over the audio: levels, rails and loud passages."""
