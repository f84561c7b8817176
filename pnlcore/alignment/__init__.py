"""Put the files of several devices on one clock."""
