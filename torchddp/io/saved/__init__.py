"""Files of results and checkpoints, and their migrations. docs/files.md has the formats."""
