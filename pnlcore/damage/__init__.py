"""Where a recording is overloaded, and how. Finders propose repairs, and one comparison chooses among them."""
