"""Find and undo what each input did to its channel. See docs/method.md."""
