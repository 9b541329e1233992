"""Places on any file system, and writes that appear whole or not at all."""
