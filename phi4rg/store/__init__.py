"""Everything that touches a file. docs/formats.md describes what is written."""
