"""HTML pages that are one file each, and fetch nothing."""
